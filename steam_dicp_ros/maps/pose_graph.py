"""The submaps' poses that best fit the odometry, the loops and gravity.

The odometry between far ends of a loop is so loose that it would absorb a wrong one, and a robust cost on the loop's
own error would never notice. So loops are tried in turn, the best supported first, and judged by what they add to the
error of the whole graph.
"""

import platform
import sys
from collections.abc import Mapping, Sequence
from contextlib import suppress
from importlib import import_module, metadata
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import SteamDicpError

_TO_GTSAM = np.ix_([3, 4, 5, 0, 1, 2], [3, 4, 5, 0, 1, 2])  # which has the rotation first
_TILT_DEVIATION = 0.005  # rad, of gravity's direction: the accelerometer's bias is never known better
_FALSE_ALARMS = 1e-6  # the share of right loops that are refused, if their errors are as stated
_LOOSENESS = 1.0, 10.0, 100.0  # of the odometry's covariances: loops that agree show that it drifts more than most
_LEAST_INFORMATION = 1e-8


class Edge(NamedTuple):
    first: int
    second: int
    pose: Array  # T_first_second
    information: Array  # of a step from it, in the second's frame: position, then rotation


def require_gtsam() -> Any:
    """The module. Raises `SteamDicpError`, with the cure, if none is installed that works."""
    cure = "In the project's folder, run pip install '.[maps]', or beside a ROS 2, pip install -r requirements-maps.txt"
    if sys.version_info < (3, 11) and platform.machine() != "x86_64":
        cure = "It has no release for Python 3.10 on this processor: make the map elsewhere, or with a later Python"
    if sys.version_info >= (3, 15):
        cure = "Run pip install gtsam. If it has no release for this Python yet, make the map with 3.14 or earlier"
    try:
        with suppress(metadata.PackageNotFoundError):  # then it was built from source
            if (version := metadata.version("gtsam")).startswith("4.2") and not np.__version__.startswith("1."):
                raise ImportError(f"its version {version} crashes beside NumPy {np.__version__}")
        return import_module("gtsam")
    except ImportError as error:
        raise SteamDicpError(f"making a map needs GTSAM ({error}). {cure}. All else works without it.") from None


def optimize(
    first_pose: Array, odometry: Sequence[Edge], revisits: Sequence[Sequence[Edge]], ups: Mapping[int, Array]
) -> tuple[list[Array], list[Edge]]:
    """The poses, and the loops that were kept. `odometry` leads from each submap to the next.

    Each revisit is the loops along one stretch. `ups` are gravity's opposite in the frames of some submaps.
    """
    results = []
    for looseness in _LOOSENESS:
        loose = [edge._replace(information=edge.information / looseness) for edge in odometry]
        poses, kept = _optimize(first_pose, loose, revisits, ups)
        pairs = {loop[:2] for loop in kept}
        refused = sum(sum(loop[:2] in pairs for loop in loops) < 2 for loops in revisits if len(loops) > 1)
        results.append((refused, poses, kept))
        if not refused:
            break
    return min(results, key=lambda result: result[0])[1:]


def _optimize(
    first_pose: Array, odometry: Sequence[Edge], revisits: Sequence[Sequence[Edge]], ups: Mapping[int, Array]
) -> tuple[list[Array], list[Edge]]:
    gtsam, poses = require_gtsam(), list(accumulate((edge.pose for edge in odometry), np.matmul, initial=first_pose))
    graph, values, kept = gtsam.NonlinearFactorGraph(), gtsam.Values(), list[Edge]()
    for index, pose in enumerate(poses):
        values.insert(index, gtsam.Pose3(pose))
    anchor = gtsam.noiseModel.Diagonal.Sigmas(np.repeat([0.1 if ups else 1e-6, 1e-6], 3))  # gravity may tilt it
    graph.add(gtsam.PriorFactorPose3(0, gtsam.Pose3(first_pose), anchor))
    for factor in (*(_between(gtsam, edge) for edge in odometry), *_attitudes(gtsam, poses, ups)):
        graph.add(factor)
    values = gtsam.LevenbergMarquardtOptimizer(graph, values).optimize()

    def keeps(loops: Sequence[Edge]) -> bool:
        nonlocal graph, values
        trial = gtsam.NonlinearFactorGraph(graph)
        for loop in loops:
            trial.add(_between(gtsam, loop))
        solution = gtsam.LevenbergMarquardtOptimizer(trial, values).optimize()
        # No allowance for more loops than one: a wrong one must not hide among the right.
        if 2.0 * (trial.error(solution) - graph.error(values)) > chdtri(6, _FALSE_ALARMS):
            return False
        graph, values = trial, solution
        kept.extend(loops)
        return True

    for loops in sorted(revisits, key=len, reverse=True):
        if not keeps(loops) and len(loops) > 1:
            for loop in _most_typical_first(loops, _poses_in(values)):
                keeps([loop])
    return _poses_in(values), kept


def _poses_in(values: Any) -> list[Array]:
    return [np.ascontiguousarray(values.atPose3(index).matrix()) for index in range(values.size())]


def _most_typical_first(loops: Sequence[Edge], poses: Sequence[Array]) -> list[Edge]:
    """By how far each would move its submap, against the median of that."""
    shifts = np.array([(poses[loop.first] @ loop.pose - poses[loop.second])[:3, 3] for loop in loops])
    return [loops[one] for one in np.argsort(np.linalg.norm(shifts - np.median(shifts, axis=0), axis=1))]


def _between(gtsam: Any, edge: Edge) -> Any:
    information = (edge.information + _LEAST_INFORMATION * np.eye(6))[_TO_GTSAM]
    noise = gtsam.noiseModel.Gaussian.Information(0.5 * (information + information.T))
    return gtsam.BetweenFactorPose3(edge.first, edge.second, gtsam.Pose3(edge.pose), noise)


def _attitudes(gtsam: Any, poses: Sequence[Array], ups: Mapping[int, Array]) -> list[Any]:
    if not ups:
        return []
    up = gtsam.Unit3(np.median([poses[index][:3, :3] @ one for index, one in ups.items()], axis=0))
    factor = getattr(gtsam, "AttitudeFactorPose3", None) or gtsam.Pose3AttitudeFactor  # its name before 4.3
    noise = gtsam.noiseModel.Isotropic.Sigma(2, _TILT_DEVIATION)
    return [factor(index, up, noise, gtsam.Unit3(one)) for index, one in ups.items()]
