"""Settled scans as messages: three topics of standard types, so that any node or bag can take them."""

import time
from collections.abc import Callable
from typing import Any

import numpy as np
from geometry_msgs.msg import Vector3, Vector3Stamped
from nav_msgs.msg import Odometry
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from std_msgs.msg import Header

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.io.cloud import Cloud, point_records
from steam_dicp_ros.ros.messages import cloud_message, header, pose_matrix, pose_message, stamp_of
from steam_dicp_ros.settled_scan import SettledScan

_POSE, _POINTS, _UP, _RESTARTED = "settled_odometry", "settled_points", "up", "restarted"
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
_SENT_DEPTH, _TAKEN_DEPTH = 100, 1000  # scans; the second covers the saving of a large map
_VIEWPOINT = "vp_x", "vp_y", "vp_z"  # as in PCL's PointWithViewpoint
_UP_LIFE_NS = 5 * 10**9  # up hardly moves in the odometry frame, so it needs no pairing


class SettledPublisher:
    def __init__(self, node: Node) -> None:
        self._poses = node.create_publisher(Odometry, f"~/{_POSE}", _SENT_DEPTH)
        self._points = node.create_publisher(PointCloud2, f"~/{_POINTS}", _SENT_DEPTH)
        self._ups = node.create_publisher(Vector3Stamped, f"~/{_UP}", 1)
        self._restarts = node.create_publisher(Header, f"~/{_RESTARTED}", LATCHED)
        self.announce_restart()

    def announce_restart(self) -> None:
        """Before the first pose in a new odometry frame, so that a transform for the old one can be taken back."""
        self._restarts.publish(header(time.time_ns(), ""))

    @property
    def is_wanted(self) -> bool:
        return any(one.get_subscription_count() for one in (self._poses, self._points, self._ups))

    def publish(self, scan: SettledScan, odom_frame: str, base_frame: str) -> None:
        stamped = pose_message(scan.stamp_ns, odom_frame, scan.pose)
        if scan.up is not None:
            x, y, z = scan.up.tolist()
            self._ups.publish(Vector3Stamped(header=header(scan.stamp_ns, odom_frame), vector=Vector3(x=x, y=y, z=z)))
        pose = Odometry(header=stamped.header, child_frame_id=base_frame)
        pose.pose.pose, pose.pose.covariance[:] = stamped.pose, scan.step_covariance.ravel()
        self._poses.publish(pose)
        more = {} if scan.viewpoints is None else dict(zip(_VIEWPOINT, scan.viewpoints.T.astype("<f4"), strict=True))
        records = point_records(scan.points, **more)
        self._points.publish(cloud_message(Cloud.from_records(scan.stamp_ns, base_frame, records)))


class SettledSubscriber:
    """Pairs poses with their points, and passes the scans on in order."""

    def __init__(
        self, node: Node, source: str, callback: Callable[[SettledScan], None], on_restart: Callable[[], None]
    ) -> None:
        self.incomplete = 0
        self._callback, self._on_restart, self._began_ns = callback, on_restart, time.time_ns()
        self._poses: dict[int, Odometry] = {}
        self._clouds: dict[int, Cloud] = {}
        self._up: tuple[int, Array] | None = None
        node.create_subscription(Header, f"{source}/{_RESTARTED}", self._on_announcement, LATCHED)
        node.create_subscription(Vector3Stamped, f"{source}/{_UP}", self._on_up, 1)
        node.create_subscription(Odometry, f"{source}/{_POSE}", self._on_pose, _TAKEN_DEPTH)
        points = node.create_subscription(PointCloud2, f"{source}/{_POINTS}", self._on_points, _TAKEN_DEPTH, raw=True)
        self.topic: str = points.topic_name

    def _on_announcement(self, message: Header) -> None:
        """It is latched, and so may be from before this node began."""
        if message.stamp.sec * 10**9 + message.stamp.nanosec > self._began_ns:
            self._up = None
            self._on_restart()

    def _on_up(self, message: Vector3Stamped) -> None:
        self._up = stamp_of(message), np.array([message.vector.x, message.vector.y, message.vector.z])

    def _on_pose(self, message: Odometry) -> None:
        self._poses[stamp_of(message)] = message
        self._pair(stamp_of(message))

    def _on_points(self, message: Any) -> None:
        cloud = Cloud.from_cdr(message)
        self._clouds[cloud.stamp_ns] = cloud
        self._pair(cloud.stamp_ns)

    def _pair(self, stamp_ns: int) -> None:
        """Each topic keeps its order, so whatever came before a pair will not get its other half any more."""
        if stamp_ns not in self._poses or stamp_ns not in self._clouds:
            return
        while (oldest := next(iter(self._clouds))) != stamp_ns:
            del self._clouds[oldest]
        while (oldest := next(iter(self._poses))) != stamp_ns:
            self.incomplete += 1
            self._pass_on(self._poses.pop(oldest))  # it may be where the track was lost
        cloud = self._clouds.pop(stamp_ns)
        points, viewpoints = (
            np.column_stack([cloud.column(name) for name in names]).astype(float)
            if set(names) <= set(cloud.field_names)
            else None
            for names in ("xyz", _VIEWPOINT)
        )
        self._pass_on(self._poses.pop(stamp_ns), points, viewpoints)

    def _pass_on(self, message: Odometry, points: Array | None = None, viewpoints: Array | None = None) -> None:
        stamp_ns, pose = stamp_of(message), pose_matrix(message.pose.pose.position, message.pose.pose.orientation)
        up = self._up[1] if self._up is not None and abs(self._up[0] - stamp_ns) < _UP_LIFE_NS else None
        points, covariance = np.empty((0, 3)) if points is None else points, np.reshape(message.pose.covariance, (6, 6))
        self._callback(SettledScan(stamp_ns, pose, points, covariance, up, viewpoints))
