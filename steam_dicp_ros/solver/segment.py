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
        count = len(self.knots.poses) * self.knots.knot_size
        system = np.zeros((count + len(bias), count + len(bias) + 1))
        for factor in self.factors:
            own_bias = bias[factor.bias_slice]
            if len(own_bias):
                own = np.zeros((count + len(own_bias), count + len(own_bias) + 1))
                factor.add_to(own, self.curve, own_bias, prediction_sigma)
                add_bordered(system, own, count, factor.bias_slice.start)
            else:
                factor.add_to(system, self.curve, own_bias, prediction_sigma)
        return system
