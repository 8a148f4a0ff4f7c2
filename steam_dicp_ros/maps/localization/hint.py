"""What fixes say of a pose in a map that is placed on the earth."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.rotations import about_axes
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.earth.gnss_localizer import GnssLocalizer
from steam_dicp_ros.maps.localization.belief import Belief
from steam_dicp_ros.maps.localization.guess import Guess, Stance
from steam_dicp_ros.maps.recognition.prior import FAR
from steam_dicp_ros.maps.saved_map import SavedMap

_FREEDOM = 3.0  # degrees of it, in Student's distribution: fixes are far off too often for a Gaussian
_VAGUEST = 30.0  # m, of a deviation that is still worth a search


class Hint(NamedTuple):
    beliefs: list[Belief]  # one for each floor

    @classmethod
    def of(cls, gnss: GnssLocalizer | None, saved: SavedMap, stances: Callable[[], list[Stance]]) -> "Hint | None":
        belief, placement = None if gnss is None else gnss.belief, saved.graph.placement
        if belief is None or placement is None:
            return None
        pose = belief.pose
        covariance = about_axes(pose, belief.covariance) + placement.covariance_at(saved.atlas.poses, pose)
        if (deviation := math.sqrt(covariance.diagonal()[:2].max())) > _VAGUEST:
            return None
        guess = Guess(pose[0, 3], pose[1, 3], float(np.arctan2(pose[1, 0], pose[0, 0])), deviation, None)
        return cls(guess.beliefs(saved.atlas, belief.odometry_pose, stances))

    def log_prior(self, pose: Array) -> float:
        surprise = min(belief.expectation.surprise(pose) for belief in self.beliefs)
        return max(-0.5 * (_FREEDOM + 3.0) * math.log1p(surprise / _FREEDOM), -FAR)
