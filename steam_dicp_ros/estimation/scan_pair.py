"""The motion between two scans from their planes alone, for when there is no map to trust yet."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.estimation.constraints import ENOUGH_SUPPORT, find_constraints, gram, plane_jacobians
from steam_dicp_ros.estimation.factors import place_points
from steam_dicp_ros.estimation.overlap import Shift
from steam_dicp_ros.frontend.frame import Frame, Samples
from steam_dicp_ros.geometry.se3 import exp, log
from steam_dicp_ros.mapping.planes import Matches
from steam_dicp_ros.mapping.surfel_map import SurfelMap
from steam_dicp_ros.scan import seconds_between

_MAP_POINTS, _KEYPOINTS = 8000, 1500
_ROBUST_SCALES = (0.6, 0.4, 0.25, 0.15, 0.08, 0.05, 0.05)  # in map voxels
_DAMPING = np.array([1.0, 1.0, 1.0, 400.0, 400.0, 400.0])


class Alignment(NamedTuple):
    twist: Array  # the sensor's mean body twist
    support: int  # matched planes that face the least constrained motion


class ScanPair:
    def __init__(self, config: Config, earlier: Frame, later: Frame) -> None:
        self._config = config
        self._seconds = seconds_between(earlier.end_ns, later.end_ns)
        self._targets = _thinned(earlier.map_points, earlier.last, _MAP_POINTS)
        self._sources = _thinned(later.keypoints, later.last, _KEYPOINTS)

    def align(self, twist: Array) -> Alignment:
        """Point-to-plane ICP from a guess, with which both scans are undistorted."""
        size, noise = self._config.map_voxel_size, self._config.point_noise
        surfels = SurfelMap(2.0 * size, noise)
        targets, sources = _undistorted(self._targets, twist), _undistorted(self._sources, twist)
        surfels.insert(targets)
        pose, count = exp(twist * self._seconds), sources.shape[1]
        for scale in _ROBUST_SCALES:
            placed, matches = np.einsum("ij,jn->in", pose[:3, :3], sources) + pose[:3, 3:], Matches.none(count)
            surfels.match(placed, matches, 0, count)
            errors = matches.distances(placed)
            roots = (matches.planarity > 0.0) / (1.0 + (errors / (scale * size)) ** 2)
            equations = gram(np.vstack([plane_jacobians(sources, matches.normals, pose, roots), roots * errors]))
            pose = pose @ exp(-np.linalg.solve(equations[:6, :6] + np.diag(_DAMPING), equations[:6, 6]))
        inliers = (matches.planarity > 0.0) & (np.abs(errors) < 4.0 * noise)
        support = find_constraints(sources, matches.normals, pose, inliers).support.min()
        return Alignment(log(pose) / self._seconds, int(support))

    def best_twist(self, shifts: list[Shift]) -> Array:
        """Align from each shift and from a standstill. Planes choose, or, if there are too few, the order given."""
        guesses = [np.append(shift.vector / self._seconds, np.zeros(3)) for shift in shifts] + [np.zeros(6)]
        alignments = [self.align(self.align(guess).twist) for guess in guesses]
        best = max(alignments, key=lambda alignment: alignment.support)
        return best.twist if best.support >= ENOUGH_SUPPORT else alignments[0].twist


def _thinned(samples: Samples, end: float, most: int) -> Samples:
    thinned = samples.at_most(most).copy()
    thinned.times -= end
    return thinned


def _undistorted(samples: Samples, twist: Array) -> Array:
    """The points in the sensor's frame at time 0, the scan's end."""
    spans, duration = 4, max(-float(samples.times.min(initial=0.0)), 1e-6)
    nodes = np.array([[exp(twist * time) for time in np.linspace(-duration, 0.0, spans + 1)]])
    return place_points(nodes, samples.vectors, (samples.times / duration + 1.0) * spans)
