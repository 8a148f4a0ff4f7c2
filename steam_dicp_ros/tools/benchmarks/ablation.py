"""What each extension is worth, on simulated drives."""

from typing import Any

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.tools.benchmarks.tables import accuracy_cell, markdown_table
from steam_dicp_ros.tools.evaluation.metrics import evaluate
from steam_dicp_ros.tools.simulation.drive import Drive

_SCENES = ("tunnel", "highway", "streets", "convoy")
_CHANGES: tuple[dict[str, Any], ...] = (
    {"use_doppler": False},
    {"remove_moving_points": False},
    {"dense_doppler": False},
    {"estimate_doppler_bias": False},
    {"handle_degeneracy": False},
    {"plane_source": "neighbors"},
    {"average_points": False},
    {"adaptive_qc": False},
    {"states_per_scan": 1},
)


def ablation_table(frames: int, seeds: int, lidar: str) -> str:
    configs = {"defaults": Config(), "`config/paper.yaml`": load_config("paper")}
    for change in _CHANGES:
        configs[", ".join(f"`{name}={str(value).lower()}`" for name, value in change.items())] = Config().updated(
            change
        )
    rows = [[label] for label in configs]
    for scene in _SCENES:
        results = [_scores(Drive(scene, seed, lidar=lidar), frames, list(configs.values())) for seed in range(seeds)]
        for row, of_config in zip(rows, zip(*results, strict=True), strict=True):
            drifts = [one["drift_percent"] for one in of_config]
            drift = None if None in drifts else np.mean(drifts)
            row.append(accuracy_cell({"drift_percent": drift, "step_m": np.mean([one["step_m"] for one in of_config])}))
    return markdown_table([["Settings", *_SCENES], *rows])


def _scores(drive: Drive, frames: int, configs: list[Config]) -> list[dict[str, Any]]:
    log.info(f"simulating {drive.scene}, seed {drive.seed}")
    scans, scores = list(drive.scans(frames)), []
    for config in configs:
        states = [(estimate.stamp_ns, estimate.pose) for estimate in map(Odometry(config).process, scans) if estimate]
        scores.append(
            evaluate(np.array([pose for _, pose in states]), drive.poses(np.array([stamp for stamp, _ in states])))
        )
    return scores
