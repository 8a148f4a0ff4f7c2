"""Pairing each scan's newest pose with its ground truth while a run goes on."""

from typing import Any

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import Estimate, TrackingState
from steam_dicp_ros.io.recording import GroundTruth
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.tools.evaluation.metrics import evaluate

_DENSE_STEP_NS = 30_000_000  # ground truth at shorter steps can be interpolated


class Comparison:
    """Ground truth with a pose for each scan is compared at its own times: interpolated, it would miss vibration."""

    def __init__(self, truth: GroundTruth, config: Config) -> None:
        self._truth, self._mount = truth, pose_from_mount(config.mount_of(0))
        stamps = truth.trajectory.stamps_ns
        assert stamps is not None
        sparse = len(stamps) > 1 and np.median(np.diff(stamps)) > _DENSE_STEP_NS
        self._own_times = set(stamps.tolist()) if sparse else set()
        self._stamps_ns: list[int] = []
        self._poses: list[Array] = []
        self._opening: tuple[Scan, Estimate] | None = None

    def add(self, scan: Scan, estimate: Estimate, odometry: Odometry) -> None:
        if self._opening is not None:
            # A first scan's turn rate is known only now. Its pose within the scan would turn the whole path.
            self._poses[-1] = self._pose_for(*self._opening, odometry)
        self._opening = (scan, estimate) if estimate.health.state is TrackingState.STARTING else None
        self._stamps_ns.append(scan.stamp_ns if scan.stamp_ns in self._own_times else estimate.stamp_ns)
        self._poses.append(self._pose_for(scan, estimate, odometry))

    def _pose_for(self, scan: Scan, estimate: Estimate, odometry: Odometry) -> Array:
        """Of the sensor, at the time that its ground truth holds for."""
        if scan.stamp_ns in self._own_times:
            stamp_ns = scan.stamp_ns + (round(sum(scan.time_span()) * 0.5e9) if self._truth.at_mid_scan else 0)
            for stretch in odometry.window():
                if stretch.end_ns == estimate.stamp_ns:
                    return stretch.state_at(min(max(stamp_ns, stretch.start_ns), stretch.end_ns))[0] @ self._mount
        return estimate.pose @ self._mount

    def move(self, corrections: Array) -> None:
        """Each scan's pose by its own correction (N, 4, 4), as from closing loops."""
        self._poses = list(corrections @ np.array(self._poses))

    def pairs(self, skip: int = 0) -> tuple[Array, Array]:
        """The sensor's estimated and true poses, where there are both."""
        stamps = np.array(self._stamps_ns[skip:], np.int64)
        covered = self._truth.trajectory.covers(stamps)
        return np.reshape(self._poses[skip:], (-1, 4, 4))[covered], self._truth.trajectory.at(stamps[covered])

    def metrics(self, skip: int = 0) -> dict[str, Any] | None:
        estimate, truth = self.pairs(skip)
        return evaluate(estimate, truth) if len(truth) > 1 else None
