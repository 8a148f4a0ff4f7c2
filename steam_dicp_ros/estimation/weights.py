"""The weight of each factor: its information, times Cauchy's reweighting, inside the paper's gates."""

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.frontend.frame import Samples
from steam_dicp_ros.jit import kernel
from steam_dicp_ros.mapping.planes import Matches

_ANGLE_NOISE = 0.0003  # rad
# Errors that neighbouring returns share do not average out. These are their shares of one return's noise.
_SHARED_POINT_NOISE, _SHARED_DOPPLER_NOISE = 0.15, 0.04
_REUSE = 2.0  # successive scans meet the same planes, and with them the same errors


def point_variances(config: Config, keypoints: Samples, matches: Matches) -> Array:
    """Infinite where there is no plane."""
    if config.weighting == "paper":
        with np.errstate(divide="ignore"):
            return matches.planarity**-4.0
    return _measured_variances(keypoints.vectors, keypoints.counts, matches, config.point_noise)


@kernel
def _measured_variances(points: Array, counts: Array, matches: Matches, noise: float) -> Array:
    variances = np.empty(len(counts))
    for n in range(len(counts)):
        square_range = points[0, n] ** 2 + points[1, n] ** 2 + points[2, n] ** 2
        own = (noise**2 + _ANGLE_NOISE**2 * square_range) / counts[n] + (_SHARED_POINT_NOISE * noise) ** 2
        variances[n] = _REUSE * (matches.variances[n] + own) if matches.planarity[n] > 0.0 else np.inf
    return variances


def doppler_variances(config: Config, counts: Array, noise: float) -> Array:
    if config.weighting == "paper":
        return np.full(len(counts), 1.0 / config.doppler_weight)
    return noise**2 * (1.0 / counts + _SHARED_DOPPLER_NOISE**2)


@kernel
def cauchy_terms(errors: Array, variances: Array, slack: float, scale: float) -> Array:
    """u^2 / c^2, for the whitened error u. `slack` is the deviation that an unconverged state adds."""
    terms = np.empty(len(errors))
    for n in range(len(errors)):
        terms[n] = errors[n] ** 2 / ((variances[n] + slack * slack) * scale * scale)
    return terms


@kernel
def robust_weights(errors: Array, variances: Array, slack: float, terms: Array, gate: float) -> Array:
    weights = np.empty(len(errors))
    for n in range(len(errors)):
        weight = 1.0 / ((variances[n] + slack * slack) * (1.0 + terms[n]))
        weights[n] = weight if abs(errors[n]) < gate + 3.0 * slack else 0.0
    return weights
