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
from steam_dicp_ros.sensors.calibration_report import CalibrationReport
from steam_dicp_ros.sensors.doppler.moving import moving_mask
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.imu.sensor import Imu
from steam_dicp_ros.sensors.pointing.sensor import Pointing
from steam_dicp_ros.sensors.rig.epochs import Prepared
from steam_dicp_ros.sensors.rig.lidar import as_measured
from steam_dicp_ros.sensors.rig.rig import Rig
from steam_dicp_ros.sensors.wheels.sensor import Wheels
from steam_dicp_ros.tracking.budget import TimeBudget
from steam_dicp_ros.tracking.output.reporter import Reporter
from steam_dicp_ros.tracking.output.stretch import Stretch
from steam_dicp_ros.tracking.sensors import Sensors
from steam_dicp_ros.tracking.tracker import Tracker
from steam_dicp_ros.wheels import WheelSample

_REPORT_PERIOD = 5  # scans


class Odometry:
    """Continuous-time lidar odometry. The same scans in the same order give the same estimates."""

    def __init__(self, config: Config | None = None) -> None:
        self.config = config or Config()
        self.stopwatch = Stopwatch()
        self._workers = Workers(self.config.threads)
        self._budget = TimeBudget(self.config.time_budget_ms)
        self._imu_mount: Sequence[float] | None = self.config.imu_mount  # in the first lidar's cloud frame
        self._sensors = Sensors(self.config)
        self._imu = self._sensors.find(Imu)
        self._wheels, self._wheel_mount = self._sensors.find(Wheels), self.config.wheel_mount
        keep_freed_memory()
        self.reset()

    def reset(self) -> None:
        """Forget the map, the trajectory and the sensors' readings. The next pose is the initial one."""
        for sensor in self._sensors:
            sensor.clear_readings()
        self._rig = Rig(self.config)
        self._place_imu()
        self.mount_wheels(self._wheel_mount)
        self._restart()
        self._updated: Frame | None = None
        self._restarts = 0
        self._settled: tuple[Stretch, ...] = ()
        self._believed: list[tuple[Scan, Estimate]] = []

    def add_reading(self, reading: object) -> None:
        """Add a sensor's readings up to a scan's end before that scan. Any thread may call it.

        The reading's type tells its sensor. It is ignored if that sensor is not in use.
        """
        self._sensors.add(reading)

    def add_imu(self, sample: ImuSample) -> None:
        """The same for the IMU."""
        if self._imu is not None:
            self._imu.add(sample)

    def add_wheels(self, sample: WheelSample) -> None:
        """The same for the wheels."""
        if self._wheels is not None:
            self._wheels.add(sample)

    def mount_wheels(self, mount: Sequence[float]) -> None:
        """In place of `wheel_mount`, once that is known."""
        self._wheel_mount = tuple(mount)
        if self._wheels is not None:
            self._wheels.mount(np.linalg.solve(pose_from_mount(self._rig.reference_mount), pose_from_mount(mount)))

    def mount_imu(self, mount: Sequence[float], is_in_base: bool = False) -> None:
        """In place of `imu_mount`, once that is known. It may be given in the base frame."""
        self._imu_mount = None if is_in_base else mount
        self._place_imu(pose_from_mount(mount) if is_in_base else None)

    def awaits_imu(self, frame: Frame) -> bool:
        """Whether samples up to the frame's end may be on their way. An IMU that has fallen far behind is given up."""
        newest_ns = None if self._imu is None else self._imu.buffer.newest_ns()
        return newest_ns is not None and 0 < frame.end_ns - frame.time.step_ns - newest_ns < self.config.max_gap * 1e9

    def mount_lidar(self, index: int, mount: Sequence[float]) -> None:
        """In place of its part of `lidar_mounts`, before its first scan."""
        self._rig.mount(index, mount)
        self._place_imu()
        self.mount_wheels(self._wheel_mount)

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
            estimate = self._reporter.report(epoch, self._tracker.track(epoch, started + self._budget.seconds))
            estimate, restart = _on_header_clock(estimate, epoch.frame, restart), False
            if publish is not None:
                publish(estimate)
            self._tracker.update_map()
            self._rig.follow(self._sensors.lidars.findings())
            self._report_calibration()
            self._settled += self._reporter.settled
            self._believed.append((epoch.frame.scan, estimate))
        if prepared.pending is not None:
            estimate = _on_header_clock(self._reporter.foresee(*prepared.pending), prepared.frame, restart)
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
        return self._reporter.window()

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
        While the wheels' samples go on, that becomes `max_blackout`.
        """
        forecast = self._reporter.forecast
        if forecast is None or not 0 <= stamp_ns - forecast.stamp_ns <= self.config.longest_coast * 1e9:
            return None
        return forecast.at(int(stamp_ns), self._sensors, self.config.max_gap)

    def coast(self) -> Estimate | None:
        """While no scans come: the prediction for the wheels' newest sample. None while they do, or without wheels."""
        newest_ns = None if self._wheels is None else self._wheels.buffer.newest_ns()
        forecast = self._reporter.forecast
        if newest_ns is None or forecast is None or newest_ns - forecast.stamp_ns <= self.config.max_gap * 1e9:
            return None
        return self.predict(newest_ns)

    def calibration(self) -> Calibration:
        """Mounts, clocks and pointing as of a few scans ago. Empty without `calibrate`. Any thread may call it."""
        return self._calibration.latest

    def undistorted_points(self, whole: Scan | None = None) -> Array:
        """Every point of the last scan, in its order, as seen from where the lidar was at the scan's end: (N, 3).

        If that scan was thinned before it came here, the `whole` one may be given in its place.
        """
        if self._updated is None:
            return np.empty((0, 3))
        points, origin = (
            self._reporter.undistorted(self._updated, self._last_scan(whole)),
            self.lidar_config().ray_origin,
        )
        return points + origin if any(origin) else points

    def lidar_config(self) -> Config:
        """That of the lidar whose scan gave the last estimate."""
        return self.config if self._updated is None else self._rig.config_of(self._updated)

    def local_map(self) -> Array:
        """The map's points in the odometry frame, (N, 3)."""
        return self._reporter.local_map()

    def keypoints(self) -> Array:
        """The last scan's undistorted keypoints in the odometry frame, (N, 3)."""
        return self._reporter.keypoints()

    def moving_mask(self, whole: Scan | None = None) -> Array:
        """For each point of the last scan, or of the `whole` one, whether Doppler shows it to move."""
        if self._updated is None:
            return np.zeros(0, bool)
        scan, ego = self._last_scan(whole), self._updated.ego
        return np.zeros(len(scan.points), bool) if ego is None else moving_mask(scan, ego, self.config.moving_sigmas)

    def _last_scan(self, whole: Scan | None) -> Scan:
        assert self._updated is not None
        return self._updated.scan if whole is None else as_measured(whole, self.lidar_config())

    def _restart(self) -> None:
        for sensor in self._sensors:
            sensor.restart()
        reference, self._scans = pose_from_mount(self._rig.reference_mount), 0
        self._tracker = Tracker(self.config, reference, self._sensors, self._workers, self.stopwatch)
        self._reporter = Reporter(self.config, reference, self._tracker, self._sensors)
        self._calibration = CalibrationReport(self.config, reference)

    def _report_calibration(self) -> None:
        self._scans += 1
        if self._scans % _REPORT_PERIOD == 0 and (pointing := self._sensors.find(Pointing)):  # only with `calibrate`
            mounts = self._sensors.lidars.mount_estimates()
            wheels = None if self._wheels is None else self._wheels.calibration()
            self._calibration.update(self._rig.mounts, mounts, self._imu, pointing.calibration(), wheels)

    def _place_imu(self, in_base: Array | None = None) -> None:
        """The reference frame is not the first lidar's if another lidar began before that one's mount was known."""
        if self._imu_mount is not None:
            in_base = pose_from_mount(self._rig.mounts[0] or ()) @ pose_from_mount(self._imu_mount)
        if self._imu is not None and in_base is not None:
            self._imu.buffer.mount = np.linalg.solve(pose_from_mount(self._rig.reference_mount), in_base)


def _on_header_clock(estimate: Estimate, frame: Frame, restarted: bool) -> Estimate:
    if estimate.stamp_ns == frame.time.header_end_ns and not restarted:
        return estimate
    health = replace(estimate.health, restarted=restarted)
    return replace(estimate, stamp_ns=frame.time.header_end_ns, health=health)
