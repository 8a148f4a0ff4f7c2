"""The arithmetic of the window, a kernel for each step, since a call from Python costs more than any part of them.

A scan's unknowns are its knots, then the biases. A marginal's are one knot, then the biases.
"""

import numpy as np

from steam_dicp_ros.core.numerics.elimination import add_marginal, back_substitute, eliminate
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE, reach_of, step_between, stepped


@kernel
def _offset(poses: Array, rates: Array, bias: Array, old_poses: Array, old_rates: Array, old_bias: Array) -> Array:
    """The step to the first of the knots and `bias`, from the last of the old knots and the old bias."""
    step = step_between(poses[:1], rates[:1], old_poses[-1:], old_rates[-1:])
    offset = np.empty(len(step) + len(bias))
    for i in range(len(offset)):
        offset[i] = step[i] if i < len(step) else bias[i - len(step)] - old_bias[i - len(step)]
    return offset


@kernel
def pass_on(
    system: Array,
    poses: Array,
    rates: Array,
    bias: Array,
    prior: Array,
    old_poses: Array,
    old_rates: Array,
    old_bias: Array,
) -> Array:
    """Add `prior` to a scan's equations and eliminate all knots but the last. The marginal is empty on failure."""
    add_marginal(system, prior, _offset(poses, rates, bias, old_poses, old_rates, old_bias), KNOT_SIZE)
    count = (len(poses) - 1) * KNOT_SIZE
    rest = len(system) - count if eliminate(system, count) else 0
    marginal = np.empty((rest, rest + 1))
    for i in range(rest):
        for j in range(rest + 1):
            marginal[i, j] = system[count + i, count + j]
    return marginal


@kernel
def solve(
    system: Array, solved: Array, poses: Array, rates: Array, bias: Array, lever: float
) -> tuple[Array, Array, Array, float]:
    """The new knots and bias of the newest scan, and how far it moves (m), which is not finite on failure.

    `solved` is a copy of its marginal, and is eliminated.
    """
    positive = eliminate(solved, len(solved))
    step, new_bias = back_substitute(system, back_substitute(solved, bias[:0])), bias.copy()
    for i in range(len(bias)):
        new_bias[i] += step[len(step) - len(bias) + i]
    for i in range(len(step)):
        positive &= abs(step[i]) < np.inf
    new_poses, new_rates = stepped(poses, rates, step)
    return new_poses, new_rates, new_bias, reach_of(step, len(poses), KNOT_SIZE, lever) if positive else np.inf


@kernel
def carry_back(
    system: Array, poses: Array, rates: Array, bias: Array, next_poses: Array, next_rates: Array, next_bias: Array,
    lever: float,
) -> tuple[Array, Array, float]:  # fmt: skip
    """An eliminated scan's knots, given those of the next, and how far they lie from where it was linearised (m)."""
    step = back_substitute(system, _offset(next_poses, next_rates, next_bias, poses, rates, bias))
    new_poses, new_rates = stepped(poses, rates, step)
    return new_poses, new_rates, reach_of(step, len(poses), KNOT_SIZE, lever)
