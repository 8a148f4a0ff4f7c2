"""The part of the Doppler bias that looks like a velocity: Doppler sees (1 + scale) v + offset.

No scan's Doppler can tell it from motion. Geometry can, so the window estimates it: the offset (3), then the scale.
"""

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.products import gram, transformed_covariance
from steam_dicp_ros.core.numerics.se3 import adjoint, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.sensors.bias import Bias, BiasPrior
from steam_dicp_ros.sensors.frame import Frame

BIAS_SIZE = 4
_OFFSET_DEVIATION = 0.7  # of the noise of one return
_SCALE_DEVIATION = 0.003  # a share of the speed: the size of a calibration error, not of a wrong unit
_NARROWEST_VIEW = 0.1  # rad; keeps the offset across a flat scan finite
_WANDER_TIME = 1000.0  # s, in which the bias may wander by its prior deviation
_TREND_TIME = 2.0  # s, over which a steady push from geometry is told from noise
_MOSTLY_SHIFT = 0.5  # of a motion, for it to hide the bias along its direction
_INITIAL_SHARE = 0.07  # of the prior covariance; a map that is initialising is too distorted to teach the rest
_UNKNOWN_NOISE = 0.1  # m/s, for a first scan whose Doppler gave no velocity
_PINNED = 1e-5  # the deviation of a bias that is to stay as it is
_NOTHING = np.zeros((BIAS_SIZE, BIAS_SIZE))
_IDENTITY, _ALL_STATES, _OFFSET_JACOBIAN = np.eye(3), np.eye(BIAS_SIZE), np.eye(3, BIAS_SIZE)


def bias_jacobian(velocity: Array) -> Array:
    """From the bias to the velocity that it mimics, 3 x 4."""
    jacobian = _OFFSET_JACOBIAN.copy()
    jacobian[:, 3] = velocity
    return jacobian


@kernel
def _add_wander(covariance: Array, trend: Array, change: Array, least_power: Array, seconds: float) -> None:
    """Update the running mean `trend` of the offset's rate, and let the offset wander. The scale stays as it is."""
    for i in range(3):
        trend[i] += min(seconds / _TREND_TIME, 1.0) * (change[i] / seconds - trend[i])
        covariance[i, i] += (least_power[i] + _TREND_TIME * trend[i] ** 2) * seconds


class DopplerBias(Bias):
    """One lidar's bias. It is a slow random walk, which quickens while geometry keeps pushing it the same way.

    Where no geometry checks the bias, any error that the model cannot express would drive it. So there its
    uncertainty is withheld from the window, and only reported, until geometry returns.
    """

    def __init__(self, config: Config, lidar: int, is_alone: bool) -> None:
        super().__init__(np.empty((0, 0)))
        self.withheld: Array | None = None  # None until a scan has shown the lidar's view and its noise
        self._is_estimated = config.estimate_doppler_bias and config.use_doppler
        self._lidar, self._is_alone, self._is_rejected, self._is_spoilt = lidar, is_alone, False, False
        self._mount: Array | None = None
        self._pending: Array | float = 0.0  # the covariance that it gains at once with the next scan

    def _begin(self, frame: Frame) -> Array:
        """The narrower the view along an axis, the more velocity a small error mimics along it."""
        directions, noise = _IDENTITY, _UNKNOWN_NOISE
        if frame.doppler is not None and len(frame.doppler.samples):
            directions, noise = frame.doppler.samples.vectors, frame.doppler.ego.noise
        spread = gram(directions) / directions.shape[1] + _NARROWEST_VIEW**2 * _IDENTITY
        covariance = _SCALE_DEVIATION**2 * _ALL_STATES
        covariance[:3, :3] = (_OFFSET_DEVIATION * noise) ** 2 * np.linalg.inv(spread)
        self.withheld, self._least_power = (1.0 - _INITIAL_SHARE) * covariance, np.diag(covariance) / _WANDER_TIME
        self._trend, self._last = np.zeros(3), np.zeros(BIAS_SIZE)
        return _INITIAL_SHARE * covariance

    def prior(self, frame: Frame) -> BiasPrior:
        if self._is_spoilt:
            self.learned, self._is_spoilt = None, False
        is_useless = self._is_alone and (self._is_rejected or (frame.scan.doppler is None and self.learned is None))
        if is_useless or not self._is_estimated:
            return BiasPrior(np.empty(0), np.empty((0, 1)))
        if self.learned is not None:
            return self.learned
        self.withheld = None
        covariance = self._begin(frame) if frame.lidar == self._lidar else _PINNED**2 * np.eye(BIAS_SIZE)
        return BiasPrior.around(np.zeros(BIAS_SIZE), covariance)

    def see(self, frame: Frame) -> None:
        """Take note of one of its lidar's scans. A bias that was pinned for lack of one is released."""
        self._mount = frame.mount
        if self.withheld is None:
            self._pending = self._begin(frame)

    def advance(self, value: Array, seconds: float, unchecked: Motions) -> Array:
        if self.withheld is None:
            return super().advance(value, seconds, unchecked)
        pending, unknown = self._pending, self.withheld.copy()
        _add_wander(unknown, self._trend, value - self._last, self._least_power, seconds)
        self._pending, self._last, self.withheld = 0.0, value, _NOTHING
        if not unchecked.size:
            return pending + unknown
        held = self._hidden_by(unchecked)
        self.withheld = transformed_covariance(unknown, held)
        return pending + transformed_covariance(unknown, _ALL_STATES - held)

    def _hidden_by(self, unchecked: Motions) -> Array:
        """The projector onto the scale, and onto the offset along those of the motions that are mostly shifts."""
        shifts = unchecked.twists if self._mount is None else unchecked.twists @ adjoint(inverse(self._mount)).T
        held = _ALL_STATES.copy()
        if len(shifts) == 1:  # as all along a tunnel, where LAPACK would take long
            shift = shifts[0, :3]
            held[:3, :3] = shift[:, None] * shift / square if (square := shift @ shift) > _MOSTLY_SHIFT**2 else 0.0
        else:
            squares, axes = np.linalg.eigh(shifts[:, :3].T @ shifts[:, :3])
            held[:3, :3] = (axes * (squares > _MOSTLY_SHIFT**2)) @ axes.T
        return held

    def discard(self, is_rejected: bool) -> None:
        """The verdict on the field has turned, so what has been learned of it is worthless to the next window."""
        self._is_rejected, self._is_spoilt = is_rejected, True
