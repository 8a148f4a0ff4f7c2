"""The part of the Doppler bias that looks like a velocity: Doppler sees (1 + scale) v + offset.

No scan's Doppler can tell it from motion. Geometry can, so the window estimates it: the offset (3), then the scale.
"""

import numpy as np

from steam_dicp_ros.core.numerics.eigen import generalized_eigenvectors
from steam_dicp_ros.core.numerics.products import gram, transformed_covariance
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.motions import Motions

BIAS_SIZE = 4
_OFFSET_DEVIATION = 0.7  # of the noise of one return
_SCALE_DEVIATION = 0.003  # a share of the speed: the size of a calibration error, not of a wrong unit
_NARROWEST_VIEW = 0.1  # rad; keeps the offset across a flat scan finite
_WANDER_TIME = 1000.0  # s, in which the bias may wander by its prior deviation
_WANDERS = np.array([1.0, 1.0, 1.0, 0.0])  # the scale stays as it is
_TREND_TIME = 2.0  # s, over which a steady push from geometry is told from noise
_MOSTLY_TRANSLATION = 0.5  # of a motion, for it to hide the bias along its direction
_INITIAL_SHARE = 0.07  # of the prior covariance; a young map is too distorted to teach the rest
_IDENTITY, _NO_AXES, _OFFSET_JACOBIAN = np.eye(3), np.zeros((3, 3)), np.eye(3, BIAS_SIZE)


def bias_covariance(directions: Array, noise: float) -> Array:
    """Before any geometry. The narrower the view along an axis, the more velocity a small error mimics along it."""
    spread = gram(directions) / directions.shape[1] + _NARROWEST_VIEW**2 * np.eye(3)
    covariance = np.diag([0.0, 0.0, 0.0, _SCALE_DEVIATION**2])
    covariance[:3, :3] = (_OFFSET_DEVIATION * noise) ** 2 * np.linalg.inv(spread)
    return covariance


def bias_jacobian(velocity: Array) -> Array:
    """From the bias to the velocity that it mimics, 3 x 4."""
    jacobian = _OFFSET_JACOBIAN.copy()
    jacobian[:, 3] = velocity
    return jacobian


class BiasWander:
    """The bias's random walk. It is slow, unless geometry keeps pushing the estimate the same way.

    Where no geometry checks the bias, any error that the model cannot express would drive it. So there its
    uncertainty is withheld from the window, and only reported, until geometry returns.
    """

    def __init__(self, covariance: Array) -> None:
        self.withheld = (1.0 - _INITIAL_SHARE) * covariance
        self.initial_covariance = _INITIAL_SHARE * covariance
        self._least_power = np.diag(covariance) / _WANDER_TIME
        self._trend, self._last = np.zeros(len(covariance)), np.zeros(len(covariance))

    def release(self, bias: Array, seconds: float, unchecked: Motions) -> Array:
        """The covariance that the bias gains in the `seconds` after an estimate of `bias`."""
        axes = _NO_AXES
        if unchecked.size:
            spread = gram(unchecked.twists[:, :3].T.copy())
            axes = _long_axes(generalized_eigenvectors(spread, _IDENTITY), spread)
        last, self._last = self._last, bias
        return _release(self.withheld, self._trend, self._least_power, bias, last, seconds, axes, unchecked.size > 0)


@kernel
def _long_axes(axes: Array, spread: Array) -> Array:
    """The projector onto those of the eigenvectors `axes` along which the motions are mostly translations."""
    projector = np.zeros((3, 3))
    for m in range(3):
        square_length = 0.0
        for i in range(3):
            for j in range(3):
                square_length += axes[m, i] * spread[i, j] * axes[m, j]
        for i in range(3):
            for j in range(3):
                projector[i, j] += axes[m, i] * axes[m, j] * (square_length > _MOSTLY_TRANSLATION**2)
    return projector


@kernel
def _release(
    withheld: Array,
    trend: Array,
    least_power: Array,
    bias: Array,
    last: Array,
    seconds: float,
    axes: Array,
    hold_scale: bool,
) -> Array:
    """Update `trend` and `withheld`. The latter keeps what lies along the projector `axes`, and perhaps the scale."""
    held, free = np.zeros((BIAS_SIZE, BIAS_SIZE)), np.empty((BIAS_SIZE, BIAS_SIZE))
    held[3, 3] = hold_scale
    for i in range(BIAS_SIZE):
        trend[i] += min(seconds / _TREND_TIME, 1.0) * ((bias[i] - last[i]) / seconds - trend[i])
        withheld[i, i] += (least_power[i] + _TREND_TIME * trend[i] ** 2) * _WANDERS[i] * seconds
        for j in range(BIAS_SIZE):
            held[i, j] = axes[i, j] if max(i, j) < 3 else held[i, j]
            free[i, j] = (i == j) - held[i, j]
    released, kept = transformed_covariance(withheld, free), transformed_covariance(withheld, held)
    for i in range(BIAS_SIZE):
        for j in range(BIAS_SIZE):
            withheld[i, j] = kept[i, j]
    return released
