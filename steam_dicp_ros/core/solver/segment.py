"""One scan's part of the window: its knots, the factors on them, and their normal equations."""

from abc import ABC, abstractmethod

import numpy as np

from steam_dicp_ros.core.numerics.elimination import add_bordered
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE, LEVER, Knots

NO_BIAS = slice(0, 0)


class Factor(ABC):
    """A cost on the trajectory of one scan, and perhaps on a sensor's bias."""

    bias_slice: slice | Array = NO_BIAS  # the window's bias states that it depends on; or their indices, rising

    @abstractmethod
    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        """Add [J'WJ | J'We], linearised at `curve` and `bias`, to the upper triangle of `system`.

        The unknowns start with the curve's knots. A factor with a bias gets a system of zeros, whose last unknowns are
        that bias. The points of the scan may still be `prediction_sigma` metres off: a robust cost must allow for it.
        """


class Segment:
    def __init__(self, curve: Curve, factors: list[Factor], lever: float = LEVER) -> None:
        """Its turns are measured by how far they move a point at the range `lever`."""
        self.curve, self.factors, self.lever = curve, factors, lever

    @property
    def knots(self) -> Knots:
        return self.curve.knots

    @knots.setter
    def knots(self, knots: Knots) -> None:
        self.curve = Curve(self.curve.timeline, knots)

    def linearize(self, bias: Array, prediction_sigma: float = 0.0) -> Array:
        """Normal equations over the knots, then all the window's bias states."""
        curve = self.curve
        size = len(curve.knots.poses) * KNOT_SIZE + len(bias)
        system = np.zeros((size, size + 1))
        for factor in self.factors:
            own_bias = bias[factor.bias_slice]
            if len(own_bias) == 0 or (len(own_bias) == len(bias) and factor is self.factors[0]):
                factor.add_to(system, curve, own_bias, prediction_sigma)
            else:
                count = size - len(bias)
                own = np.zeros((count + len(own_bias), count + len(own_bias) + 1))
                factor.add_to(own, curve, own_bias, prediction_sigma)
                add_bordered(system, own, count, np.arange(len(bias))[factor.bias_slice])
        return system
