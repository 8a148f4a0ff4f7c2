"""Broadcasting `map` to `odom` ahead of time, and taking it back when it no longer holds.

TF keeps what it was sent, and interpolates between that. But it does not between two links with different parents.
So a link is taken back by stamping another on either side of it, a nanosecond away, whose parent leads nowhere.
"""

from collections import deque
from typing import NamedTuple

import numpy as np
from rclpy.node import Node

from steam_dicp_ros.core.numerics.se3 import between, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.ros.full_ros import tf2_ros
from steam_dicp_ros.ros.maps.odom_link import Link
from steam_dicp_ros.ros.messages import transform_message
from steam_dicp_ros.ros.tf_links import TfLinks

_CACHED_NS = 9 * 10**9  # listeners keep 10 s, and complain of anything older
_JUMP_BACK_NS, _LEAST_STEP_NS = 10**9, 10**6
_JUMP = 0.5, 0.1  # m and rad of the base, from which on what was sent ahead counts as wrong


class _Transform(NamedTuple):
    parent: str
    child: str
    pose: Array


class MapBroadcast:
    def __init__(self, node: Node, tf: TfLinks, map_frame: str) -> None:
        self._broadcaster, self._tf, self._map_frame = tf2_ros.TransformBroadcaster(node), tf, map_frame
        self._sent: deque[list[int]] = deque()  # for each broadcast, the first and the last stamp that cover it
        self._last: tuple[Link, Array] | None = None  # with T_map_odom. None while it is taken back

    def send(self, link: Link, map_from_odometry: Array, stamp_ns: int) -> None:
        """`map_from_odometry` leads from the lidar odometry's frame. `stamp_ns` lies a little ahead."""
        pose = map_from_odometry @ link.pose
        transform = _Transform(self._map_frame, link.frame, pose)
        if link.is_inverted:
            transform = _Transform(link.frame, self._map_frame, inverse(pose))
        if self._sent and stamp_ns < self._sent[-1][0] - _JUMP_BACK_NS:
            self._sent.clear()
        if self._last is None or _is_a_jump(self._last[1] @ link.base_pose, pose @ link.base_pose):
            self._overrule(transform, link.stamp_ns)
        self._last = link, pose
        if not self._sent or stamp_ns > self._sent[-1][1] + _LEAST_STEP_NS:
            self._sent.append([stamp_ns, stamp_ns])
            self._publish(transform, [stamp_ns])
        while self._sent[0][0] < self._sent[-1][0] - _CACHED_NS:
            self._sent.popleft()

    def take_back(self) -> None:
        """Look-ups then fail from the last scan with a pose on, rather than give a wrong one."""
        if self._last is not None:
            link, self._last = self._last[0], None
            child = self._map_frame if link.is_inverted else link.frame
            self._overrule(_Transform(f"{self._map_frame}_unknown", child, np.eye(4)), link.stamp_ns + 1)

    def _overrule(self, transform: _Transform, since_ns: int) -> None:
        later = [span for span in self._sent if span[1] >= since_ns]
        if not later:
            return
        for span in later:
            span[:] = span[0] - 1, span[1] + 1
        if self._sent[-1][0] - _CACHED_NS < since_ns < later[0][0]:
            self._sent.insert(len(self._sent) - len(later), first := [since_ns, since_ns])
            later.insert(0, first)
        self._publish(transform, sorted({stamp_ns for span in later for stamp_ns in span}))

    def _publish(self, transform: _Transform, stamps_ns: list[int]) -> None:
        for stamp_ns in stamps_ns:
            self._tf.ignore(transform.parent, transform.child, stamp_ns)
        self._broadcaster.sendTransform([transform_message(stamp_ns, *transform) for stamp_ns in stamps_ns])


def _is_a_jump(first: Array, second: Array) -> bool:
    return bool((np.linalg.norm(between(first, second).reshape(2, 3), axis=1) > _JUMP).any())
