"""Fitting the window's newest scan to the map."""

import math
import time
from typing import NamedTuple

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.stopwatch import Stopwatch
from steam_dicp_ros.core.solver.window import Window
from steam_dicp_ros.sensors.geometry.fit import Fit
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.tracking.scan_segment import ScanSegment

_REMATCH_DISTANCE = 0.05  # map voxels: after a longer move, many keypoints lie in another voxel
_SETTLED_STEP = 0.03  # m: a last step that is larger has not converged
# After each step the prediction's sigma becomes as large as that step, but at least and at most these shares of itself.
_FASTEST_SHRINKING, _SLOWEST_SHRINKING = 0.2, 0.7
_NEGLIGIBLE_SIGMA = 0.75  # of a return's noise


class Registration(NamedTuple):
    fit: Fit
    iterations: int
    converged: bool


def register(
    window: Window[ScanSegment],
    local_map: LocalMap,
    config: Config,
    stopwatch: Stopwatch,
    prediction_sigma: float,
    deadline: float,
    oldest: int = -1,
) -> Registration:
    """Gauss-Newton with robust costs that start `prediction_sigma` metres wide and tighten as the steps shrink.

    The scans from the index `oldest` on take part.
    """
    newest = window.segments[-1]
    moved, steps = math.inf, 0  # since the last association
    for iteration in range(1, config.max_iterations + 1):
        due = steps >= config.iterations_per_association and moved > config.convergence
        if local_map and (due or moved > _REMATCH_DISTANCE * newest.frame.voxel_size):
            with stopwatch.stage("search"):
                for segment in window.segments[oldest:]:
                    segment.associate(local_map, prediction_sigma)
            for index in range(oldest % len(window.segments) + 1, len(window.segments)):
                window.change_gauge(index, window.segments[index - 1].gauge)
            moved, steps = 0.0, 0
        with stopwatch.stage("solve"):
            step = window.step(prediction_sigma, oldest)
        moved, steps = moved + step, steps + 1
        if prediction_sigma == 0.0 and (step < config.convergence or time.perf_counter() > deadline):
            break
        wanted = max(_FASTEST_SHRINKING * prediction_sigma, step)
        prediction_sigma = min(_SLOWEST_SHRINKING * prediction_sigma, wanted)
        if prediction_sigma < _NEGLIGIBLE_SIGMA * config.point_noise or iteration == config.max_iterations - 1:
            prediction_sigma = 0.0
    return Registration(newest.planes.fit(newest.curve), iteration, step < _SETTLED_STEP)
