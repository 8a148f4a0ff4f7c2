"""The robot's frames, as others publish them.

A `tf2_ros.Buffer` would also hold the node's own broadcast, which takes its child away from the robot's tree, and it
keeps a history that a looped bag upsets. Mounts need neither: only the newest link of each frame is kept here.
"""

from collections import deque
from functools import partial
from typing import Any

from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.io.mounts import Tree, pose_in
from steam_dicp_ros.ros.full_ros import tf2_msgs
from steam_dicp_ros.ros.messages import pose_matrix

_DEPTH = 100  # messages, as tf2_ros has
_OWN_REMEMBERED = 1000  # broadcasts: a second of the fastest predictions


class TfLinks:
    def __init__(self, node: Node) -> None:
        self._node = node
        self._links: dict[str, tuple[str, Any]] = {}  # for each child frame, its parent and the Transform
        self._static: set[str] = set()
        self._own: deque[tuple[str, str, int]] = deque(maxlen=_OWN_REMEMBERED)
        latched = QoSProfile(depth=_DEPTH, durability=DurabilityPolicy.TRANSIENT_LOCAL)
        node.create_subscription(tf2_msgs.TFMessage, "/tf_static", partial(self._add, True), latched)
        self._moving: Any = node.create_subscription(tf2_msgs.TFMessage, "/tf", partial(self._add, False), _DEPTH)

    def parent_of(self, frame: str) -> str | None:
        return self._links[frame][0] if frame in self._links else None

    def root_of(self, frame: str) -> str:
        """The top of the frame's static tree."""
        for _ in self._static:  # bounded, in case of a loop
            frame = self._links[frame][0] if frame in self._static else frame
        return frame

    def pose(self, target: str, source: str) -> Array | None:
        """T_target_source, if the frames are linked."""
        tree: Tree = {
            child: (parent, pose_matrix(transform.translation, transform.rotation))
            for child, (parent, transform) in self._links.items()
        }
        return pose_in(tree, target, source)

    def ignore(self, parent: str, child: str, stamp_ns: int) -> None:
        """A broadcast of the node's own. Any thread may call it."""
        self._own.append((parent, child, stamp_ns))

    def leave_moving_frames(self) -> None:
        """Stop listening to /tf, which costs time on a robot with many joints."""
        if self._moving is not None:
            self._node.destroy_subscription(self._moving)
            self._moving = None

    def _add(self, is_static: bool, message: Any) -> None:
        for item in message.transforms:
            parent, child, stamp = item.header.frame_id.lstrip("/"), item.child_frame_id.lstrip("/"), item.header.stamp
            turn = item.transform.rotation
            if not 0.25 < turn.x**2 + turn.y**2 + turn.z**2 + turn.w**2 < 4.0:
                continue
            if is_static:
                self._static.add(child)
            elif (parent, child, stamp.sec * 10**9 + stamp.nanosec) in tuple(self._own):
                continue
            elif child in self._static and parent != self.parent_of(child):
                continue  # another odometry's broadcast must not cut the tree either
            self._links[child] = parent, item.transform
