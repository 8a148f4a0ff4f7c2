"""All that the solver knows of a factor."""

from abc import ABC, abstractmethod

from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.trajectory.curve import Curve

NO_BIAS = slice(0, 0)


class Factor(ABC):
    """A cost on the trajectory of one scan, and perhaps on a sensor's bias."""

    bias_slice = NO_BIAS  # the window's bias states that it depends on
    measures_velocity = measures_turn_rate = False  # along and about all three axes

    @abstractmethod
    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        """Add [J'WJ | J'We], linearised at `curve` and `bias`, to the upper triangle of `system`.

        The unknowns start with the curve's knots. A factor with a bias gets a system of zeros, whose last unknowns are
        that bias. The points of the scan may still be `prediction_sigma` metres off: a robust cost must allow for it.
        """
