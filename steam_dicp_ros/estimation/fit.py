"""How well a scan fits the planes that it was matched to."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.estimation.constraints import ENOUGH_SUPPORT
from steam_dicp_ros.jit import kernel
from steam_dicp_ros.mapping.planes import Matches

_INLIER_SIGMAS = 3.0
_LEVEL = 0.7  # the z of a normal: flatter than 45 degrees
_CLEARLY_BETTER = 1.2  # times as many keypoints on upright planes, unless conflicts are fewer too
_FEWEST_CONFLICTS, _CONFLICT_RISE = 30, 1.3  # a poor scan has this many more, and this many times more, than usual
_POOR_MARGIN, _CONTRADICTING_MARGIN = 0.1, 0.25  # above the usual conflict share
_VANISHED = 0.2  # of the usual inliers
_USUAL_GAIN = 0.2  # of each scan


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
        return self.conflicts > max(self.upright, _FEWEST_CONFLICTS)

    def clearly_beats(self, other: "Fit") -> bool:
        """For two alignments of one scan."""
        resolved = other.conflicts - self.conflicts > 2 * ENOUGH_SUPPORT
        needed = (1.0 if resolved else _CLEARLY_BETTER) * other.upright + 2 * ENOUGH_SUPPORT
        return self.upright > needed and not self.mostly_conflicts


@kernel
def find_inliers(matches: Matches, errors: Array, noise: float, limit: float, slacks: Array) -> Array:
    """Which errors the plane's and the return's noise explain, up to `limit`, plus what `slacks` (m) allow."""
    inliers = np.empty(len(errors), np.bool_)
    for n in range(len(errors)):
        tolerance = min(_INLIER_SIGMAS * np.sqrt(matches.variances[n] + 2.0 * noise * noise), limit)
        inliers[n] = (matches.planarity[n] > 0.0) & (abs(errors[n]) < tolerance + _INLIER_SIGMAS * slacks[n])
    return inliers


class UsualFit:
    """Walls leave few conflicts, and foliage, rain or traffic many, so a scan is judged against those before it."""

    def __init__(self) -> None:
        self._usual: Fit | None = None

    def observe(self, fit: Fit) -> None:
        usual = self._usual or fit
        self._usual = Fit(*(old + _USUAL_GAIN * (new - old) for old, new in zip(usual, fit, strict=True)))

    def is_poor(self, fit: Fit) -> bool:
        """Whether a better alignment is worth a search."""
        return self._more_conflicts(fit, _POOR_MARGIN) or self._misses_the_map(fit)

    def contradicts_the_map(self, fit: Fit) -> bool:
        """For a scan that closely follows the last one in the map."""
        return self.conflicts_with_the_map(fit) or self._misses_the_map(fit)

    def conflicts_with_the_map(self, fit: Fit) -> bool:
        return fit.mostly_conflicts and self._more_conflicts(fit, _CONTRADICTING_MARGIN)

    def _misses_the_map(self, fit: Fit) -> bool:
        """Whether its inliers have vanished, by count and by share: a view that opens or closes changes only one."""
        usual = self._usual
        if usual is None:
            return False
        expected = usual.inliers * min(fit.keypoints / max(usual.keypoints, 1.0), 1.0)
        return fit.inliers + ENOUGH_SUPPORT < _VANISHED * expected

    def _more_conflicts(self, fit: Fit, margin: float) -> bool:
        usual = self._usual
        return (
            usual is not None
            and fit.conflicts > _CONFLICT_RISE * usual.conflicts + _FEWEST_CONFLICTS
            and fit.conflict_share > usual.conflict_share + margin
        )
