"""How well a scan fits the planes that it was matched to."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.sensors.geometry.degeneracy import ENOUGH_SUPPORT
from steam_dicp_ros.sensors.geometry.planes import OFFSET, PLANARITY, VARIANCE, Matches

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

    @property
    def conflict_share(self) -> float:
        return self.conflicts / max(self.conflicts + self.upright, 1)

    @property
    def mostly_conflicts(self) -> bool:
        return self.conflicts > max(self.upright, FEWEST_CONFLICTS)

    def is_clearly_better_than(self, other: "Fit") -> bool:
        """For two alignments of one scan."""
        resolved = other.conflicts - self.conflicts > 2 * ENOUGH_SUPPORT
        needed = (1.0 if resolved else _CLEARLY_BETTER) * other.upright + 2 * ENOUGH_SUPPORT
        return self.upright > needed and not self.mostly_conflicts


def find_inliers(
    matches: Matches, placed: Array, noise: float, limit: float, prediction_sigma: float, levers: Array
) -> tuple[Array, Fit]:
    """1 for each point whose distance the plane's and the return's noise explain, up to `limit`, else 0.

    A prediction that is off explains its sigma more, times each point's lever.
    """
    inliers, count, upright, planes = _find_inliers(matches.rows, placed, noise, limit, prediction_sigma, levers)
    return inliers, Fit(len(inliers), count, upright, planes - count)


@kernel
def _find_inliers(
    matches: Array, placed: Array, noise: float, limit: float, sigma: float, levers: Array
) -> tuple[Array, int, int, int]:
    inliers, count, upright, planes = np.empty(len(levers)), 0, 0, 0
    for n in range(len(levers)):
        along = matches[0, n] * placed[0, n] + matches[1, n] * placed[1, n] + matches[2, n] * placed[2, n]
        tolerance = min(_INLIER_SIGMAS * np.sqrt(matches[VARIANCE, n] + 2.0 * noise * noise), limit)
        has_plane = matches[PLANARITY, n] > 0.0
        inliers[n] = inlier = has_plane & (
            abs(along - matches[OFFSET, n]) < tolerance + _INLIER_SIGMAS * sigma * levers[n]
        )
        count, upright, planes = count + inlier, upright + (inlier & (abs(matches[2, n]) < _LEVEL)), planes + has_plane
    return inliers, count, upright, planes
