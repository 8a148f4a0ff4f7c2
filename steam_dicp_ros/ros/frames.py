"""The frames: finding the lidar's mount, and broadcasting the pose."""

from typing import Any

import numpy as np
from rclpy.node import Node
from rclpy.time import Time

from steam_dicp_ros.config import Config
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.geometry.rotations import mount_from_pose
from steam_dicp_ros.notices import log
from steam_dicp_ros.ros.full_ros import tf2_ros
from steam_dicp_ros.ros.messages import pose_matrix, transform_message

_UNNAMED_FRAME = "lidar"


class Frames:
    def __init__(self, node: Node, config: Config) -> None:
        self._config = config
        self._broadcaster = tf2_ros.TransformBroadcaster(node) if tf2_ros and config.publish_tf else None
        self._buffer: Any = None
        if tf2_ros is None:
            log.warning(
                "tf2_ros is not installed, so TF is off: none is broadcast, and a mount comes from sensor_mount"
            )
        elif config.base_frame and not config.sensor_mount:
            self._buffer = tf2_ros.Buffer()
            self._listener = tf2_ros.TransformListener(self._buffer, node)

    def config_for(self, cloud_frame: str) -> Config:
        """The configuration with `base_frame` and `sensor_mount` filled in. Raises `ScanError` until it can be."""
        base = self._config.base_frame.lstrip("/") or cloud_frame or _UNNAMED_FRAME
        if base == self._config.odom_frame:
            raise ScanError(f"the cloud is in odom_frame {base!r}; it must be in the lidar's own frame")
        if self._config.sensor_mount or not self._config.base_frame or base == cloud_frame:
            return self._config.updated({"base_frame": base})
        waiting = f"waiting for the mount, the transform from base_frame {base!r} to the cloud's frame {cloud_frame!r}"
        if self._buffer is None:
            raise ScanError(f"{waiting}: without tf2_ros it must be given as the parameter sensor_mount")
        try:
            transform = self._buffer.lookup_transform(base, cloud_frame, Time()).transform
        except tf2_ros.TransformException:
            raise ScanError(f"{waiting}: publish it on /tf_static, or set sensor_mount") from None
        mount = mount_from_pose(pose_matrix(transform.translation, transform.rotation))
        log.info(f"the mount from TF is x, y, z, roll, pitch, yaw = {np.round(mount, 4).tolist()}")
        return self._config.updated({"base_frame": base, "sensor_mount": mount})

    def broadcast(self, estimate: Estimate, config: Config) -> None:
        if self._broadcaster is not None:
            link = config.odom_frame, config.base_frame, estimate.pose
            if config.invert_tf:
                link = config.base_frame, config.odom_frame, np.linalg.inv(estimate.pose)
            self._broadcaster.sendTransform(transform_message(estimate.stamp_ns, *link))
