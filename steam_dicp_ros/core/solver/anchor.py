"""The prior that ties a new window to the odometry frame."""

import numpy as np

from steam_dicp_ros.core.numerics.elimination import add_lifted
from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.solver.segment import Factor
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE


class Anchor(Factor):
    """e = log(pose^-1 T), for the pose T at one node of the window's first segment."""

    def __init__(self, pose: Array, deviations: Array, node: tuple[int, int]) -> None:
        self.pose, self.deviations, self.node = pose, deviations, node  # m, then rad, in the sensor's frame

    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        nodes, weights = curve.nodes, self.deviations**-2.0
        block = np.column_stack([np.diag(weights), weights * between(self.pose, nodes.poses[self.node])])
        add_lifted(system, self.node[0] * KNOT_SIZE, nodes.pose_jacobians[self.node], block)
