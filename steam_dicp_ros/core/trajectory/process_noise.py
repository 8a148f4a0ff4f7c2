"""The power of the motion prior's noise, Qc, which can follow how roughly the vehicle really moves."""

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import adjoint
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.knots import Knots

FADE_TIME = 4.0  # s, in which a turn rate that nothing observes falls to 1/e: about the time of a bend
_MEMORY = 2.0  # s: long enough to average, short enough to follow a change of road
_UNSEEN_FACTOR = 2.5  # the smoothed trajectory shows only part of the noise that drove it
_LEAST, _MOST = 0.2, 300.0  # times the configured power: from a car that glides to a robot that shakes
# In the same terms, the power until some motion has been seen: the vehicle may shake. It counts as one scan.
_AT_START, _START_SECONDS = np.repeat([1.0, 15.0], 3), 0.1
_GENTLE_TURN = np.repeat([0.4, 0.08], 3)  # rad/s: beyond these, the power grows with the square of the turn rate


class ProcessNoise:
    """Qc is diagonal in the base frame."""

    def __init__(self, config: Config, mount: Array) -> None:
        self._configured = np.array(config.qc)
        self._power, self._seconds = _AT_START * self._configured, _START_SECONDS
        self._factors = _AT_START
        self.to_base, self._adaptive = adjoint(mount), config.adaptive_qc
        self.safeguarded = (
            config.adaptive_qc if config.prior_safeguards == "auto" else config.prior_safeguards == "always"
        )

    def power(self, least: Array | float = 0.0, turn_rate: float = 0.0) -> Array:
        """The diagonal of Qc at that turn rate (rad/s). With safeguards, it is at `least` that many times `qc`."""
        factors = self._factors if self._adaptive else 1.0
        if self._adaptive and turn_rate:  # what swings fast will soon swing otherwise, though that is yet to be seen
            factors = np.maximum(factors, np.minimum((turn_rate / _GENTLE_TURN) ** 2, _MOST))
        return self._configured * (np.maximum(factors, least) if self.safeguarded else factors)

    def observe(self, knots: Knots, seconds: float) -> None:
        """Learn from the smoothed knots of one scan: Qc is the mean square change of the twist, per second.

        Only the change over the whole scan counts. Parts of a scan may see little, so the twist wobbles within it, and
        the more the looser the prior is.
        """
        change = self.to_base @ (knots.rates[-1] - knots.rates[0])
        self._seconds = min(self._seconds + seconds, max(_MEMORY, seconds))
        self._power += (_UNSEEN_FACTOR * change**2 - seconds * self._power) / self._seconds
        self._factors = np.minimum(np.maximum(self._power / self._configured, _LEAST), _MOST)
