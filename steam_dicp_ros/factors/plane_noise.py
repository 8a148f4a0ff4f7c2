"""How far a keypoint may lie from its plane."""

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.frontend.frame import Samples
from steam_dicp_ros.mapping.planes import PLANARITY, VARIANCE, Matches
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel
from steam_dicp_ros.trajectory.knots import LEVER

_ANGLE_NOISE = 0.0003  # rad, of a beam's direction
# Errors that do not average out, as shares of one return's noise: those of neighbouring returns, and those of a
# surface that the beam grazes, which looks different from each range.
_SHARED_NOISE, _GRAZING_NOISE = 0.15, 0.7
_REUSE = 2.0  # times the variance: successive scans meet the same planes, and with them the same errors
_SHIFT_SHARE = 0.3  # of the variance of a wrong pose at the range `LEVER`; the rest is from its turn


def point_variances(config: Config, keypoints: Samples, matches: Matches, pose: Array) -> Array:
    """For keypoints seen from `pose`. Infinite where there is no plane."""
    if config.weighting == "paper":
        with np.errstate(divide="ignore"):
            return matches.planarity**-4.0
    return _measured_variances(keypoints.vectors, keypoints.counts, matches.rows, pose, config.point_noise)


@kernel
def _measured_variances(points: Array, counts: Array, matches: Array, pose: Array, noise: float) -> Array:
    variances = np.empty(len(counts))
    for n in range(len(counts)):
        x, y, z = points[0, n], points[1, n], points[2, n]
        square_range, along = x * x + y * y + z * z, 0.0
        for i in range(3):
            along += matches[i, n] * (pose[i, 0] * x + pose[i, 1] * y + pose[i, 2] * z)
        grazing = ((1.0 - along * along / square_range) ** 2) ** 2
        own = (noise**2 + _ANGLE_NOISE**2 * square_range) / counts[n]
        shared = noise**2 * (_SHARED_NOISE**2 + _GRAZING_NOISE**2 * grazing)
        variance = _REUSE * (matches[VARIANCE, n] + own + shared)
        variances[n] = variance if matches[PLANARITY, n] > 0.0 else np.inf
    return variances


@kernel
def sigma_levers(points: Array) -> Array:
    """How far each point is off when the pose is a metre off: a wrong turn moves far points more."""
    levers = np.empty(points.shape[1])
    for n in range(len(levers)):
        square_range = points[0, n] ** 2 + points[1, n] ** 2 + points[2, n] ** 2
        levers[n] = np.sqrt(_SHIFT_SHARE + (1.0 - _SHIFT_SHARE) * square_range / LEVER**2)
    return levers
