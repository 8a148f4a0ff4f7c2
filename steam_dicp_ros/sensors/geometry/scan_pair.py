"""The motion between two scans from their planes alone, for when there is no map to trust yet."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import exp, log
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import place_at_twist
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.frame import Frame, Samples
from steam_dicp_ros.sensors.geometry.degeneracy import ENOUGH_SUPPORT
from steam_dicp_ros.sensors.geometry.fit import Fit
from steam_dicp_ros.sensors.geometry.overlap import Overlap, Shift
from steam_dicp_ros.sensors.geometry.planes import Matches
from steam_dicp_ros.sensors.geometry.rigid_alignment import FIRM_SUPPORT, align_rigidly
from steam_dicp_ros.sensors.geometry.surfel_map import SurfelPyramid

_MAP_POINTS, _KEYPOINTS = 8000, 800  # bound the time of an alignment
_VOXEL = 1.3  # map voxels: one scan is sparser than a map
_TURNS = (0.1, -0.1, 0.2, -0.2, 0.3, -0.3)  # rad between the scans
_GOOD_FIT = 3.0  # upright inliers for each conflict: no turn would do better


class Alignment(NamedTuple):
    twist: Array  # the sensor's mean body twist
    support: int  # matched planes that face the least constrained motion
    fit: Fit


class ScanPair:
    def __init__(self, config: Config, earlier: Frame, later: Frame) -> None:
        self._config, self._earlier, self._later = config, earlier, later
        self._seconds = seconds_between(earlier.end_ns, later.end_ns)
        self._targets = _thinned(earlier.map_points, earlier.time.last, _MAP_POINTS)
        self._sources = _thinned(later.keypoints, later.time.last, _KEYPOINTS)

    def find_twist(self, velocity: Array | None, up: Array) -> Array:
        """The twist with no guess, but for the linear `velocity` if Doppler gives it. Turns are sought about `up`."""
        known = velocity is not None
        straight = np.append(np.zeros(3) if velocity is None else velocity, np.zeros(3))
        best = first = self.align(straight, known)
        if first.fit.upright < _GOOD_FIT * (first.fit.conflicts + ENOUGH_SUPPORT):
            turned = [
                self.align(straight + np.append(np.zeros(3), turn / self._seconds * up), known) for turn in _TURNS
            ]
            best = max(turned, key=lambda alignment: alignment.fit.upright)
        twist = (best if best.fit.is_clearly_better_than(first.fit) else first).twist
        overlap, rotation = Overlap(self._earlier, self._later), exp(twist * self._seconds)[:3, :3]
        shifts = overlap.search(rotation) or overlap.search(np.eye(3))
        if known:  # where planes are few, as in foliage, the overlap knows the turn better
            twist[3:] = shifts[0].twist(self._seconds)[3:] if shifts else twist[3:]
            return self.align(twist, keep_velocity=True).twist
        return self.best_twist(shifts, twist)

    def best_twist(self, shifts: list[Shift], twist: Array) -> Array:
        """Align from each shift and from `twist`. Planes choose, or, if there are too few, the order given."""
        guesses = [shift.twist(self._seconds) for shift in shifts] + [twist]
        alignments = [self.align(self.align(guess).twist) for guess in guesses]
        best = max(alignments, key=lambda alignment: alignment.support)
        return (best if best.support >= FIRM_SUPPORT else alignments[0]).twist

    def align(self, twist: Array, keep_velocity: bool = False) -> Alignment:
        """Point-to-plane ICP from a guess, with which both scans are undistorted."""
        size, noise = self._earlier.voxel_size, self._config.point_noise
        surfels = SurfelPyramid(_VOXEL * size, 2, noise)
        surfels.insert(_undistorted(self._targets, twist), thinned=False)

        def match(placed: Array) -> Matches:
            matches = Matches.none(placed.shape[1])
            surfels.match(placed, matches, 0, placed.shape[1])
            return matches

        guess = exp(twist * self._seconds)
        pose, constraints, fit = align_rigidly(
            _undistorted(self._sources, twist), guess, match, size, noise, keep_velocity
        )
        return Alignment(log(pose) / self._seconds, constraints.support, fit)


def _thinned(samples: Samples, end: float, most: int) -> Samples:
    thinned = samples.at_most(most).copy()
    thinned.times -= end
    return thinned


def _undistorted(samples: Samples, twist: Array) -> Array:
    return place_at_twist(twist, samples.vectors, samples.times)
