"""The clouds that a map node shows: the map, and the newest scan in it."""

import numpy as np
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from steam_dicp_ros.core.numerics.rotations import transformed
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.io.cloud import Cloud, point_records
from steam_dicp_ros.ros.full_ros import tf2_ros
from steam_dicp_ros.ros.messages import cloud_message, transform_message
from steam_dicp_ros.ros.settled_topics import LATCHED
from steam_dicp_ros.settled_scan import SettledScan

_NEAR = 10_000.0  # m from the frame's origin, within which float32 holds millimetres
_DOUBLES = np.dtype([(axis, "<f8") for axis in "xyz"])


class MapClouds:
    """RViz draws only float32, which cannot hold UTM coordinates. So far clouds are sent in a frame near the map."""

    def __init__(self, node: Node, map_frame: str) -> None:
        self.origin_frame, self._map_frame = f"{map_frame}_origin", map_frame
        self.origin: Array | None = None  # of that frame, in the map's
        self._map = node.create_publisher(PointCloud2, "~/map", LATCHED)
        self._scan = node.create_publisher(PointCloud2, "~/scan", 2)
        self._static = tf2_ros.StaticTransformBroadcaster(node) if tf2_ros else None

    def show_map(self, points: Array, is_another: bool = False) -> None:
        self.origin = None if is_another else self.origin
        self._map.publish(self._message(0, points))

    def show_scan(self, scan: SettledScan, pose: Array) -> None:
        """At T_map_base, and only for a subscriber."""
        if len(scan.points) and self._scan.get_subscription_count():
            self._scan.publish(self._message(scan.stamp_ns, transformed(pose, scan.points)))

    def _message(self, stamp_ns: int, points: Array) -> PointCloud2:
        if self.origin is None:
            self.origin = np.round(points[0], -1) * (np.abs(points[0]).max() > _NEAR)
            if self._static is not None:
                pose = np.eye(4)
                pose[:3, 3] = self.origin
                self._static.sendTransform(transform_message(0, self._map_frame, self.origin_frame, pose))
        if not self.origin.any():
            return cloud_message(Cloud.from_records(stamp_ns, self._map_frame, point_records(points)))
        if self._static is None:
            doubles = np.ascontiguousarray(points, "<f8").view(_DOUBLES).ravel()
            return cloud_message(Cloud.from_records(stamp_ns, self._map_frame, doubles))
        return cloud_message(Cloud.from_records(stamp_ns, self.origin_frame, point_records(points - self.origin)))
