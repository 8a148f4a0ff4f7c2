"""Pairing each scan's newest pose with its ground truth while a run goes on."""

from typing import Any

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.evaluation.metrics import evaluate
from steam_dicp_ros.geometry.rotations import pose_from_mount
from steam_dicp_ros.io.recording import GroundTruth
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.scan import Scan

_DENSE_STEP_NS = 30_000_000


class Comparison:
    """Ground truth with a pose for each scan is compared at its own times: interpolated, it would miss vibration."""

    def __init__(self, truth: GroundTruth, config: Config) -> None:
        self._truth, self._mount = truth, pose_from_mount(config.sensor_mount)
        stamps = truth.trajectory.stamps_ns
        assert stamps is not None
        sparse = len(stamps) > 1 and np.median(np.diff(stamps)) > _DENSE_STEP_NS
        self._own_times = set(stamps.tolist()) if sparse else set()
        self._stamps_ns: list[int] = []
        self._poses: list[Array] = []

    def add(self, scan: Scan, estimate: Estimate, odometry: Odometry) -> None:
        stamp_ns, pose = estimate.stamp_ns, estimate.pose
        if scan.stamp_ns in self._own_times:
            stamp_ns = scan.stamp_ns
            offset_ns = round(sum(scan.time_span()) * 0.5e9) if self._truth.at_mid_scan else 0
            window = odometry.window()
            if window and window[-1].end_ns == estimate.stamp_ns:
                pose = window[-1].state_at(min(max(stamp_ns + offset_ns, window[-1].start_ns), estimate.stamp_ns))[0]
        self._stamps_ns.append(stamp_ns)
        self._poses.append(pose @ self._mount)

    def pairs(self, skip: int = 0) -> tuple[Array, Array]:
        """The sensor's estimated and true poses, where there are both."""
        stamps = np.array(self._stamps_ns[skip:], np.int64)
        covered = self._truth.trajectory.covers(stamps)
        return np.reshape(self._poses[skip:], (-1, 4, 4))[covered], self._truth.trajectory.at(stamps[covered])

    def metrics(self, skip: int = 0) -> dict[str, Any] | None:
        estimate, truth = self.pairs(skip)
        return evaluate(estimate, truth) if len(truth) > 1 else None
