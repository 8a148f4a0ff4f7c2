"""Scans in, estimates out."""

import time
from dataclasses import replace

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.budget import TimeBudget
from steam_dicp_ros.config import Config
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.estimation.estimator import Estimator
from steam_dicp_ros.estimation.stretch import Stretch
from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.frontend.frontend import Frontend
from steam_dicp_ros.frontend.moving import moving_mask
from steam_dicp_ros.heap import keep_freed_memory
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.stopwatch import Stopwatch
from steam_dicp_ros.workers import Workers

_LEAST_STEP_NS = 1_000_000


class Odometry:
    """Continuous-time lidar odometry. The same scans in the same order give the same estimates."""

    def __init__(self, config: Config | None = None) -> None:
        self.config = config or Config()
        self.stopwatch = Stopwatch()
        self._workers = Workers(self.config.threads)
        self._budget = TimeBudget(self.config.time_budget_ms)
        keep_freed_memory()
        self.reset()

    def reset(self) -> None:
        """Forget everything. The next pose is the origin."""
        self._frontend = Frontend(self.config)
        self._estimator = Estimator(self.config, self._workers, self.stopwatch)
        self._prepared: Frame | None = None
        self._updated: Frame | None = None
        self._settled: tuple[Stretch, ...] = ()

    def process(self, scan: Scan) -> Estimate:
        """The state at the scan's end. A repeated or out-of-order stamp raises `ScanError` and changes nothing."""
        return self.update(self.prepare(scan))

    def prepare(self, scan: Scan) -> Frame:
        """The first half of `process`. One thread may run it while another runs `update`."""
        started, last = time.perf_counter(), self._prepared
        # A scan without points has no times, but ends when its neighbours do.
        span = scan.time_span() if last is None or len(scan.points) else (last.first, last.last)
        if last is not None:
            step_ns = min(scan.stamp_ns - last.scan.stamp_ns, scan.stamp_ns + round(span[1] * 1e9) - last.end_ns)
            if step_ns < -self.config.restart_jump * 1e9:
                self._frontend = Frontend(self.config)
            elif step_ns < _LEAST_STEP_NS:
                cause = "repeats" if step_ns > -_LEAST_STEP_NS else f"is {-step_ns * 1e-9:.3f} s before"
                raise ScanError(f"the stamp {cause} that of the previous scan")
        with self.stopwatch.stage("sample"):
            frame = self._budget.shed(self._frontend.prepare(scan, *span))
        self._prepared = replace(frame, seconds_spent=time.perf_counter() - started)
        return self._prepared

    def update(self, frame: Frame) -> Estimate:
        """The second half of `process`."""
        started = time.perf_counter() - frame.seconds_spent
        restart = self._updated is not None and frame.end_ns <= self._updated.end_ns
        left = self.window() if restart else ()
        if restart:
            self._estimator = Estimator(self.config, self._workers, self.stopwatch)
        self._updated = frame
        estimate = self._estimator.update(frame, started + self._budget.seconds)
        self._budget.record(time.perf_counter() - started)
        self._settled = left + self._estimator.settled
        return replace(estimate, health=replace(estimate.health, restarted=True)) if restart else estimate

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

    def local_map(self) -> Array:
        """The map's points in the odometry frame, (N, 3)."""
        return self._estimator.map.points()

    def keypoints(self) -> Array:
        """The last scan's undistorted keypoints in the odometry frame, (N, 3)."""
        return self._estimator.keypoints()

    def moving_mask(self) -> Array:
        """For each point of the last scan, whether Doppler shows it to move."""
        frame = self._updated
        if frame is None or frame.ego is None:
            return np.zeros(0 if frame is None else len(frame.scan.points), bool)
        return moving_mask(frame.scan, frame.ego, self.config.moving_sigmas)
