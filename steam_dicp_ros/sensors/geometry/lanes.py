"""The planes that may be the fronts and backs of vehicles in the lanes around."""

import numpy as np

from steam_dicp_ros.core.numerics.rotations import cross_matrix
from steam_dicp_ros.core.runtime.arrays import Array

_HALF_WIDTH, _ABOVE_LIDAR = 6.0, 3.0  # m: the next lane to either side, and the top of a truck
_FACING = 0.2  # of a normal lies along the lanes. A vehicle's sides slide in themselves, and do no harm


class Lanes:
    def __init__(self, points: Array, ahead: Array, up: Array) -> None:
        """The points (3, N) and the two directions are in the lidar's frame."""
        left, self._ahead = cross_matrix(up) @ ahead, ahead
        self._is_inside = (np.abs(left @ points) < _HALF_WIDTH) & (up @ points < _ABOVE_LIDAR)

    def may_be_traffic(self, normals: Array, pose: Array) -> Array:
        """A flag for each point. The `normals` are in the frame that the lidar's `pose` is in."""
        return self._is_inside & (np.abs(pose[:3, :3] @ self._ahead @ normals) > _FACING)
