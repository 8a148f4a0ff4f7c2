"""How well a scan fits the planes that it was matched to."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.factors.degeneracy import ENOUGH_SUPPORT
from steam_dicp_ros.mapping.planes import Matches
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel

FEWEST_CONFLICTS = 30  # keypoints; fewer are strays, however few the inliers are
_INLIER_SIGMAS = 3.0  # of the noise of plane and return
_LEVEL = 0.7  # the z of a normal: flatter than 45 degrees
_CLEARLY_BETTER = 1.2  # times as many keypoints on upright planes, unless conflicts are fewer too


class Fit(NamedTuple):
    """Counts of keypoints. Those in unmapped space are neither inliers nor conflicts."""

    keypoints: float
    inliers: float
    upright: float  # inliers, but for those on the ground, which fits any heading and any place
    conflicts: float  # in the voxel of a plane, but off it

    @classmethod
    def of(cls, matches: Matches, inliers: Array) -> "Fit":
        count = int(np.count_nonzero(inliers))
        upright = int(np.count_nonzero(inliers & (np.abs(matches.normals[2]) < _LEVEL)))
        return cls(len(inliers), count, upright, int(np.count_nonzero(matches.planarity > 0.0)) - count)

    @property
    def conflict_share(self) -> float:
        return self.conflicts / max(self.conflicts + self.upright, 1)

    @property
    def mostly_conflicts(self) -> bool:
        return self.conflicts > max(self.upright, FEWEST_CONFLICTS)

    def clearly_beats(self, other: "Fit") -> bool:
        """For two alignments of one scan."""
        resolved = other.conflicts - self.conflicts > 2 * ENOUGH_SUPPORT
        needed = (1.0 if resolved else _CLEARLY_BETTER) * other.upright + 2 * ENOUGH_SUPPORT
        return self.upright > needed and not self.mostly_conflicts


@kernel
def find_inliers(matches: Matches, errors: Array, noise: float, limit: float, prediction_sigmas: Array) -> Array:
    """Which errors the plane's and the return's noise explain, up to `limit`, and a prediction that is off."""
    inliers = np.empty(len(errors), np.bool_)
    for n in range(len(errors)):
        tolerance = min(_INLIER_SIGMAS * np.sqrt(matches.variances[n] + 2.0 * noise * noise), limit)
        inliers[n] = (matches.planarity[n] > 0.0) & (abs(errors[n]) < tolerance + _INLIER_SIGMAS * prediction_sigmas[n])
    return inliers
