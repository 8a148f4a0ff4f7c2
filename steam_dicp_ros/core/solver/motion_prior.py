"""The motion prior over the knots of one scan."""

import numpy as np

from steam_dicp_ros.core.numerics.elimination import add_lifted
from steam_dicp_ros.core.numerics.rotations import cross_matrix
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.solver.segment import Factor
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.core.trajectory.interpolation import local_states, prior_error
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE, LEVER, TURN_RATE
from steam_dicp_ros.core.trajectory.motions import NO_MOTIONS
from steam_dicp_ros.core.trajectory.process_noise import FADE_TIME, ProcessNoise

_TILT_FADE_TIME = 0.3  # s, in which the rates of roll and pitch fall to 1/e: a vehicle swings back
_USUAL_CORNERING = 2.0  # m/s^2, about what a road's bends are built for
_SQUARE_LEVERS = np.repeat([1.0, LEVER**2], 3)
_NO_DECAY = np.zeros((3, 3))


class MotionPrior(Factor):
    """Without `prior_safeguards` and `handle_degeneracy`, it is the paper's prior and no more."""

    def __init__(self, noise: ProcessNoise, power: Array, predicted: Curve, swings_back: bool) -> None:
        """`power` is the diagonal of Qc. If the vehicle `swings_back`, its rates of roll and pitch fade."""
        self.unobserved_turns = NO_MOTIONS  # their rates are drawn to zero
        self._to_base, self._power = noise.to_base, power
        # The power that lets the scan's points end up a metre from where the rates at its start lead: 1 / Q(t)[0, 0].
        self._loosening = noise.safeguarded * 3.0 / predicted.timeline.seconds**3
        self._up = predicted.knots.poses[0, 2, :3]
        self._tilt_decay = (swings_back and noise.safeguarded) / _TILT_FADE_TIME

    def loosen(self, step: Array) -> None:
        """Allow for a sudden motion, which ends that `step` from the prediction."""
        self._power = self._power + self._loosening * (self._to_base @ step) ** 2

    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        """While the matches are weighted as `prediction_sigma` wrong, so is the prior, or it would overrule them."""
        timeline, (poses, rates), decay = curve.timeline, curve.knots, _NO_DECAY
        transition, over_time, _ = timeline.interval
        if self.unobserved_turns.size:
            decay = _decay_about(self.unobserved_turns.twists[:, 3:], rates.mean(axis=0))
        _add_with_fading(
            system, poses, rates, transition, over_time, self._to_base, self._power,
            self._loosening * prediction_sigma**2, decay, self._tilt_decay, self._up,
            timeline.seconds / timeline.intervals,
        )  # fmt: skip


def _decay_about(axes: Array, twist: Array) -> Array:
    """The rate (1/s) at which turns about these axes fade. One that pulls hard sideways seldom lasts, or is false."""
    projector = axes.T @ np.linalg.solve(axes @ axes.T, axes)
    sideways = cross_matrix(twist[:3]) @ projector @ twist[3:]
    return projector * ((1.0 + sideways @ sideways / _USUAL_CORNERING**2) / FADE_TIME)


@kernel
def _add_with_fading(
    system: Array, poses: Array, rates: Array, transition: Array, over_time: Array, to_base: Array, power: Array,
    loosening: float, decay: Array, tilt_decay: float, up: Array, step: float,
) -> None:  # fmt: skip
    add_motion_prior(system, poses, rates, transition, _information(over_time, to_base, power, loosening))
    _add_fading(system, rates, decay, tilt_decay, up, to_base, power, step)


@kernel
def add_motion_prior(system: Array, poses: Array, rates: Array, transition: Array, information: Array) -> None:
    """e = gamma(end) - Phi gamma(start) over each interval, with the information Q^-1."""
    size = len(information)
    for knot in range(len(poses) - 1):
        error = prior_error(local_states(poses, rates, knot), transition)
        block = np.zeros((size, size + 1))
        for i in range(size):
            for j in range(size):
                block[i, j] = information[i, j]
                block[i, size] += information[i, j] * error[j, 2 * size]
        add_lifted(system, knot * size, error[:, : 2 * size].copy(), block)


@kernel
def _information(over_time: Array, to_base: Array, power: Array, loosening: float) -> Array:
    """The Kronecker product of `over_time` and Qc^-1, in the sensor's frame. Qc is diagonal in the base's."""
    information = np.empty((6 * len(over_time), 6 * len(over_time)))
    for i in range(6):
        for j in range(6):
            inverse = 0.0
            for k in range(6):
                inverse += to_base[k, i] * to_base[k, j] / (power[k] + loosening / _SQUARE_LEVERS[k])
            for a in range(len(over_time)):
                for b in range(len(over_time)):
                    information[6 * a + i, 6 * b + j] = over_time[a, b] * inverse
    return information


@kernel
def _add_fading(
    system: Array, rates: Array, decay: Array, tilt_decay: float, up: Array, to_base: Array, power: Array, step: float
) -> None:
    """e = D x angular rate, with the information Qc^-1 step, at each knot but the first.

    A filter with this measurement forgets a rate at D (1/s), as an Ornstein-Uhlenbeck prior would. D is `decay`, and
    `tilt_decay` more across `up`.
    """
    in_base, information = np.zeros((6, 3)), np.zeros((3, 3))
    for k in range(6):
        for i in range(3):
            for j in range(3):
                in_base[k, j] += to_base[k, 3 + i] * (decay[i, j] + tilt_decay * ((i == j) - up[i] * up[j]))
        for i in range(3):
            for j in range(3):
                information[i, j] += in_base[k, i] * in_base[k, j] / power[k]
    for knot in range(1, len(rates)):
        first = knot * KNOT_SIZE + TURN_RATE
        for i in range(3):
            for j in range(3):
                system[first + i, first + j] += step * information[i, j]
                system[first + i, len(system)] += step * information[i, j] * rates[knot, 3 + j]
