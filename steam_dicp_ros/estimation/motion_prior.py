"""The motion prior over the knots of one scan."""

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.estimation import factors
from steam_dicp_ros.estimation.constraints import Motions
from steam_dicp_ros.estimation.knots import LEVER, Knots
from steam_dicp_ros.estimation.motion_model import MotionModel, uniform_interval
from steam_dicp_ros.estimation.process_noise import ProcessNoise
from steam_dicp_ros.geometry.se3 import matmul
from steam_dicp_ros.jit import kernel

FADE_TIME = 4.0  # s, in which a turn rate that nothing observes falls to 1/e
_TILT_FADE_TIME = 0.3  # s, the same for the rates of roll and pitch, which swing back
_SQUARE_LEVERS = np.repeat([1.0, LEVER**2], 3)


@kernel
def _qc_inverse(to_base: Array, power: Array) -> Array:
    """In the sensor's frame, for a Qc that is diagonal in the base frame."""
    inverse = np.zeros((6, 6))
    for k in range(6):
        for i in range(6):
            for j in range(6):
                inverse[i, j] += to_base[k, i] * to_base[k, j] / power[k]
    return inverse


@kernel
def _information(over_time: Array, to_base: Array, power: Array) -> Array:
    """The Kronecker product of `over_time` and Qc^-1."""
    inverse, information = _qc_inverse(to_base, power), np.empty((6 * len(over_time), 6 * len(over_time)))
    for i in range(len(information)):
        for j in range(len(information)):
            information[i, j] = over_time[i // 6, j // 6] * inverse[i % 6, j % 6]
    return information


@kernel
def _add_fading(system: Array, rates: Array, decay: Array, qc_inverse: Array, step: float) -> None:
    """e = decay x angular rate, with the information Qc^-1 step, at each knot but the first.

    A filter with this measurement forgets a rate at `decay` (1/s), as an Ornstein-Uhlenbeck prior would.
    """
    information = matmul(decay.T.copy(), matmul(qc_inverse[3:, 3:].copy(), decay))
    for knot in range(1, len(rates)):
        first = knot * (6 + rates.shape[1]) + 9
        for i in range(3):
            for j in range(3):
                system[first + i, first + j] += step * information[i, j]
                system[first + i, len(system)] += step * information[i, j] * rates[knot, 3 + j]


class MotionPrior:
    """With `adaptive_qc` off, it is the paper's prior and no more."""

    def __init__(
        self,
        model: MotionModel,
        noise: ProcessNoise,
        power: Array,
        knots: Knots,
        seconds: float,
        spans: int,
    ) -> None:
        """For predicted `knots` over `seconds`, with `spans` between the nodes of each interval."""
        intervals = len(knots.poses) - 1
        self.model, self.interval = model, uniform_interval(model, seconds / intervals, spans)
        self._to_base, self._step = noise.to_base, seconds / intervals
        self._power = power
        # The power that lets the scan's points end up a metre from where the rates at its start lead.
        per_square_metre = 3.0 / seconds**3 if model.order == 2 else 20.0 / seconds**5
        self._loosening = noise.adaptive * per_square_metre / _SQUARE_LEVERS
        up = knots.poses[0, 2, :3]
        self._tilt_decay = (np.eye(3) - np.outer(up, up)) * (noise.adaptive * _TILT_FADE_TIME ** (1 - model.order))

    def loosen(self, shift: float, turn: float) -> None:
        """Allow for a sudden motion: a `shift` (m) in any way, and a `turn` (rad) about the base's z."""
        self._power = self._power + self._loosening * (shift**2 + (LEVER * turn) ** 2 * np.eye(6)[5])

    def add_to(self, system: Array, knots: Knots, slack: float, unobserved_turns: Motions) -> None:
        """While the matches are weighted as `slack` metres wrong, the prior is as well, or it would overrule them."""
        power = self._power + self._loosening * slack**2 if slack else self._power
        information = _information(self.interval.information, self._to_base, power)
        factors.add_motion_prior(system, *knots, self.interval.transition, information)
        decay = self._tilt_decay
        if unobserved_turns.size:
            axes = unobserved_turns.twists[:, 3:]
            decay = decay + axes.T @ np.linalg.solve(axes @ axes.T, axes) * FADE_TIME ** (1 - self.model.order)
        _add_fading(system, knots.rates, decay, _qc_inverse(self._to_base, self._power), self._step)
