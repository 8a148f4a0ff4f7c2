"""Scans in, estimates out."""

import time
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from steam_dicp_ros.calibration import Calibration
from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.heap import keep_freed_memory
from steam_dicp_ros.core.runtime.stopwatch import Stopwatch
from steam_dicp_ros.core.runtime.workers import Workers
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.sensors.doppler.moving import moving_mask
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.imu.mount import given_alignment
from steam_dicp_ros.sensors.imu.samples import ImuBuffer
from steam_dicp_ros.sensors.imu.stream_check import StreamCheck
from steam_dicp_ros.sensors.rig.epochs import Epoch, Prepared
from steam_dicp_ros.sensors.rig.rig import Rig
from steam_dicp_ros.tracking.budget import TimeBudget
from steam_dicp_ros.tracking.estimator import Estimator
from steam_dicp_ros.tracking.output.calibration_report import CalibrationReport
from steam_dicp_ros.tracking.output.stretch import Stretch

_REPORT_PERIOD = 5  # scans


class Odometry:
    """Continuous-time lidar odometry. The same scans in the same order give the same estimates."""

    def __init__(self, config: Config | None = None) -> None:
        self.config = config or Config()
        self.stopwatch = Stopwatch()
        self._workers = Workers(self.config.threads)
        self._budget = TimeBudget(self.config.time_budget_ms)
        self._imu_mount: Sequence[float] | None = self.config.imu_mount  # in the first lidar's cloud frame
        self._imu_buffer = ImuBuffer(
            np.eye(4),
            self.config.imu_stamps == "bursts" or (self.config.imu_stamps == "auto" and self.config.calibrate),
        )
        keep_freed_memory()
        self.reset()

    def reset(self) -> None:
        """Forget the map, the trajectory and the IMU's samples. The next pose is the initial one."""
        self._imu_buffer.clear()
        self._rig = Rig(self.config)
        self._place_imu()
        self._restart()
        self._updated: Frame | None = None
        self._restarts = 0
        self._settled: tuple[Stretch, ...] = ()
        self._believed: list[tuple[Scan, Estimate]] = []

    def add_imu(self, sample: ImuSample) -> None:
        """Add the samples up to a scan's end before that scan. Any thread may call it. Ignored without `use_imu`."""
        if self.config.use_imu:
            self._imu_buffer.add(sample)

    def mount_imu(self, mount: Sequence[float], is_in_base: bool = False) -> None:
        """In place of `imu_mount`, once that is known. It may be given in the base frame."""
        self._imu_mount = None if is_in_base else mount
        if is_in_base:
            self._imu_buffer.mount = np.linalg.solve(pose_from_mount(self._rig.reference_mount), pose_from_mount(mount))
        self._place_imu()

    def awaits_imu(self, frame: Frame) -> bool:
        """Whether samples up to the frame's end may be on their way. An IMU that has fallen far behind is given up."""
        end_ns, newest_ns = frame.end_ns - frame.time.step_ns, self._imu_buffer.newest_ns()
        return newest_ns is not None and 0 < end_ns - newest_ns < self.config.max_gap * 1e9

    def mount_lidar(self, index: int, mount: Sequence[float]) -> None:
        """In place of its part of `lidar_mounts`, before its first scan."""
        self._rig.mount(index, mount)
        self._place_imu()

    def process(self, scan: Scan) -> Estimate | None:
        """The state at the scan's end. A repeated or out-of-order stamp raises `ScanError` and changes no estimate.

        With several `lidars`, the scans of one give estimates. For those of the others it is None.
        """
        prepared = self.prepare(scan)
        return None if prepared is None else self.update(prepared)

    def prepare(self, scan: Scan) -> Prepared | None:
        """The first half of `process`. One thread may run it while another runs `update`."""
        started = time.perf_counter()
        with self.stopwatch.stage("sample"):
            prepared = self._rig.take(scan)
        if prepared is not None:
            prepared.epochs = tuple(map(self._budget.shed, prepared.epochs))
            prepared.seconds_spent = time.perf_counter() - started
        return prepared

    def update(self, prepared: Prepared, publish: Callable[[Estimate], None] | None = None) -> Estimate:
        """The second half of `process`. `publish` gets each final estimate before the map is brought up to date."""
        started = time.perf_counter() - prepared.seconds_spent
        restart = self._updated is not None and prepared.restarts != self._restarts
        self._settled, self._believed = self.window() if restart else (), []
        self._updated, self._restarts = prepared.frame, prepared.restarts
        if restart:
            self._restart()
        for epoch in prepared.epochs:
            estimate = self._estimator.update(self._with_imu(epoch), started + self._budget.seconds)
            estimate, restart = _on_header_clock(estimate, epoch.frame, restart), False
            if publish is not None:
                publish(estimate)
            self._estimator.update_map()
            self._apply_calibration()
            self._settled += self._estimator.settled
            self._believed.append((epoch.frame.scan, estimate))
        if prepared.pending is not None:
            estimate = _on_header_clock(self._estimator.foresee(*prepared.pending), prepared.frame, restart)
        self._budget.record(time.perf_counter() - started)
        return estimate

    def believed(self) -> list[tuple[Scan, Estimate]]:
        """The final estimates that the last scan gave: none if its stamp is pending, more if scans were held back."""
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
        return forecast.at(int(stamp_ns), estimator.imu, self._imu_buffer)

    def calibration(self) -> Calibration:
        """The mounts and clocks as they were a few scans ago. Empty without `calibrate`. Any thread may call it."""
        return self._report.latest

    def undistorted_points(self) -> Array:
        """Every point of the last scan, in its order, as seen from where the lidar was at the scan's end: (N, 3)."""
        if self._updated is None:
            return np.empty((0, 3))
        points, origin = self._estimator.undistorted(self._updated), self.lidar_config().ray_origin
        return points + origin if any(origin) else points

    def lidar_config(self) -> Config:
        """That of the lidar whose scan gave the last estimate."""
        return self.config if self._updated is None else self._rig.config_of(self._updated)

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

    def _with_imu(self, epoch: Epoch) -> Epoch:
        if not self.config.use_imu:
            return epoch
        frame = epoch.frame
        track = self._imu_buffer.track(frame.end_ns, frame.time.step_ns)
        return epoch._replace(frame=replace(frame, imu=self._imu_check.examine(track, frame.start_ns, frame.end_ns)))

    def _restart(self) -> None:
        self._imu_check, self._imu_buffer.alignment = StreamCheck(), given_alignment(self.config)
        reference, self._scans = pose_from_mount(self._rig.reference_mount), 0
        self._estimator = Estimator(self.config, reference, self._workers, self.stopwatch)
        self._report = CalibrationReport(self.config, reference)

    def _apply_calibration(self) -> None:
        """To the scans and samples that are still to come."""
        self._rig.follow(self._estimator.lidars.findings())
        if (imu := self._estimator.imu) is not None:
            if imu.mount.alignment.rate_scale != self._imu_buffer.alignment.rate_scale:
                self._imu_check = StreamCheck()
            self._imu_buffer.alignment = imu.mount.alignment
        self._scans += 1
        if self.config.calibrate and self._scans % _REPORT_PERIOD == 0:
            self._report.update(
                self._rig.mounts,
                self._estimator.lidars.mount_estimates(),
                None if imu is None else imu.mount_estimate(self._imu_buffer.mount),
                {} if imu is None else imu.found_settings(),
                imu is not None and imu.has_settled,
            )

    def _place_imu(self) -> None:
        """The reference frame is not the first lidar's if another lidar began before that one's mount was known."""
        if self._imu_mount is not None:
            in_base = pose_from_mount(self._rig.mounts[0] or ()) @ pose_from_mount(self._imu_mount)
            self._imu_buffer.mount = np.linalg.solve(pose_from_mount(self._rig.reference_mount), in_base)


def _on_header_clock(estimate: Estimate, frame: Frame, restarted: bool) -> Estimate:
    if estimate.stamp_ns == frame.time.header_end_ns and not restarted:
        return estimate
    health = replace(estimate.health, restarted=restarted)
    return replace(estimate, stamp_ns=frame.time.header_end_ns, health=health)
