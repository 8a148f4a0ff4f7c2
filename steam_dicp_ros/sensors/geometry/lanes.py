"""The planes that may be the fronts and backs of vehicles in the lanes around."""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array

_HALF_WIDTH, _ABOVE_LIDAR = 6.0, 3.0  # m: the next lane to either side, and the top of a truck
_FACING = 0.2  # of a normal lies along the lanes. A vehicle's sides slide in themselves, and do no harm


def may_be_traffic(points: Array, normals: Array, ahead: Array, up: Array) -> Array:
    """A flag for each of the points (3, N), whose `normals` are in the same frame."""
    is_in_lanes = (np.abs(np.cross(up, ahead) @ points) < _HALF_WIDTH) & (up @ points < _ABOVE_LIDAR)
    return is_in_lanes & (np.abs(ahead @ normals) > _FACING)
