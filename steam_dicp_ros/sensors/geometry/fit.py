"""How well a scan fits the planes that it was matched to."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import matmul
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.sensors.geometry.degeneracy import ENOUGH_SUPPORT
from steam_dicp_ros.sensors.geometry.planes import OFFSET, PLANARITY, VARIANCE, Matches

FEWEST_CONFLICTS = 30  # keypoints; fewer are strays, however few the inliers are
_INLIER_SIGMAS = 3.0  # of the noise of plane and return
_ALIKE = 0.7  # the cosine between two normals
_COMMON_WEIGHT, _CONFLICT_WEIGHT = 0.2, 0.5  # in a fit's score, against an upright inlier
_CLEARLY_BETTER = 0.2  # a share of the upright inliers


class Fit(NamedTuple):
    """Counts of keypoints. Those in unmapped space are neither inliers nor conflicts."""

    keypoints: float
    inliers: float
    upright: (
        float  # inliers, but for those on the commonest surface. As a rule that is the ground, which fits any place
    )
    conflicts: float  # in the voxel of a plane, but off it
    upright_conflicts: float = 0.0

    @property
    def conflict_share(self) -> float:
        """On the commonest surface or off it, whichever is worse: a wrong pose may show on either alone."""
        common, upright = self.conflicts - self.upright_conflicts, self.upright_conflicts
        return max(
            common / (common + max(self.inliers - self.upright, FEWEST_CONFLICTS)),
            upright / (upright + max(self.upright, FEWEST_CONFLICTS)),
        )

    @property
    def mostly_conflicts(self) -> bool:
        return self.conflict_share > 0.5

    @property
    def score(self) -> float:
        return self.upright + _COMMON_WEIGHT * (self.inliers - self.upright) - _CONFLICT_WEIGHT * self.conflicts

    def is_better_than(self, other: "Fit", margin: float = 0.0) -> bool:
        """For two alignments of one scan: by more than chance, and by that share of the other's upright inliers."""
        return self.score - other.score > 2 * ENOUGH_SUPPORT + margin * other.upright and not self.mostly_conflicts

    def is_clearly_better_than(self, other: "Fit") -> bool:
        return self.is_better_than(other, _CLEARLY_BETTER)


def find_inliers(
    matches: Matches, placed: Array, noise: float, limit: float, prediction_sigma: float, levers: Array
) -> tuple[Array, Fit]:
    """1 for each point whose distance the plane's and the return's noise explain, up to `limit`, else 0.

    A prediction that is off explains its sigma more, times each point's lever.
    """
    inliers, count, upright, planes, standing = _find_inliers(
        matches.rows, placed, noise, limit, prediction_sigma, levers
    )
    return inliers, Fit(len(inliers), count, upright, planes - count, standing - upright)


@kernel
def commonest_normal(matches: Array) -> Array:
    """The direction that the planes' normals lie closest to, by power iteration on a sample of them."""
    scatter = np.zeros((3, 3))
    for n in range(0, matches.shape[1], 1 + matches.shape[1] // 256):
        for i in range(3):
            for j in range(3):
                scatter[i, j] += matches[i, n] * matches[j, n]
    for _ in range(6):
        scatter = matmul(scatter, scatter)
        scatter /= scatter[0, 0] + scatter[1, 1] + scatter[2, 2] + 1e-12
    i = 0 if scatter[0, 0] >= scatter[1, 1] else 1
    i = i if scatter[i, i] >= scatter[2, 2] else 2
    return scatter[i] / np.sqrt(scatter[i, 0] ** 2 + scatter[i, 1] ** 2 + scatter[i, 2] ** 2 + 1e-12)


@kernel
def stands_out(matches: Array, n: int, normal: Array) -> bool:
    return abs(matches[0, n] * normal[0] + matches[1, n] * normal[1] + matches[2, n] * normal[2]) < _ALIKE


@kernel
def _find_inliers(
    matches: Array, placed: Array, noise: float, limit: float, sigma: float, levers: Array
) -> tuple[Array, int, int, int, int]:
    inliers, count, upright, planes, normal = np.empty(len(levers)), 0, 0, 0, commonest_normal(matches)
    standing = 0
    for n in range(len(levers)):
        along = matches[0, n] * placed[0, n] + matches[1, n] * placed[1, n] + matches[2, n] * placed[2, n]
        distance = abs(along - matches[OFFSET, n]) - _INLIER_SIGMAS * sigma * levers[n]
        is_explained = distance < _INLIER_SIGMAS * np.sqrt(matches[VARIANCE, n] + 2.0 * noise * noise)
        # Within a thick cluster, but far from its middle, a point neither fits nor conflicts.
        has_plane = (matches[PLANARITY, n] > 0.0) & ((distance < limit) | (not is_explained))
        inliers[n] = inlier = has_plane & is_explained
        count, upright, planes = count + inlier, upright + (inlier & stands_out(matches, n, normal)), planes + has_plane
        standing += has_plane & stands_out(matches, n, normal)
    return inliers, count, upright, planes, standing
