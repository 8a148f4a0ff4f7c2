"""A subscription to a sensor, whose reliability follows the publisher's."""

import threading
from collections.abc import Callable, Sequence
from typing import Any

from rclpy.callback_groups import CallbackGroup
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy

from steam_dicp_ros.core.runtime.notices import log

try:
    from rclpy.event_handler import SubscriptionEventCallbacks
except ImportError:  # Humble
    from rclpy.qos_event import SubscriptionEventCallbacks  # type: ignore[no-redef]


class _NeverSpun(CallbackGroup):
    """The executor passes over what is in this group."""

    def can_execute(self, entity: Any) -> bool:
        return False

    def beginning_execution(self, entity: Any) -> bool:
        return False

    def ending_execution(self, entity: Any) -> None:
        pass


class Subscriber:
    """Best effort loses most large clouds, and reliable hears nothing from a best-effort driver."""

    def __init__(
        self,
        node: Node,
        kinds: Sequence[type],
        topic: str,
        reliability: str,
        depth: int,
        callback: Callable[[Any], None] | None,
    ) -> None:
        """The `callback` gets serialised messages, which spares copies of large ones.

        It takes whichever of the `kinds` of message is published.

        Without one, messages wait for `take`: waking the executor costs far more than a small message.
        """
        self._group, self._replacing = None if callback else _NeverSpun(), threading.Lock()
        self._kinds = {f"{kind.__module__.partition('.')[0]}/msg/{kind.__name__}": kind for kind in kinds}
        self._name, self._depth, self._type = topic, depth, next(iter(self._kinds))
        self._node, self._callback, self._following = node, callback or (lambda _: None), reliability == "auto"
        self._subscribe(reliable=reliability != "best_effort")
        self.topic: str = self._subscription.topic_name
        self._mismatch = False

    @property
    def reliability(self) -> str:
        return "reliable" if self._reliable else "best_effort"

    def follow(self, look: bool) -> None:
        """Call between spins. It looks at the publishers if told to, or if DDS has reported a mismatch."""
        if not (self._following and (look or self._mismatch)):
            return
        published = [one.topic_type for one in self._node.get_publishers_info_by_topic(self.topic)]
        kind = next((one for one in (self._type, *self._kinds) if one in published), None)
        if kind is not None and (offers := self._offers(kind)):
            self._mismatch = False
            if (kind, all(offers)) != (self._type, self._reliable):
                with self._replacing:
                    self._node.destroy_subscription(self._subscription)
                    self._type = kind
                    self._subscribe(all(offers))
                log.info(f"following the publisher on {self.topic}: now subscribed as {self.reliability}, to {kind}")

    def take(self, callback: Callable[[Any], None]) -> None:
        """Pass on the waiting messages, in order. Any thread may call it."""
        with self._replacing, self._subscription.handle:
            while (taken := self._subscription.handle.take_message(self._kinds[self._type], False)) is not None:
                callback(taken[0])

    def why_silent(self) -> str:
        offers = self._offers(self._type)
        if not offers:
            cause = "nobody publishes it: check the topic, the namespace and ROS_DOMAIN_ID"
        elif self._reliable and not any(offers):
            cause = "its publisher is best effort, and input_reliability is reliable"
        elif not self._reliable:
            cause = "its publisher is idle, or large best-effort clouds are lost: give both sides the Fast DDS profile"
        else:
            cause = "its publisher is idle or paused"
        own = self._node.get_fully_qualified_name() + "/"
        others = [
            name
            for name, types in self._node.get_topic_names_and_types()
            if self._type in types and not name.startswith(own) and self._node.count_publishers(name)
        ]
        return f"no clouds on {self.topic}: {cause}. PointCloud2 topics with a publisher: {', '.join(others) or 'none'}"

    def _offers(self, kind: str) -> list[bool]:
        """For each publisher, whether it is reliable."""
        publishers = self._node.get_publishers_info_by_topic(self.topic)
        return [
            one.qos_profile.reliability != ReliabilityPolicy.BEST_EFFORT for one in publishers if one.topic_type == kind
        ]

    def _subscribe(self, reliable: bool) -> None:
        self._reliable = reliable
        policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
        events = SubscriptionEventCallbacks(incompatible_qos=lambda _: setattr(self, "_mismatch", True))
        self._subscription = self._node.create_subscription(
            self._kinds[self._type],
            self._name,
            self._callback,
            QoSProfile(depth=self._depth, reliability=policy),
            callback_group=self._group,
            raw=self._group is None,
            event_callbacks=events,
        )
