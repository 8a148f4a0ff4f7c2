"""What eliminated states leave behind: a Gaussian over one knot and the biases."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.elimination import back_substitute, eliminate, leading_covariance
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE, Knots
from steam_dicp_ros.core.trajectory.motions import NO_MOTIONS, Motions

_GAUGE_DEVIATION = 0.005  # m: about how well a scan is placed where planes do constrain it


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
    positive = eliminate(system, size)
    covariance, mean = leading_covariance(system, size), back_substitute(system, np.empty(0))
    for i in range(len(wander)):
        for j in range(len(wander)):
            covariance[first + i, first + j] += wander[i, j]
    for m in range(len(twists)):  # take each motion out of the rows, then out of the columns
        for j in range(size):
            along = 0.0
            for i in range(6):
                along += duals[m, i] * covariance[i, j]
            for i in range(6):
                covariance[i, j] -= twists[m, i] * along
        for j in range(size):
            along = 0.0
            for i in range(6):
                along += duals[m, i] * covariance[j, i]
            for i in range(6):
                covariance[j, i] -= twists[m, i] * along
    for i in range(size):
        for j in range(size):
            system[i, j] = covariance[i, j]
            for m in range(len(twists) if max(i, j) < 6 else 0):
                system[i, j] += _GAUGE_DEVIATION**2 * twists[m, i] * twists[m, j]
    positive &= eliminate(system, size)
    information = leading_covariance(system, size)
    for i in range(size):
        system[i, size] = 0.0
        for j in range(size):
            system[i, j] = information[i, j]
            system[i, size] -= information[i, j] * mean[j]
    return positive
