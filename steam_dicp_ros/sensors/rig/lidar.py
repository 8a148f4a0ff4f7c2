"""One lidar: from its scans to frames whose points are in the reference frame."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import mount_from_pose, pose_from_mount
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.sensors.clock.lidar_clock import Clocked, LidarClock, TimeWentBack
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.rig.frontend import Frontend
from steam_dicp_ros.sensors.rig.view_check import ViewCheck


class Lidar:
    def __init__(self, config: Config, index: int, reference: Array) -> None:
        """`config` is this lidar's own, and `reference` is T_base_reference."""
        self.index, self.restarts, self._reference, self._view = index, 0, reference, ViewCheck()
        self.mount_at(config, config.sensor_mount)

    def mount_at(self, config: Config, mount: Sequence[float]) -> None:
        self.config = config.updated({"sensor_mount": at_ray_origin(config, mount)})
        pose = np.linalg.solve(self._reference, pose_from_mount(self.config.sensor_mount))
        self._mount = None if self.index == 0 and np.allclose(pose, np.eye(4), atol=1e-9) else pose
        self._frontend = Frontend(self.config)
        self.forget_clock()

    def forget_clock(self, step_ns: int = 0) -> None:
        self.clock = LidarClock(self.config, self._frontend.prepare, step_ns)

    def take(self, scan: Scan) -> Clocked:
        """Raises `ScanError` if the scan is to be skipped. A recording that begins again counts in `restarts`."""
        scan = as_measured(scan, self.config)
        self._view.require_same_view(scan)
        try:
            clocked = self.clock.take(scan)
        except TimeWentBack as loop:
            self._frontend, self.restarts = Frontend(self.config), self.restarts + 1
            self.forget_clock()
            *earlier, clocked = (self.clock.take(one) for one in loop.scans)
            clocked = clocked._replace(frames=(*(one.frames[0] for one in earlier), *clocked.frames))
        pending = clocked.pending and clocked.pending._replace(frame=self._in_reference(clocked.pending.frame))
        return Clocked(tuple(map(self._in_reference, clocked.frames)), pending, clocked.abandoned)

    def _in_reference(self, frame: Frame) -> Frame:
        if (mount := self._mount) is None:
            return frame
        return replace(
            frame,
            map_points=frame.map_points.moved(mount),
            keypoints=frame.keypoints.moved(mount),
            up=mount[:3, :3] @ frame.up,
            lidar=self.index,
            mount=mount,
            own=frame,
        )


def as_measured(scan: Scan, config: Config) -> Scan:
    """With its points relative to where the rays start, and without times that are to be ignored."""
    if any(config.ray_origin):
        unset = ~scan.points.any(axis=1, keepdims=True)
        scan = replace(scan, points=np.where(unset, np.nan, scan.points - np.array(config.ray_origin)))
    return scan if config.use_point_times else replace(scan, time_offsets=None)


def at_ray_origin(config: Config, mount: Sequence[float]) -> Sequence[float]:
    """The mount of the lidar itself, where its cloud is in another frame."""
    if not any(config.ray_origin):
        return mount
    return mount_from_pose(pose_from_mount(mount) @ pose_from_mount((*config.ray_origin, 0.0, 0.0, 0.0)))
