"""What eliminated states leave behind: a Gaussian over one knot and the biases."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.numerics.elimination import add_marginal, back_substitute, eliminate, leading_covariance
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.trajectory.knots import Knots
from steam_dicp_ros.trajectory.motions import NO_MOTIONS, Motions

_GAUGE_DEVIATION = 0.005  # m: about how well a scan is placed where planes do constrain it


class Handover(NamedTuple):
    """What changes in the marginal from one scan to the next."""

    bias_wander: Array  # the covariance that the bias gains
    # Along motions that no plane constrains, the map is laid where the estimate is. So the pose is certain relative
    # to the map, whatever the rates were. Otherwise its variance would grow until the least stray match made it jump.
    gauge: Motions = NO_MOTIONS


class Marginal(NamedTuple):
    system: Array  # normal equations for a step from `knot` and `bias`
    knot: Knots
    bias: Array

    def add_to(self, system: Array, knots: Knots, bias: Array) -> None:
        """Add it to the equations of a scan that starts at this knot, and is linearised at `knots` and `bias`."""
        offset = np.concatenate([knots.first().minus(self.knot), bias - self.bias])
        add_marginal(system, self.system, offset, self.knot.knot_size)

    def after(self, handover: Handover) -> "Marginal":
        """With the same mean, and the covariance changed."""
        wander, gauge = handover
        if len(wander) == 0 and gauge.size == 0:
            return self
        size, system = len(self.system), self.system.copy()
        covariance, mean = _inverse(system), back_substitute(system, np.empty(0))
        covariance[size - len(wander) :, size - len(wander) :] += wander
        if gauge.size:
            rest = np.eye(size)
            rest[:6, :6] -= gauge.projector()
            covariance = rest @ covariance @ rest.T
            covariance[:6, :6] += _GAUGE_DEVIATION**2 * gauge.twists.T @ gauge.twists
        system[:, :size] = covariance
        system[:, :size] = information = _inverse(system)
        system[:, size] = -information @ mean
        return self._replace(system=system)

    def bias_system(self, part: slice) -> Array:
        """The equations of some of the bias states alone."""
        size = len(self.system)
        kept = np.arange(self.knot.knot_size, size)[part]
        order = np.concatenate([np.delete(np.arange(size), kept), kept])
        upper = np.triu(self.system[:, :size])
        system = np.column_stack([(upper + np.triu(upper, 1).T)[np.ix_(order, order)], self.system[order, size]])
        system, others = np.ascontiguousarray(system), size - len(kept)
        eliminate(system, others)
        return system[others:, others:].copy()

    def bias_covariance(self, part: slice) -> Array:
        return _inverse(self.bias_system(part))


def _inverse(system: Array) -> Array:
    """H^-1 of [H | g], which is eliminated in place."""
    if not eliminate(system, len(system)):
        raise np.linalg.LinAlgError("the marginal is not positive definite")
    return leading_covariance(system, len(system))
