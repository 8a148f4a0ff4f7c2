"""The robot's frames as others publish them, in a `tf2_ros.Buffer`.

A `TransformListener` would also put the node's own broadcast there, which takes its child away from the robot's tree.
So the buffer is fed here.
"""

import math
import re
from collections import deque
from logging import WARNING
from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from rclpy.time import Time

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.ros.full_ros import tf2_msgs, tf2_ros
from steam_dicp_ros.ros.messages import pose_matrix, stamp_of

_DEPTH = 100  # messages, as tf2_ros has
_OWN_REMEMBERED = 1000  # broadcasts: a second of the fastest predictions
_JUMP_BACK_NS = 10**9  # of one frame's stamps: a bag has begun again
_UNIT_TOLERANCE = 0.005  # of a quaternion's norm, as in tf2
_LINK = re.compile(r"^Frame (.*) exists with parent (.*)\.$", re.MULTILINE)


class TfLinks:
    def __init__(self, node: Node) -> None:
        self._node, self._buffer, self._notices = node, tf2_ros.Buffer(), Notices()
        self._static_parents: dict[str, str] = {}
        self._newest_ns: dict[str, int] = {}  # of each moving frame
        self._own: deque[tuple[str, str, int]] = deque(maxlen=_OWN_REMEMBERED)
        latched = QoSProfile(depth=_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        node.create_subscription(tf2_msgs.TFMessage, "/tf_static", self._add_static, latched)
        self._moving: Any = node.create_subscription(tf2_msgs.TFMessage, "/tf", self._add_moving, _DEPTH)

    def parent_of(self, frame: str) -> str | None:
        return self._parents().get(frame)

    def root_of(self, frame: str) -> str:
        """The top of the frame's static tree."""
        for _ in self._static_parents:  # bounded, in case of a loop
            frame = self._static_parents.get(frame, frame)
        return frame

    def top_of(self, frame: str, limit: str) -> str:
        """The top of the frame's whole tree, or what hangs directly below the frame `limit`."""
        parents = {child: parent for child, parent in self._parents().items() if parent != limit}
        for _ in parents:
            frame = parents.get(frame, frame)
        return frame

    def pose(self, target: str, source: str, stamp_ns: int = 0) -> Array | None:
        """T_target_source at that time, or else the newest, if the frames are linked then."""
        try:
            transform = self._buffer.lookup_transform_core(target, source, Time(nanoseconds=stamp_ns)).transform
        except tf2_ros.TransformException:
            return None
        pose = pose_matrix(transform.translation, transform.rotation)
        return pose if np.isfinite(pose).all() else None

    def ignore(self, parent: str, child: str, stamp_ns: int) -> None:
        """A broadcast of the node's own. Any thread may call it."""
        self._own.append((parent, child, stamp_ns))

    def leave_moving_frames(self) -> None:
        """Stop listening to /tf, which costs time on a robot with many joints."""
        if self._moving is not None:
            self._node.destroy_subscription(self._moving)
            self._moving = None

    def _parents(self) -> dict[str, str]:
        links = _LINK.findall(self._buffer.all_frames_as_string())
        return {child: parent for child, parent in links if parent != "NO_PARENT"}

    def _has_unit_rotation(self, item: Any) -> bool:
        """tf2 has this rule too, but some of its versions normalise the quaternion before they apply it."""
        turn = item.transform.rotation
        is_unit = abs(math.hypot(turn.x, turn.y, turn.z, turn.w) - 1.0) < _UNIT_TOLERANCE
        if not is_unit:
            self._notices.once(WARNING, f"TF's link to {item.child_frame_id!r} is ignored: its quaternion is not valid")
        return is_unit

    def _add_static(self, message: Any) -> None:
        for item in filter(self._has_unit_rotation, message.transforms):
            self._buffer.set_transform_static(item, "/tf_static")
        accepted = self._parents()
        self._static_parents |= {
            child: parent for parent, child in map(_frames_of, message.transforms) if accepted.get(child) == parent
        }

    def _add_moving(self, message: Any) -> None:
        for item in filter(self._has_unit_rotation, message.transforms):
            (parent, child), stamp_ns = _frames_of(item), stamp_of(item)
            cuts_the_tree = self._static_parents.get(child, parent) != parent  # as another odometry's broadcast may
            if cuts_the_tree or (parent, child, stamp_ns) in tuple(self._own):
                continue
            if stamp_ns < self._newest_ns.get(child, 0) - _JUMP_BACK_NS:
                self._buffer.clear()  # static links stay
                self._newest_ns.clear()
            self._newest_ns[child] = stamp_ns
            self._buffer.set_transform(item, "/tf")


def _frames_of(transform: Any) -> tuple[str, str]:
    return transform.header.frame_id.lstrip("/"), transform.child_frame_id.lstrip("/")
