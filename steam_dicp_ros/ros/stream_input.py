"""A node's subscription to a sensor beside the lidar."""

import time
from collections.abc import Callable
from logging import WARNING
from typing import Any

from rclpy.node import Node

from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.io.streams.stream import OneFrame, Stream
from steam_dicp_ros.ros.messages import message_type
from steam_dicp_ros.ros.subscriber import Subscriber

_DEPTH = 1000  # samples: a second of a fast IMU
_PATIENCE = 2.0  # s, in which TF's mount would have arrived


class StreamInput:
    def __init__(self, node: Node, stream: Stream) -> None:
        kinds = list(map(message_type, stream.message_types))
        self.subscriber = Subscriber(node, kinds, stream.name, "auto", _DEPTH, None)
        self._stream, self._one, self._notices = stream, OneFrame(stream), Notices()
        self._unlinked_since: float | None = None

    @property
    def frame(self) -> str | None:
        """That of the samples. None until one has come."""
        return self._one.frame_id

    def follow(self, is_due: bool) -> None:
        """Call between spins."""
        self.subscriber.follow(look=is_due or self.frame is None)

    def take(self, add: Callable[[Any], None]) -> None:
        """Pass on the samples that have come. Any thread may call it."""

        def admit(message: Any) -> None:
            if self._one.admits(read := self._stream.read_message(message)):
                add(read.sample)

        self.subscriber.take(admit)

    def note_unlinked(self, warning: str) -> None:
        """TF does not have its mount. If that lasts, warn once."""
        self._unlinked_since = self._unlinked_since or time.monotonic()
        if time.monotonic() - self._unlinked_since > _PATIENCE:
            self._notices.once(WARNING, warning)
