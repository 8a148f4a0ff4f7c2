"""A pose in the map with its covariance: how the odometry carries it, and how a match corrects it."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import between, exp, inverse, retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.atlas import Atlas, View
from steam_dicp_ros.maps.drift import propagated
from steam_dicp_ros.maps.surfaces import Match
from steam_dicp_ros.settled_scan import SettledScan

_UNLIKELY = 25.0  # squared deviations
_SHARP = 0.3  # m, of the position's deviation: from there, the planes alone lead to the right match
_GUESS_HEIGHT, _GUESS_TILT, _GUESS_YAW = 0.3, 0.03, 0.25  # m, rad, rad
_CLICK_ERROR = 3.0  # m: a click in RViz claims half a metre, and is often off by this much


class Belief(NamedTuple):
    pose: Array  # T_map_base
    covariance: Array  # of a step from it: position, then rotation, in the base frame
    odometry_pose: Array  # T_odom_base at the same scan

    @classmethod
    def of(cls, match: Match, odometry_pose: Array) -> "Belief":
        return cls(match.pose, np.linalg.inv(match.information), odometry_pose)

    def carried_to(self, scan: SettledScan) -> "Belief":
        step = inverse(self.odometry_pose) @ scan.pose
        return Belief(self.pose @ step, propagated(self.covariance, step, scan.step_covariance), scan.pose)

    def covariance_at(self, odometry_pose: Array) -> Array:
        return propagated(self.covariance, inverse(self.odometry_pose) @ odometry_pose, np.zeros((6, 6)))

    def is_sharp(self, scale: float) -> bool:
        return bool(self.covariance.diagonal()[:3].max() < (_SHARP * scale) ** 2)

    def widened(self) -> Array:
        """The covariance to look in, for a guess that may be surer than it should."""
        return self.covariance + np.diag([_CLICK_ERROR, _CLICK_ERROR, 0.0, 0.0, 0.0, 0.0]) ** 2

    def surprise(self, pose: Array) -> float:
        """Of a rough pose, in squared deviations."""
        step, least = between(self.pose, pose), np.diag(np.repeat([0.5, 0.03], 3) ** 2)
        return float(step @ np.linalg.solve(self.covariance + least, step))

    def allows(self, pose: Array) -> bool:
        return self.surprise(pose) < _UNLIKELY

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


def guessed(atlas: Atlas, odometry_pose: Array, x: float, y: float, yaw: float, deviation: float) -> Belief:
    """The height and the tilt are those of the mapping drive where it came nearest."""
    spot = np.array([x, y, 0.0])
    origins = np.array(atlas.poses)[:, :3, 3]
    spot[2] = origins[np.argmin(np.linalg.norm((origins - spot)[:, :2], axis=1)), 2]
    pose = np.eye(4)
    pose[:3, 3] = spot
    nearest = atlas.surfaces_near(View(np.zeros((6, 1)), 1.0), pose).nearest_on_path(spot, axes=2)
    up = np.array([0.0, 0.0, 1.0])
    if nearest is not None:
        up, pose[:3, :3] = atlas.places[nearest[0]].to_level[2, :3], atlas.poses[nearest[0]][:3, :3]
        pose[2, 3] = nearest[1][2]
    turn = (yaw - np.arctan2(pose[1, 0], pose[0, 0])) * np.copysign(1.0, pose[2, :3] @ up)
    vertical, covariance = np.outer(up, up), np.zeros((6, 6))
    covariance[:3, :3] = max(deviation, 0.05) ** 2 * (np.eye(3) - vertical) + _GUESS_HEIGHT**2 * vertical
    covariance[3:, 3:] = _GUESS_TILT**2 * (np.eye(3) - vertical) + _GUESS_YAW**2 * vertical
    return Belief(pose @ exp(np.append(np.zeros(3), turn * up)), covariance, odometry_pose)
