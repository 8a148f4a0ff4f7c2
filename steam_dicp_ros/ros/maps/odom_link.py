"""Which frame `map` must be linked to, as REP 105 has it, and where that lies in the lidar odometry's frame."""

import time
from collections import deque
from logging import WARNING
from typing import NamedTuple

import numpy as np
from nav_msgs.msg import Odometry

from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.ros.messages import pose_matrix, stamp_of
from steam_dicp_ros.ros.tf_links import TfLinks

_KEPT_POSES = 20  # of the odometry: TF may lag behind it by that many
_LISTENING_TIME = 2.0  # s, in which a link to the base would have arrived


class Link(NamedTuple):
    frame: str  # `odom`, as TF has it
    is_inverted: bool  # whether it has a parent already, so that `map` must hang below it
    pose: Array  # of that frame in the lidar odometry's. The identity, unless another node publishes it
    base_pose: Array  # in that frame
    stamp_ns: int  # at which both hold


class OdomLink:
    def __init__(self, tf: TfLinks, odom_frame: str, map_frame: str) -> None:
        """An empty `odom_frame` stands for the root of the base's tree."""
        self._tf, self._odom_frame, self._map_frame, self._notices = tf, odom_frame, map_frame, Notices()
        self._messages: deque[Odometry] = deque(maxlen=_KEPT_POSES)
        self._link: Link | None = None
        self._first_heard = 0.0

    def add(self, message: Odometry) -> None:
        self._messages.append(message)
        self._first_heard = self._first_heard or time.monotonic()

    def clear(self) -> None:
        """The odometry's poses so far are in a frame that is no more."""
        self._messages.clear()
        self._link = None

    def newest(self) -> Link | None:
        """At the newest pose of the odometry for which TF has one too."""
        if not self._messages or (self._link is not None and self._link.stamp_ns == stamp_of(self._messages[-1])):
            return self._link
        own, base = self._messages[-1].header.frame_id, self._messages[-1].child_frame_id
        top = self._tf.top_of(base, self._map_frame)
        frame = self._odom_frame or (own if top == self._tf.root_of(base) else top)
        is_inverted = self._tf.parent_of(frame) not in (None, self._map_frame)
        for message in reversed(self._messages):
            if (in_tf := self._tf.pose(frame, base, stamp_of(message))) is not None:
                self._link = Link(frame, is_inverted, _pose_of(message) @ inverse(in_tf), in_tf, stamp_of(message))
                return self._link
        if time.monotonic() - self._first_heard > _LISTENING_TIME:
            self._without_tf(frame, self._messages[-1])
        return self._link

    def _without_tf(self, frame: str, message: Odometry) -> None:
        """If nobody publishes the link, then the odometry's own frame is what `odom` means."""
        base = message.child_frame_id
        if frame == message.header.frame_id and self._tf.pose(frame, base) is None:
            self._link = Link(frame, False, np.eye(4), _pose_of(message), stamp_of(message))
        elif len(self._messages) == _KEPT_POSES:
            self._link = None
            self._notices.once(
                WARNING,
                f"TF has no pose of {base!r} in {frame!r} at the times of the scans, so {self._map_frame!r} is not "
                "linked to it. Check that frame's name, and that its publisher is on the lidar's clock",
            )


def _pose_of(message: Odometry) -> Array:
    return pose_matrix(message.pose.pose.position, message.pose.pose.orientation)
