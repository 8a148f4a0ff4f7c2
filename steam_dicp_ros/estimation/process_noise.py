"""The power of the motion prior's noise, Qc, which can follow how roughly the vehicle really moves."""

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.estimation.knots import Knots
from steam_dicp_ros.geometry.se3 import adjoint

_MEMORY = 2.0  # s
_UNSEEN_FACTOR = 2.0  # the smoothed trajectory shows only part of the noise that drove it
_LEAST, _MOST = 0.2, 300.0  # times the configured power
# The least power, in the same terms, for scans that lack something. Without Doppler a change of speed is seen
# late, and a stiff prior would lose it. Without point times, distortion and stamp jitter set geometry against
# Doppler by centimetres.
_WITHOUT_DOPPLER = np.array([20.0] * 3 + [_LEAST] * 3)
_WITHOUT_TIMES = np.array([3000.0] * 3 + [1.0] * 3)


class ProcessNoise:
    """Qc is diagonal in the base frame. It is carried to the sensor's frame, where the window works."""

    def __init__(self, config: Config, mount: Array) -> None:
        self._configured = np.array(config.qc if config.motion_prior == "wnoa" else config.qc_jerk)
        self._power, self._to_base, self._adaptive = self._configured, adjoint(mount), config.adaptive_qc

    def inverse(self, doppler: bool, times: bool) -> Array:
        """Qc^-1 for a scan with or without Doppler and point times."""
        power = self._configured
        if self._adaptive:
            least = _WITHOUT_DOPPLER if not doppler else _LEAST if times else _WITHOUT_TIMES
            power = np.maximum(np.minimum(self._power, _MOST * power), least * power)
        return self._to_base.T @ (self._to_base / power[:, None])

    def observe(self, knots: Knots, seconds: float) -> None:
        """Learn from the smoothed knots of one scan: Qc is the mean square change of the highest rate, per second."""
        if self._adaptive:
            changes = (knots.rates[1:, -6:] - knots.rates[:-1, -6:]) @ self._to_base.T
            seen = _UNSEEN_FACTOR * (changes**2).sum(axis=0) / seconds
            self._power = self._power + min(seconds / _MEMORY, 1.0) * (seen - self._power)
