"""The power of the motion prior's noise, Qc, which can follow how roughly the vehicle really moves."""

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import adjoint
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.knots import Knots

FADE_TIME = 4.0  # s, in which a turn rate that nothing observes falls to 1/e: about the time of a bend
_MEMORY = 2.0  # s: long enough to average, short enough to follow a change of road
_UNSEEN_FACTOR = 2.5  # the smoothed trajectory shows only part of the noise that drove it
_WOBBLE_GAIN = 0.2  # the weight of each scan in the running mean of the wobble
_LEAST, _MOST = 0.2, 300.0  # times the configured power: from a car that glides to a robot that shakes
# In the same terms, the power until some motion has been seen: the vehicle may shake. It counts as one scan.
_AT_START, _START_SECONDS = np.repeat([1.0, 15.0], 3), 0.1
# The least power for scans that lack something. Unless the velocity is measured, a change of speed is seen late,
# and a stiff prior would lose it. Without point times, distortion sets the points against that measure by centimetres.
_WITHOUT_VELOCITY = np.repeat([20.0, _LEAST], 3)
# rad/s: up to these turn rates the configured power serves, and beyond them it grows with the square.
_GENTLE_TURN = np.repeat([0.4, 0.08], 3)
_WITHOUT_TIMES = np.repeat([3000.0, 1.0], 3)


class ProcessNoise:
    """Qc is diagonal in the base frame."""

    def __init__(self, config: Config, mount: Array) -> None:
        self._configured = np.array(config.qc if config.motion_prior == "wnoa" else config.qc_jerk)
        self._power, self._seconds = _AT_START * self._configured, _START_SECONDS
        self._learned, self._wobble = self._power.copy(), np.zeros((0, 6))
        self.to_base, self._adaptive = adjoint(mount), config.adaptive_qc
        self.safeguarded = (
            config.adaptive_qc if config.prior_safeguards == "auto" else config.prior_safeguards == "always"
        )

    def power(self, velocity: bool, times: bool, turn_rate: float = 0.0) -> Array:
        """The diagonal of Qc for a scan with or without a measured velocity and point times, at that rate (rad/s)."""
        power = self._learned if self._adaptive else self._configured
        if self._adaptive:  # what swings fast will soon swing otherwise, which is known before it has been seen
            power = np.maximum(power, self._configured * np.minimum((turn_rate / _GENTLE_TURN) ** 2, _MOST))
        if self.safeguarded and not (velocity and times):
            power = np.maximum(power, (_WITHOUT_TIMES if velocity else _WITHOUT_VELOCITY) * self._configured)
        return power

    def observe(self, knots: Knots, seconds: float) -> None:
        """Learn from the smoothed knots of one scan: Qc is the mean square change of the highest rate, per second."""
        if len(self._wobble) != len(knots.rates) - 1:
            self._wobble = np.zeros((len(knots.rates) - 1, 6))
        self._seconds = min(self._seconds + seconds, max(_MEMORY, seconds))
        self._learned = _learn(
            self._power, self._wobble, knots.rates, self.to_base, seconds, self._seconds, self._configured
        )


@kernel
def _learn(
    power: Array, wobble: Array, rates: Array, to_base: Array, seconds: float, memory: float, configured: Array
) -> Array:
    """Update the running means `power` and `wobble`, and give the power within its limits."""
    limited, changes, highest = np.empty(6), np.empty(len(wobble)), rates.shape[1] - 6
    for axis in range(6):
        mean = seen = 0.0
        for k in range(len(wobble)):
            changes[k] = 0.0
            for j in range(6):
                changes[k] += to_base[axis, j] * (rates[k + 1, highest + j] - rates[k, highest + j])
            mean += changes[k] / len(wobble)
        # A wobble that repeats with every scan is no motion: the map has taken on an error of the scan pattern.
        # Learning it as noise would loosen the prior, and let it grow.
        for k in range(len(wobble)):
            seen += _UNSEEN_FACTOR * (changes[k] - wobble[k, axis]) ** 2 / seconds
            wobble[k, axis] += _WOBBLE_GAIN * (changes[k] - mean - wobble[k, axis])
        power[axis] += seconds / memory * (seen - power[axis])
        limited[axis] = max(min(power[axis], _MOST * configured[axis]), _LEAST * configured[axis])
    return limited
