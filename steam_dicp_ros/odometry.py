"""Scans in, estimates out."""

import time
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.frontend.budget import TimeBudget
from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.frontend.frontend import Frontend
from steam_dicp_ros.frontend.moving import moving_mask
from steam_dicp_ros.frontend.view_check import ViewCheck
from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.inertial.buffer import ImuBuffer
from steam_dicp_ros.inertial.feed import ImuFeed
from steam_dicp_ros.numerics.rotations import mount_from_pose, pose_from_mount
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.heap import keep_freed_memory
from steam_dicp_ros.runtime.stopwatch import Stopwatch
from steam_dicp_ros.runtime.workers import Workers
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.timing.clock import SteadyClock, TimeWentBack
from steam_dicp_ros.tracking.estimator import Estimator
from steam_dicp_ros.tracking.stretch import Stretch


class Odometry:
    """Continuous-time lidar odometry. The same scans in the same order give the same estimates."""

    def __init__(self, config: Config | None = None) -> None:
        self.config = config or Config()
        self.stopwatch = Stopwatch()
        self._lidar_config = _at_ray_origin(self.config)
        self._workers = Workers(self.config.threads)
        self._budget = TimeBudget(self.config.time_budget_ms)
        self._imu_buffer = ImuBuffer(self._imu_in_lidar(self.config.imu_mount))
        keep_freed_memory()
        self.reset()

    def reset(self) -> None:
        """Forget the map and the trajectory. The next pose is the initial one."""
        self._view, self._clock, self._restarts = ViewCheck(), self._new_clock(), 0
        self._restart()
        self._updated: Frame | None = None
        self._settled: tuple[Stretch, ...] = ()
        self._believed: list[tuple[Scan, Estimate]] = []

    def add_imu(self, sample: ImuSample) -> None:
        """Add the samples up to a scan's end before that scan. Any thread may call it. Ignored without `use_imu`."""
        if self.config.use_imu:
            self._imu_buffer.add(sample)

    def mount_imu(self, mount: Sequence[float]) -> None:
        """In place of `imu_mount`, once that is known."""
        self._imu_buffer.mount = self._imu_in_lidar(mount)

    def awaits_imu(self, frame: Frame) -> bool:
        """Whether samples up to the frame's end may be on their way. An IMU that has fallen far behind is given up."""
        end_ns, newest_ns = frame.end_ns - frame.clock_lead_ns, self._imu_buffer.newest_ns()
        return newest_ns is not None and 0 < end_ns - newest_ns < self.config.max_gap * 1e9

    def process(self, scan: Scan) -> Estimate:
        """The state at the scan's end. A repeated or out-of-order stamp raises `ScanError` and changes no estimate."""
        return self.update(self.prepare(scan))

    def prepare(self, scan: Scan) -> Frame:
        """The first half of `process`. One thread may run it while another runs `update`."""
        started = time.perf_counter()
        with self.stopwatch.stage("sample"):
            scan = self._as_measured(scan)
            self._view.require_same_view(scan)
            try:
                frame = self._clock.frame_of(scan)
            except TimeWentBack as loop:
                self._clock, self._restarts = self._new_clock(), self._restarts + 1
                *confirmed, frame = (self._clock.frame_of(one) for one in loop.scans)
                frame = replace(frame, confirmed=confirmed[0] if confirmed else None)
            frame = self._budget.shed(frame)
        return replace(frame, restarts=self._restarts, seconds_spent=time.perf_counter() - started)

    def update(self, frame: Frame) -> Estimate:
        """The second half of `process`."""
        started = time.perf_counter() - frame.seconds_spent
        restart = self._updated is not None and frame.restarts != self._updated.restarts
        self._settled, self._believed, self._updated = self.window() if restart else (), [], frame
        if restart:
            self._restart()
        for one in (frame,) if frame.confirmed is None else (frame.confirmed, frame):
            restart = restart and not self._believed
            if one.doubt:
                estimate = _on_header_clock(self._estimator.foresee(one), one, restart)
            else:
                if self.config.use_imu:
                    one = replace(one, imu=self._imu.for_scan(one.start_ns, one.end_ns, one.clock_lead_ns))
                estimate = _on_header_clock(self._estimator.update(one, started + self._budget.seconds), one, restart)
                self._settled += self._estimator.settled
                self._believed.append((one.scan, estimate))
        self._budget.record(time.perf_counter() - started)
        return estimate

    def believed(self) -> list[tuple[Scan, Estimate]]:
        """What the last scan leaves fit to publish: nothing if its stamp is in doubt, two if it ended a doubt."""
        return self._believed

    def settled(self) -> tuple[Stretch, ...]:
        """The final, smoothed trajectory of the scans that left the window with the last scan."""
        return self._settled

    def window(self) -> tuple[Stretch, ...]:
        """The smoothed trajectory of the scans that are still in the window, oldest first."""
        return self._estimator.window()

    def state_at(self, stamp_ns: int) -> tuple[Array, Array]:
        """T_odom_base and the base's twist at any time in the window. Other times raise `ValueError`."""
        stretches = self.window()
        for stretch in stretches:
            if stretch.start_ns <= stamp_ns <= stretch.end_ns:
                return stretch.state_at(stamp_ns)
        covered = f"covers {stretches[0].start_ns} to {stretches[-1].end_ns} ns" if stretches else "is empty"
        raise ValueError(f"{stamp_ns} ns is outside the window, which {covered}")

    def predict(self, stamp_ns: int) -> Estimate | None:
        """The newest estimate, carried to a later time. Any thread may call it.

        None before the first scan, for a time before the newest estimate, or for one over `max_gap` after it.
        """
        estimator = self._estimator
        forecast = estimator.forecast
        if forecast is None or not 0 <= stamp_ns - forecast.stamp_ns <= self.config.max_gap * 1e9:
            return None
        return forecast.at(int(stamp_ns), estimator.gyroscope, self._imu)

    def undistorted_points(self) -> Array:
        """Every point of the last scan, in its order, as seen from where the lidar was at the scan's end: (N, 3)."""
        if self._updated is None:
            return np.empty((0, 3))
        points = self._estimator.undistorted(self._updated)
        return points + self.config.ray_origin if any(self.config.ray_origin) else points

    def local_map(self) -> Array:
        """The map's points in the odometry frame, (N, 3)."""
        return self._estimator.local_map()

    def keypoints(self) -> Array:
        """The last scan's undistorted keypoints in the odometry frame, (N, 3)."""
        return self._estimator.keypoints()

    def moving_mask(self) -> Array:
        """For each point of the last scan, whether Doppler shows it to move."""
        frame = self._updated
        if frame is None or frame.ego is None:
            return np.zeros(0 if frame is None else len(frame.scan.points), bool)
        return moving_mask(frame.scan, frame.ego, self.config.moving_sigmas)

    def _restart(self) -> None:
        self._imu = ImuFeed(self._imu_buffer)
        self._estimator = Estimator(self._lidar_config, self._workers, self.stopwatch)

    def _imu_in_lidar(self, mount: Sequence[float]) -> Array:
        pose = pose_from_mount(mount)
        pose[:3, 3] -= self.config.ray_origin
        return pose

    def _new_clock(self) -> SteadyClock:
        return SteadyClock(self.config, Frontend(self._lidar_config).prepare)

    def _as_measured(self, scan: Scan) -> Scan:
        """With its points relative to where the rays start, and without times that are to be ignored."""
        if any(self.config.ray_origin):
            unset = ~scan.points.any(axis=1, keepdims=True)
            scan = replace(scan, points=np.where(unset, np.nan, scan.points - np.array(self.config.ray_origin)))
        return scan if self.config.use_point_times else replace(scan, time_offsets=None)


def _at_ray_origin(config: Config) -> Config:
    """With the mount of the lidar itself, where the cloud is in another frame."""
    if not any(config.ray_origin):
        return config
    mount = pose_from_mount(config.sensor_mount) @ pose_from_mount((*config.ray_origin, 0.0, 0.0, 0.0))
    return config.updated({"sensor_mount": mount_from_pose(mount)})


def _on_header_clock(estimate: Estimate, frame: Frame, restarted: bool) -> Estimate:
    if not (frame.clock_lead_ns or restarted):
        return estimate
    health = replace(estimate.health, restarted=restarted)
    return replace(estimate, stamp_ns=estimate.stamp_ns - frame.clock_lead_ns, health=health)
