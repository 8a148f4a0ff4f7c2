"""A user's guess, and the poses that it may mean."""

import math
from dataclasses import dataclass

import numpy as np

from steam_dicp_ros.core.numerics.se3 import exp
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.maps.atlas import Atlas, Spot
from steam_dicp_ros.maps.graph.drift import level_covariance
from steam_dicp_ros.maps.localization.belief import Belief

USUAL_DEVIATION = 1.5  # m, along each axis: a guess is then within 2 m more often than not
_YAW_DEVIATION, _TILT_DEVIATION, _HEIGHT_DEVIATION = 0.25, 0.1, 0.4  # rad, rad, m: it may be on a ramp
_SAME_FLOOR = 1.5  # m
_Z = np.array([0.0, 0.0, 1.0])


@dataclass(frozen=True)
class Guess:
    x: float
    y: float
    yaw: float
    deviation: float
    z: float | None

    def __post_init__(self) -> None:
        given = {name: value for name, value in vars(self).items() if value is not None}
        if not all(map(math.isfinite, given.values())):
            raise InputError(f"a guess must be finite, not {', '.join(f'{name} {one}' for name, one in given.items())}")

    def beliefs(self, atlas: Atlas, odometry_pose: Array) -> list[Belief]:
        """One for each floor that it may be on. The height and the tilt are the mapping drive's there."""
        position = np.array([self.x, self.y, self.z or 0.0])
        floors = atlas.floors_at(position, _Z, doubt=2.0 * self.deviation)
        if not floors:
            nearest = int(np.argmin(np.linalg.norm((atlas.poses[:, :3, 3] - position)[:, :2], axis=1)))
            floors = [Spot(nearest, atlas.poses[nearest, :3, 3])]
        if self.z is not None:
            floor = min(floors, key=lambda one: abs(one.position[2] - position[2]))
            floors = [floor if abs(floor.position[2] - self.z) < _SAME_FLOOR else floor._replace(position=position)]
        return [self._on(floor, atlas, odometry_pose) for floor in floors]

    def _on(self, floor: Spot, atlas: Atlas, odometry_pose: Array) -> Belief:
        pose, up = atlas.poses[floor.submap].copy(), atlas.places[floor.submap].to_level[2, :3]
        pose[:3, 3] = self.x, self.y, floor.position[2]
        turn = (self.yaw - np.arctan2(pose[1, 0], pose[0, 0])) * np.copysign(1.0, pose[2, :3] @ up)
        covariance = level_covariance(up, max(self.deviation, 0.05), _YAW_DEVIATION)
        covariance[:3, :3] += _HEIGHT_DEVIATION**2 * np.outer(up, up)
        covariance[3:, 3:] += _TILT_DEVIATION**2 * np.eye(3)
        return Belief(pose @ exp(np.append(np.zeros(3), turn * up)), covariance, odometry_pose)
