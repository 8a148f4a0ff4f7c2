"""The frames: finding the lidar's mount, and broadcasting the pose."""

import time
from typing import Any

import numpy as np
from rclpy.node import Node

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import mount_from_pose, pose_from_mount
from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.ros.full_ros import tf2_ros
from steam_dicp_ros.ros.messages import transform_message
from steam_dicp_ros.ros.tf_links import TfLinks

_UNNAMED_FRAME = "lidar"
_MOVED, _TURNED = 0.02, 0.005  # m and rad, by which a mount in TF may differ from the one in use
_LISTENING_TIME = 2.0  # s, in which TF's own mount would have arrived


class Frames:
    def __init__(self, node: Node, config: Config) -> None:
        self._config = config
        self._broadcaster = tf2_ros.TransformBroadcaster(node) if tf2_ros and config.publish_tf else None
        self._tf = TfLinks(node) if tf2_ros else None
        self._static: Any = None
        self._static_links: dict[str, Any] = {}
        self._in_use: dict[int, tuple[float, ...]] = {}  # each lidar's mount, as it was first found
        self._listening_since = time.monotonic()
        if tf2_ros is None:
            log.warning(
                "tf2_ros is not installed, so TF is off: none is broadcast, and a mount comes from sensor_mount"
            )
            return
        takes_mounts_from_tf = config.lidars[1:] or (config.base_frame and not config.sensor_mount)
        self._keeps_listening = bool(takes_mounts_from_tf or (config.use_imu and not config.imu_mount))
        self._keeps_listening |= config.use_wheels and not config.wheel_mount
        if config.view_frame or config.mount_of(0):
            self._static = tf2_ros.StaticTransformBroadcaster(node)

    def config_for(self, lidar: int, cloud_frame: str) -> Config:
        """With `base_frame` and the first lidar's mount filled in. Raises `ScanError` until it can be."""
        config = self._config
        if lidar and not config.base_frame:
            raise ScanError(
                f"waiting for {config.lidars[0]}, whose frame is the base. To start without it, set base_frame"
            )
        base = config.base_frame.lstrip("/") or cloud_frame or _UNNAMED_FRAME
        if base == config.odom_frame:
            raise ScanError(f"the cloud is in odom_frame {base!r}; it must be in the lidar's own frame")
        if lidar or config.mount_of(0) or not config.base_frame or base == cloud_frame:
            return config.updated({"base_frame": base})
        return config.updated({"base_frame": base, "sensor_mount": self.mount_of(0, base, cloud_frame)})

    def mount_of(self, lidar: int, base: str, cloud_frame: str) -> tuple[float, ...]:
        """From TF. Raises `ScanError` until it is there."""
        if base == cloud_frame or not (lidar or self._config.base_frame):
            return ()
        waiting = f"waiting for the mount, the transform from base_frame {base!r} to the cloud's frame {cloud_frame!r}"
        parameter = "lidar_mounts" if self._config.lidars[1:] else "sensor_mount"
        if self._tf is None:
            raise ScanError(f"{waiting}: without tf2_ros it must be given as the parameter {parameter}")
        if not (mount := self.mount_in_tf(base, cloud_frame)):
            raise ScanError(f"{waiting}: publish it on /tf_static, or set {parameter}")
        log.info(f"the mount from TF is x, y, z, roll, pitch, yaw = {np.round(mount, 4).tolist()} for {cloud_frame!r}")
        self._in_use[lidar] = mount
        return mount

    def watch(self, base: str, cloud_frames: dict[int, str]) -> list[str]:
        """Call now and then with the frames of the lidars in use. Fills gaps in TF, and gives warnings about it."""
        if self._tf is None:
            return []
        if self._config.view_frame:
            self._link(base, self._config.view_frame, np.eye(4))
        warnings = [self._watch(self._tf, lidar, base, frame) for lidar, frame in cloud_frames.items() if frame != base]
        if self._has_listened and not self._keeps_listening:
            self._tf.leave_moving_frames()
        return list(filter(None, [*warnings, self._second_parent(self._tf, base)]))

    @property
    def _has_listened(self) -> bool:
        return time.monotonic() - self._listening_since > _LISTENING_TIME

    def _second_parent(self, tf: TfLinks, base: str) -> str:
        """A warning if the node's broadcast competes with another's."""
        config = self._config
        child = config.odom_frame if config.invert_tf else base
        if not config.publish_tf or (parent := tf.parent_of(child)) is None:
            return ""
        root = tf.root_of(child)
        cure = "Set publish_tf to false, and fuse ~/odometry where that transform is made"
        if root != child and not config.invert_tf:
            cure = f"Set base_frame to the root of the robot's tree, {root!r}, or publish_tf to false"
        return f"{child!r} has the parent {parent!r} in TF, and this node's broadcast takes it away from there. {cure}."

    def _watch(self, tf: TfLinks, lidar: int, base: str, cloud_frame: str) -> str:
        if given := self._config.mount_of(lidar):
            # Without it RViz cannot place the scan. A frame that has a parent must keep it.
            if self._has_listened and tf.parent_of(cloud_frame) is None:
                self._link(base, cloud_frame, pose_from_mount(given))
            return ""
        pose = tf.pose(base, cloud_frame) if lidar in self._in_use else None
        change = np.zeros(6) if pose is None else between(pose_from_mount(self._in_use[lidar]), pose)
        metres, radians = np.linalg.norm(change[:3]), np.linalg.norm(change[3:])
        if metres <= _MOVED and radians <= _TURNED:
            return ""
        return (
            f"the mount of {cloud_frame!r} has moved in TF by {metres:.2f} m and {np.degrees(radians):.1f} degrees. "
            "The first one is still used, so poses of the base are off by that. Choose a base_frame that is fixed to "
            "the lidar, or call ~/reset."
        )

    def mount_in_tf(self, parent: str, child: str) -> tuple[float, ...]:
        """Empty if TF has none."""
        pose = None if self._tf is None else self._tf.pose(parent, child)
        return () if pose is None else mount_from_pose(pose)

    def broadcast(self, estimate: Estimate, config: Config) -> None:
        if self._broadcaster is not None and self._tf is not None:
            link = config.odom_frame, config.base_frame, estimate.pose
            if config.invert_tf:
                link = config.base_frame, config.odom_frame, np.linalg.inv(estimate.pose)
            self._tf.ignore(link[0], link[1], estimate.stamp_ns)
            self._broadcaster.sendTransform(transform_message(estimate.stamp_ns, *link))

    def _link(self, parent: str, child: str, pose: Array) -> None:
        """All links go out together, since a late subscriber gets the last message alone."""
        if child not in self._static_links:
            self._static_links[child] = transform_message(0, parent, child, pose)
            self._static.sendTransform(list(self._static_links.values()))
