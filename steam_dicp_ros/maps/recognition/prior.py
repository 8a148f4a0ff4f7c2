"""What is expected of a view's pose before it is compared with the map."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array

# The log of the odds against a pose that lies outside an expectation. They are finite, so evidence can refute it.
FAR = 12.0
_ROUGHNESS = np.diag(np.repeat([0.5, 0.02], 3) ** 2)  # m^2, rad^2: of a pose that no planes have refined


class Expectation(NamedTuple):
    pose: Array  # T_map_view
    covariance: Array  # of a step from it: position, then rotation, in the view's frame
    among: range | None = None  # the submaps that it holds against, if not all

    def surprise(self, pose: Array) -> float:
        """Of a rough pose, in squared deviations."""
        step = between(self.pose, pose)
        return float(step @ np.linalg.solve(self.covariance + _ROUGHNESS, step))

    def log_prior(self, pose: Array) -> float:
        return max(-0.5 * self.surprise(pose), -FAR)
