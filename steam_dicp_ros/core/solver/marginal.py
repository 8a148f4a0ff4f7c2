"""What eliminated states leave behind: a Gaussian over one knot and the biases."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.elimination import back_substitute, eliminate
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE, Knots
from steam_dicp_ros.core.trajectory.motions import NO_MOTIONS, Motions

_GAUGE_DEVIATION = 0.005  # m: about how well a scan is placed where planes do constrain it
_NEGLIGIBLE = 1e-12  # of a variance: what rounding leaves of it


class Transition(NamedTuple):
    """What changes in the marginal from one scan to the next."""

    wander: Array  # the covariance that the last unknowns gain: the bias, and perhaps the knot before it
    # Along motions that no plane constrains, the map is laid where the estimate is. So the pose is certain relative
    # to the map, whatever the rates were. Otherwise its variance would grow until the least stray match made it jump.
    gauge: Motions = NO_MOTIONS


class Marginal(NamedTuple):
    system: Array  # normal equations for a step from the last of `knots`, and from `bias`
    knots: Knots
    bias: Array

    def after(self, transition: Transition) -> "Marginal":
        """With the same mean, and the covariance changed."""
        wander, gauge = transition
        if len(wander) == 0 and gauge.size == 0:
            return self
        system = self.system.copy()
        if not _change_covariance(system, wander, *gauge):
            raise np.linalg.LinAlgError("the marginal is not positive definite")
        return Marginal(system, self.knots, self.bias)

    def bias_system(self, part: slice) -> Array:
        """The equations of some of the bias states alone."""
        size = len(self.system)
        kept = np.arange(KNOT_SIZE, size)[part]
        order = np.concatenate([np.delete(np.arange(size), kept), kept])
        upper = np.triu(self.system[:, :size])
        system = np.column_stack([(upper + np.triu(upper, 1).T)[np.ix_(order, order)], self.system[order, size]])
        system, others = np.ascontiguousarray(system), size - len(kept)
        eliminate(system, others)
        return system[others:, others:].copy()


@kernel
def _change_covariance(system: Array, wander: Array, twists: Array, duals: Array) -> bool:
    """In place. The twists and duals are those of the gauge. False if the system is not positive definite."""
    size, first = len(system), len(system) - len(wander)
    left, direction = wander.copy(), np.zeros(size)
    for k in range(len(wander)):  # Cholesky's method splits it into independent directions
        if left[k, k] > _NEGLIGIBLE * wander[k, k]:
            for i in range(size):
                direction[i] = left[k, i - first] / left[k, k] if i >= first + k else 0.0
            _add_variance(system, direction, left[k, k])
            for i in range(k + 1, len(wander)):
                for j in range(i, len(wander) if left[k, i] != 0.0 else 0):
                    left[i, j] -= direction[first + i] * left[k, j]
    if len(twists) == 0:
        return True
    solved = system.copy()
    positive, mean = eliminate(solved, size), back_substitute(solved, np.empty(0))
    for m in range(len(twists)):  # forget each motion, and then measure it anew at the mean
        for i in range(size):
            direction[i] = twists[m, i] if i < 6 else 0.0
        _add_variance(system, direction, np.inf)
    for m in range(len(twists)):
        for i in range(6):
            for j in range(6):
                information = duals[m, i] * duals[m, j] / _GAUGE_DEVIATION**2
                system[i, j] += information
                system[i, size] -= information * mean[j]
    return positive


@kernel
def _add_variance(system: Array, direction: Array, variance: float) -> None:
    """Along one direction, by the formula of Sherman and Morrison. It needs no inverse."""
    size, total = len(system), 1.0 / variance
    column = np.zeros(size + 1)
    for k in range(size):
        for j in range(size + 1 if direction[k] != 0.0 else 0):
            column[j] += direction[k] * (system[j, k] if j < k else system[k, j])
    for k in range(size):
        total += direction[k] * column[k]
    for i in range(size):
        factor = column[i] / total
        for j in range(np.uint64(i), np.uint64(size + 1)):
            system[i, j] -= factor * column[j]
