"""The prior that ties a new window to the odometry frame."""

import numpy as np

from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.solver.segment import Factor
from steam_dicp_ros.core.trajectory.curve import Curve


class Anchor(Factor):
    """e = log(pose^-1 T), for the pose T at the end of the window's first scan."""

    def __init__(self, pose: Array, deviations: Array) -> None:
        self.pose, self.deviations = pose, deviations  # m, then rad, in the sensor's frame

    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        knots = curve.knots
        rows = (len(knots.poses) - 1) * knots.knot_size + np.arange(6)
        system[rows, rows] += self.deviations**-2.0
        system[rows, -1] += self.deviations**-2.0 * between(self.pose, knots.poses[-1])
