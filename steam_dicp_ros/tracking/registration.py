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

# Map voxels. After a longer move than the first, many keypoints lie in another voxel; within the second, hardly any.
_REMATCH_DISTANCE, _SAME_MATCHES = 0.1, 0.03
_SETTLED_STEP = 0.03  # m: a last step that is larger has not converged
# After each step the prediction's sigma becomes as large as that step, but at least and at most these shares of itself.
_FASTEST_SHRINKING, _SLOWEST_SHRINKING = 0.2, 0.7
# In returns' noises: a sigma that is dropped, and one that is if the first step has already shown it to be enough.
_NEGLIGIBLE_SIGMA, _CONFIRMED_SIGMA = 0.75, 2.5
_FIRST_CONTRACTION = 0.2  # the share of the first step that the later ones are expected to add


class Registration(NamedTuple):
    fit: Fit
    iterations: int
    converged: bool
    is_cut_short: bool  # it used all its steps. So it has come a long way, and may lie short of the best fit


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
    newest, step, travelled = window.segments[-1], math.inf, 0.0
    moved, steps = math.inf, 0  # since the last association
    for iteration in range(1, config.max_iterations + 1):
        due = steps >= config.iterations_per_association and moved > _SAME_MATCHES * newest.frame.voxel_size
        if local_map and (due or moved > _REMATCH_DISTANCE * newest.frame.voxel_size):
            with stopwatch.stage("search"):
                for segment in window.segments[oldest:]:
                    segment.associate(local_map, prediction_sigma)
            for index in range(oldest % len(window.segments) + 1, len(window.segments)):
                window.change_gauge(index, window.segments[index - 1].gauge)
            moved, steps = 0.0, 0
        with stopwatch.stage("solve"):
            last_step, step = step, window.step(prediction_sigma, oldest)
        moved, steps, travelled = moved + step, steps + 1, travelled + step
        # Steps shrink by a steady factor, so the next one need not be taken to know that it is small.
        left = step * (_FIRST_CONTRACTION if iteration == 1 else min(2.0 * step / max(last_step, 1e-9), 1.0))
        if iteration == 1 and not all(factor.is_predicted for factor in newest.own_factors):
            left = math.inf
        if prediction_sigma == 0.0 and (left < config.convergence or time.perf_counter() > deadline):
            break
        wanted = max(_FASTEST_SHRINKING * prediction_sigma, step)
        prediction_sigma = min(_SLOWEST_SHRINKING * prediction_sigma, wanted)
        is_confirmed = iteration == 1 and wanted < _CONFIRMED_SIGMA * config.point_noise
        is_negligible = is_confirmed or prediction_sigma < _NEGLIGIBLE_SIGMA * config.point_noise
        if is_negligible or iteration == config.max_iterations - 1:
            prediction_sigma = 0.0
    fit = newest.planes.fit(newest.curve)
    newest.surprise, newest.explained = travelled, fit.inliers / max(fit.keypoints, 1)
    settled = max(_SETTLED_STEP, config.convergence / _FIRST_CONTRACTION)  # a wide tolerance stops after a large step
    return Registration(fit, iteration, step < settled, iteration == config.max_iterations)
