"""One scan's part of the window: its knots, the factors on them, and their normal equations."""

import numpy as np

from steam_dicp_ros.numerics.elimination import add_bordered
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.solver.factor import Factor
from steam_dicp_ros.trajectory.curve import Curve
from steam_dicp_ros.trajectory.knots import Knots


class Segment:
    def __init__(self, curve: Curve, factors: list[Factor]) -> None:
        self.curve, self.factors = curve, factors

    @property
    def knots(self) -> Knots:
        return self.curve.knots

    @knots.setter
    def knots(self, knots: Knots) -> None:
        self.curve = Curve(self.curve.timeline, knots)

    def linearize(self, bias: Array, prediction_sigma: float = 0.0) -> Array:
        """Normal equations over the knots, then all the window's bias states."""
        curve = self.curve
        size = len(curve.knots.poses) * curve.knots.knot_size + len(bias)
        system = np.zeros((size, size + 1))
        for factor in self.factors:
            own_bias = bias[factor.bias_slice]
            if len(own_bias) == 0 or (len(own_bias) == len(bias) and factor is self.factors[0]):
                factor.add_to(system, curve, own_bias, prediction_sigma)
            else:
                count = size - len(bias)
                own = np.zeros((count + len(own_bias), count + len(own_bias) + 1))
                factor.add_to(own, curve, own_bias, prediction_sigma)
                add_bordered(system, own, count, factor.bias_slice.start)
        return system
