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
_LEAST, _MOST = 0.2, 300.0  # times the configured power: from a car that glides to a robot that shakes
# In the same terms, the power until some motion has been seen: the vehicle may shake. It counts as one scan.
_AT_START, _START_SECONDS = np.repeat([1.0, 15.0], 3), 0.1
_GENTLE_TURN = np.repeat([0.4, 0.08], 3)  # rad/s: beyond these, the power grows with the square of the turn rate
ANY = np.zeros(6)  # a least power that is no limit


class ProcessNoise:
    """Qc is diagonal in the base frame."""

    def __init__(self, config: Config, mount: Array) -> None:
        self._configured = np.array(config.qc, float)
        self._factors, self._seconds = _AT_START.copy() if config.adaptive_qc else np.ones(6), _START_SECONDS
        self.to_base, self._adaptive = adjoint(mount), config.adaptive_qc
        self.safeguarded = (
            config.adaptive_qc if config.prior_safeguards == "auto" else config.prior_safeguards == "always"
        )

    def power(self, least: Array = ANY, turn_rate: float = 0.0) -> Array:
        """The diagonal of Qc at that turn rate (rad/s). With safeguards, it is at `least` that many times `qc`."""
        return _power(self._configured, self._factors, turn_rate * self._adaptive, least if self.safeguarded else ANY)

    def observe(self, knots: Knots, seconds: float) -> None:
        """Learn from the smoothed knots of one scan: Qc is the mean square change of the twist, per second.

        Only the change over the whole scan counts. Parts of a scan may see little, so the twist wobbles within it, and
        the more the looser the prior is.
        """
        if self._adaptive:
            self._seconds = min(self._seconds + seconds, max(_MEMORY, seconds))
            _follow(self._factors, self._configured, self.to_base, knots.rates, seconds, self._seconds)


@kernel
def _power(configured: Array, factors: Array, turn_rate: float, least: Array) -> Array:
    power = np.empty(6)
    for i in range(6):  # what swings fast will soon swing otherwise, though that is yet to be seen
        expected = max(factors[i], (turn_rate / _GENTLE_TURN[i]) ** 2, _LEAST)
        power[i] = configured[i] * max(min(expected, _MOST), least[i])
    return power


@kernel
def _follow(factors: Array, configured: Array, to_base: Array, rates: Array, seconds: float, memory: float) -> None:
    """Add a scan to the running means."""
    for i in range(6):
        change = 0.0
        for j in range(6):
            change += to_base[i, j] * (rates[-1, j] - rates[0, j])
        factors[i] += (_UNSEEN_FACTOR * change**2 / configured[i] - seconds * factors[i]) / memory
