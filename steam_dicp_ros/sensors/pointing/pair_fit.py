"""The error in the beams' elevation, as a seventh unknown in the fit of one scan to another.

Beams that point too high bend flat ground into a cone about the lidar. Cones about two places do not fit each other
at any pose, so the error shows, and the more so the further the places are apart.
"""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.sensors.geometry.degeneracy import plane_jacobians
from steam_dicp_ros.sensors.geometry.planes import Matches
from steam_dicp_ros.sensors.geometry.surfel_map import SurfelPyramid
from steam_dicp_ros.sensors.sampling import moved_rows

_LEVELS = 2  # of surfels
_WIDENING = (0.05, 0.02, 0.0, 0.0)  # map voxels, added to the deviations at each step of Cauchy's reweighting
_DEVIATIONS = np.array([0.3] * 3 + [0.02] * 3 + [0.1])  # m and rad: of the pose that is given, and of the angle


class ElevationFit(NamedTuple):
    angle: float  # rad, by which the points of both scans are to be raised
    variance: float  # as if the planes' errors were independent


def fit_elevation(earlier: Array, later: Array, pose: Array, voxel_size: float, noise: float) -> ElevationFit:
    """For undistorted points (3, N), each in its own lidar's frame. `pose` is a good guess of T_earlier_later."""
    planes = SurfelPyramid(voxel_size, _LEVELS, noise)
    planes.insert(earlier)
    matches, placed = Matches.none(later.shape[1]), moved_rows(later, pose)
    planes.match(placed, matches, 0, later.shape[1])
    found = np.flatnonzero(matches.planarity)
    matches, later, placed = Matches(matches.rows.take(found, 1)), later.take(found, 1), placed.take(found, 1)

    # e = n'(T (q + a u(q)) - p - a u(p)), where u is the way that a point moves as its beam is raised.
    rows = plane_jacobians(later, matches.normals, pose, np.ones(len(found)))
    by_angle = (rows[:3] * _upwards(later)).sum(axis=0) - (matches.normals * _upwards(placed)).sum(axis=0)
    rows, distances, step = np.vstack([rows, by_angle]), matches.distances(placed), np.zeros(7)
    variances = matches.variances + noise**2
    for widening in _WIDENING:
        weighted = rows / (variances + (widening * voxel_size) ** 2 + (distances + step @ rows) ** 2)
        covariance = np.linalg.inv(weighted @ rows.T + np.diag(_DEVIATIONS**-2.0))
        step = -covariance @ (weighted @ distances)
    return ElevationFit(float(step[6]), float(covariance[6, 6]))


def _upwards(points: Array) -> Array:
    level = np.maximum(np.hypot(points[0], points[1]), 1e-6)
    return np.array([-points[2] * points[0] / level, -points[2] * points[1] / level, level])
