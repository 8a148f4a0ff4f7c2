"""The motion between two scans from their planes alone, for when there is no map to trust yet."""

from typing import NamedTuple

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import exp, log
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import place_at_twist
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.frame import Frame, Samples
from steam_dicp_ros.sensors.geometry.overlap import Shift
from steam_dicp_ros.sensors.geometry.planes import Matches
from steam_dicp_ros.sensors.geometry.rigid_alignment import FIRM_SUPPORT, align_rigidly
from steam_dicp_ros.sensors.geometry.surfel_map import SurfelPyramid

_MAP_POINTS, _KEYPOINTS = 8000, 800  # bound the time of an alignment
_VOXEL = 1.3  # map voxels: one scan is sparser than a map


class Alignment(NamedTuple):
    twist: Array  # the sensor's mean body twist
    support: int  # matched planes that face the least constrained motion


class ScanPair:
    def __init__(self, config: Config, earlier: Frame, later: Frame) -> None:
        self._config, self._earlier, self._later = config, earlier, later
        self._seconds = seconds_between(earlier.end_ns, later.end_ns)
        self._targets = _thinned(earlier.map_points, earlier.time.last, _MAP_POINTS)
        self._sources = _thinned(later.keypoints, later.time.last, _KEYPOINTS)

    def best_twist(self, shifts: list[Shift], twist: Array) -> Array:
        """Align from each shift and from `twist`. Planes choose, or, if there are too few, the order given."""
        guesses = [shift.twist(self._seconds) for shift in shifts] + [twist]
        alignments = [self.align(self.align(guess).twist) for guess in guesses]
        best = max(alignments, key=lambda alignment: alignment.support)
        return (best if best.support >= FIRM_SUPPORT else alignments[0]).twist

    def align(self, twist: Array) -> Alignment:
        """Point-to-plane ICP from a guess, with which both scans are undistorted."""
        size, noise = self._earlier.voxel_size, self._config.point_noise
        surfels = SurfelPyramid(_VOXEL * size, 2, noise)
        surfels.insert(_undistorted(self._targets, twist), thinned=False)

        def match(placed: Array) -> Matches:
            matches = Matches.none(placed.shape[1])
            surfels.match(placed, matches, 0, placed.shape[1])
            return matches

        guess = exp(twist * self._seconds)
        pose, constraints, *_ = align_rigidly(_undistorted(self._sources, twist), guess, match, size, noise)
        return Alignment(log(pose) / self._seconds, constraints.support)


def _thinned(samples: Samples, end: float, most: int) -> Samples:
    thinned = samples.at_most(most).copy()
    thinned.times -= end
    return thinned


def _undistorted(samples: Samples, twist: Array) -> Array:
    return place_at_twist(twist, samples.vectors, samples.times)
