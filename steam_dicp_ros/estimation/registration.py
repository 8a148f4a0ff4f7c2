"""Fitting the window's newest scan to the map."""

import math
import time
from typing import NamedTuple

from steam_dicp_ros.config import Config
from steam_dicp_ros.estimation.fit import Fit
from steam_dicp_ros.estimation.window import Window
from steam_dicp_ros.mapping.local_map import LocalMap
from steam_dicp_ros.stopwatch import Stopwatch

_REMATCH_DISTANCE = 0.05  # map voxels
_SETTLED_STEP = 0.1  # m: a last step that is larger leaves the pose in doubt


class Registration(NamedTuple):
    fit: Fit
    iterations: int
    converged: bool


def register(
    window: Window, local_map: LocalMap, config: Config, stopwatch: Stopwatch, slack: float, deadline: float
) -> Registration:
    """Gauss-Newton with robust costs that start `slack` metres wide and tighten as the steps shrink."""
    newest = window.segments[-1]
    moved, steps = math.inf, 0  # since the last association
    for iteration in range(1, config.max_iterations + 1):
        due = steps >= config.iterations_per_association and moved > config.convergence
        if local_map and (due or moved > _REMATCH_DISTANCE * newest.frame.voxel_size):
            with stopwatch.stage("search"):
                newest.associate(local_map, slack)
            moved, steps = 0.0, 0
        with stopwatch.stage("solve"):
            step = window.step(slack)
        moved, steps = moved + step, steps + 1
        if slack == 0.0 and (step < config.convergence or time.perf_counter() > deadline):
            break
        slack = min(0.7 * slack, max(0.2 * slack, 0.3 * step))
        if slack < 0.75 * config.point_noise or iteration == config.max_iterations - 1:
            slack = 0.0
    return Registration(newest.fit(), iteration, step < _SETTLED_STEP)
