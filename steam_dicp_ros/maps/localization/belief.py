"""A pose in the map with its covariance: how the odometry carries it, and how a match corrects it."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.rotations import about_axes, level_covariance
from steam_dicp_ros.core.numerics.se3 import between, inverse, retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.maps.graph.drift import propagated
from steam_dicp_ros.maps.recognition.prior import Expectation
from steam_dicp_ros.maps.surfaces import Match
from steam_dicp_ros.settled_scan import SettledScan

_UNLIKELY = 25.0  # squared deviations
_SHARP = 0.3  # m, of the position's deviation: from there, the planes alone lead to the right match


@dataclass(frozen=True, eq=False)
class MapPose:
    stamp_ns: int
    pose: Array  # T_map_base
    covariance: Array  # position, then rotation about the map's axes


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

    def carried_to(self, scan: SettledScan, over_breaks: bool = False) -> "Belief":
        """Unless it goes `over_breaks`, the step's own covariance over a lost track is left to `loosened`."""
        step = np.eye(4) if scan.is_first else inverse(self.odometry_pose) @ scan.pose
        covariance = propagated(self.covariance, step, scan.step_covariance * (scan.is_linked or over_breaks))
        return Belief(self.pose @ step, covariance, scan.pose)

    def located(self, estimate: Estimate, floor: Array | float = 0.0) -> MapPose:
        """A later estimate in the map. `floor` is a covariance in the base frame that always remains."""
        to_map = self.map_from_odom
        pose = to_map @ estimate.pose
        covariance = about_axes(pose, self.at(estimate.pose).covariance + floor)
        return MapPose(estimate.stamp_ns, pose, covariance + about_axes(to_map, estimate.pose_covariance))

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
