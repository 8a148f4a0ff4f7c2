"""What eliminated states leave behind: a Gaussian over one knot and the Doppler bias."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.estimation.elimination import add_marginal, eliminate
from steam_dicp_ros.estimation.knots import Knots


class Marginal(NamedTuple):
    system: Array  # normal equations for a step from `knot` and `bias`
    knot: Knots
    bias: Array

    def add_to(self, system: Array, knots: Knots, bias: Array) -> None:
        """Add it to the equations of a scan that starts at this knot, and is linearised at `knots` and `bias`."""
        offset = np.concatenate([knots.first().minus(self.knot), bias - self.bias])
        add_marginal(system, self.system, offset, self.knot.knot_size)

    def with_wandered_bias(self, variances: Array) -> "Marginal":
        """After a random walk of the bias: b_old = b_new - w, with the noise w eliminated."""
        count, size, first = len(variances), len(self.system), self.knot.knot_size
        upper = np.triu(self.system[:, :size])
        full = np.column_stack([upper + np.triu(upper, 1).T, self.system[:, size]])
        joint = np.zeros((count + size, count + size + 1))
        joint[:count, :count] = full[first:, first:size] + np.diag(1.0 / variances)
        joint[:count, count:], joint[count:, count:] = -full[first:], full
        eliminate(joint, count)
        return self._replace(system=joint[count:, count:].copy())

    def bias_system(self) -> Array:
        """The equations of the bias alone."""
        system, size = self.system.copy(), self.knot.knot_size
        eliminate(system, size)
        return system[size:, size:]
