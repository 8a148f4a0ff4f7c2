"""A pose in the map with its covariance: how the odometry carries it, and how a match corrects it."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import between, inverse, retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.graph.drift import level_covariance, propagated
from steam_dicp_ros.maps.recognition.prior import Expectation
from steam_dicp_ros.maps.surfaces import Match
from steam_dicp_ros.settled_scan import SettledScan

_UNLIKELY = 25.0  # squared deviations
_SHARP = 0.3  # m, of the position's deviation: from there, the planes alone lead to the right match


class Belief(NamedTuple):
    pose: Array  # T_map_base
    covariance: Array  # of a step from it: position, then rotation, in the base frame
    odometry_pose: Array  # T_odom_base at the same scan

    @classmethod
    def of(cls, match: Match, odometry_pose: Array) -> "Belief":
        return cls(match.pose, np.linalg.inv(match.information), odometry_pose)

    @property
    def expectation(self) -> Expectation:
        return Expectation(self.pose, self.covariance)

    @property
    def map_from_odom(self) -> Array:
        return self.pose @ inverse(self.odometry_pose)

    def carried_to(self, scan: SettledScan) -> "Belief":
        """Over a lost track, the step's own covariance is left to `loosened`."""
        step = np.eye(4) if scan.is_first else inverse(self.odometry_pose) @ scan.pose
        return Belief(
            self.pose @ step, propagated(self.covariance, step, scan.step_covariance * scan.is_linked), scan.pose
        )

    def loosened(self, up: Array, metres: float, radians: float) -> "Belief":
        """The vehicle may have been moved and turned by these deviations. `up` is in the map's frame."""
        return self._replace(covariance=self.covariance + level_covariance(up @ self.pose[:3, :3], metres, radians))

    def at(self, odometry_pose: Array) -> "Belief":
        """For another scan close by."""
        step = inverse(self.odometry_pose) @ odometry_pose
        return Belief(self.pose @ step, propagated(self.covariance, step, np.zeros((6, 6))), odometry_pose)

    def is_sharp(self, scale: float) -> bool:
        return bool(self.covariance.diagonal()[:3].max() < (_SHARP * scale) ** 2)

    def expects(self, match: Match) -> bool:
        step = between(self.pose, match.pose)
        weighted = np.linalg.solve(np.eye(6) + match.information @ self.covariance, match.information @ step)
        return bool(step @ weighted < _UNLIKELY)

    def corrected(self, match: Match) -> "Belief":
        """A match that was not expected shows that the odometry has slipped by that much."""
        step = between(self.pose, match.pose)
        prior = self.covariance if self.expects(match) else self.covariance + np.outer(step, step)
        covariance = np.linalg.solve(np.eye(6) + prior @ match.information, prior)
        covariance = 0.5 * (covariance + covariance.T)
        return Belief(retract(self.pose, covariance @ match.information @ step), covariance, self.odometry_pose)
