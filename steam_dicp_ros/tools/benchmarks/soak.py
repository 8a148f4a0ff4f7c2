"""A long simulated drive, to show that memory, time and error stay level."""

import time
from collections.abc import Iterable

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.startup.warmup import warm_up
from steam_dicp_ros.tools.benchmarks.resources import memory_megabytes
from steam_dicp_ros.tools.benchmarks.tables import markdown_table
from steam_dicp_ros.tools.evaluation.metrics import step_errors
from steam_dicp_ros.tools.simulation.drive import Drive


def soak_table(drive: Drive, config: Config, frames: int, indices: Iterable[int]) -> str:
    """A row for each tenth. Simulating a scan is constant work, so its time shows how fast the machine was."""
    warm_up(config)
    odometry, tenth = Odometry(config.of_lidar(0)), frames // 10
    stamps, poses, seconds = np.zeros(tenth, np.int64), np.zeros((tenth, 4, 4)), np.zeros((tenth, 2))
    rows = [["Scans", "km from origin", "Mean ms", "p99 ms", "Simulator ms", "Memory MB", "Frame-to-frame mm"]]
    imu, imu_ns = drive.imu_samples(), 0
    for index in indices:
        began = time.perf_counter()
        scan = drive.labelled_scan(index)[0]
        samples = []
        while config.use_imu and imu_ns < scan.stamp_ns + 1e9 / drive.rate:
            samples.append(next(imu))
            imu_ns = samples[-1].stamp_ns
        simulated = time.perf_counter()
        for sample in samples:
            odometry.add_imu(sample)
        estimate, row = odometry.process(scan), index % tenth
        assert estimate is not None
        stamps[row], poses[row], seconds[row] = (
            estimate.stamp_ns,
            estimate.pose,
            (time.perf_counter() - simulated, simulated - began),
        )
        if row == tenth - 1:
            ours, simulator = 1e3 * seconds.T
            error = 1e3 * step_errors(poses, drive.poses(stamps))[0].mean()
            figures = np.linalg.norm(estimate.pose[:3, 3]) / 1e3, ours.mean(), np.percentile(ours, 99), simulator.mean()
            rows.append(
                [str(index + 1), *(f"{figure:.1f}" for figure in figures), f"{memory_megabytes():.0f}", f"{error:.2f}"]
            )
    return markdown_table(rows)
