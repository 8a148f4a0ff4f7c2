"""The part of the Doppler bias that looks like a velocity: Doppler sees (1 + scale) v + offset.

No scan's Doppler can tell it from motion. Geometry can, so the window estimates it: the offset (3), then the scale.
"""

import numpy as np

from steam_dicp_ros.numerics.products import gram
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.trajectory.motions import Motions

BIAS_SIZE = 4
_OFFSET_DEVIATION = 0.7  # of the noise of one return
_SCALE_DEVIATION = 0.003  # a share of the speed: the size of a calibration error, not of a wrong unit
_NARROWEST_VIEW = 0.1  # rad; keeps the offset across a flat scan finite
_WANDER_TIME = 1000.0  # s, in which the bias may wander by its prior deviation
_WANDERS = np.array([1.0, 1.0, 1.0, 0.0])  # the scale stays as it is
_TREND_TIME = 2.0  # s, over which a steady push from geometry is told from noise
_MOSTLY_TRANSLATION = 0.5  # of a motion, for it to hide the bias along its direction
_OPENING_SHARE = 0.07  # of the prior covariance; a young map is too distorted to teach the rest


def bias_covariance(directions: Array, noise: float) -> Array:
    """Before any geometry. The narrower the view along an axis, the more velocity a small error feigns along it."""
    spread = gram(directions) / directions.shape[1] + _NARROWEST_VIEW**2 * np.eye(3)
    covariance = np.diag([0.0, 0.0, 0.0, _SCALE_DEVIATION**2])
    covariance[:3, :3] = (_OFFSET_DEVIATION * noise) ** 2 * np.linalg.inv(spread)
    return covariance


def bias_jacobian(velocity: Array) -> Array:
    """From the bias to the velocity that it feigns, 3 x 4."""
    jacobian = np.eye(3, 4)
    jacobian[:, 3] = velocity
    return jacobian


class BiasWander:
    """The bias's random walk. It is slow, unless geometry keeps pushing the estimate the same way.

    Where no geometry checks the bias, any error that the model cannot express would drive it. So there its
    uncertainty is withheld from the window, and only reported, until geometry returns.
    """

    def __init__(self, covariance: Array) -> None:
        self.withheld = (1.0 - _OPENING_SHARE) * covariance
        self.opening_covariance = _OPENING_SHARE * covariance
        self._least_power = np.diag(covariance) / _WANDER_TIME
        self._trend, self._last = np.zeros(len(covariance)), np.zeros(len(covariance))

    def release(self, bias: Array, seconds: float, unchecked: Motions) -> Array:
        """The covariance that the bias gains in the `seconds` after an estimate of `bias`."""
        self._trend += min(seconds / _TREND_TIME, 1.0) * ((bias - self._last) / seconds - self._trend)
        self._last = bias
        power = (self._least_power + _TREND_TIME * self._trend**2) * _WANDERS
        due, held = self.withheld + np.diag(power * seconds), np.zeros(self.withheld.shape)
        if unchecked.size:
            axes, lengths, _ = np.linalg.svd(unchecked.twists[:, :3].T, full_matrices=False)
            axes = axes[:, lengths > _MOSTLY_TRANSLATION]
            held[:3, :3], held[3, 3] = axes @ axes.T, 1.0
        self.withheld, free = held @ due @ held, np.eye(len(due)) - held
        return free @ due @ free
