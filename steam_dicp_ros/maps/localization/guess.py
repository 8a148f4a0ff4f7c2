"""A user's guess, and the poses that it may mean."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.rotations import level_covariance
from steam_dicp_ros.core.numerics.se3 import exp
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.maps.atlas import PATH_ABOVE_FLOOR, Atlas, Spot
from steam_dicp_ros.maps.localization.belief import Belief

USUAL_DEVIATION = 1.5  # m, along each axis: a guess is then within 2 m more often than not
_YAW_DEVIATION, _TILT_DEVIATION, _HEIGHT_DEVIATION = 0.25, 0.1, 0.4  # rad, rad, m: it may be on a ramp
_SAME_FLOOR = 1.5  # m
_Z = np.array([0.0, 0.0, 1.0])


class Stance(NamedTuple):
    """How the base stands on the ground, as its own scans show."""

    level: Array  # the rotation from the base to a frame whose z is the ground's normal
    height: float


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

    def beliefs(
        self, atlas: Atlas, odometry_pose: Array, own_stances: Callable[[], Sequence[Stance | None]]
    ) -> list[Belief]:
        """One for each floor and stance. The height and the tilt are the mapping drive's, if there was one."""
        position = np.array([self.x, self.y, self.z or 0.0])
        floors = atlas.floors_at(position, _Z, doubt=2.0 * self.deviation)
        if not floors:
            nearest = int(np.argmin(np.linalg.norm((atlas.poses[:, :3, 3] - position)[:, :2], axis=1)))
            floors = [Spot(nearest, atlas.middles[nearest] if nearest < atlas.tiles else atlas.poses[nearest, :3, 3])]
        stances = own_stances() if any(floor.submap < atlas.tiles for floor in floors) else [None]
        stands = [stand for stance in stances for stand in self._stands(floors, atlas, stance)]
        return [self._belief(pose, up, odometry_pose) for pose, up in stands]

    def _stands(self, floors: list[Spot], atlas: Atlas, stance: Stance | None) -> list[tuple[Array, Array]]:
        """On each floor, or with a height on the nearest."""
        stands = [_standing_on(floor, atlas, stance if floor.submap < atlas.tiles else None) for floor in floors]
        if (z := self.z) is not None:
            stands = [min(stands, key=lambda one: abs(one[0][2, 3] - z))]
            if abs(stands[0][0][2, 3] - z) >= _SAME_FLOOR:
                stands[0][0][2, 3] = z
        return stands

    def _belief(self, pose: Array, up: Array, odometry_pose: Array) -> Belief:
        pose[:2, 3] = self.x, self.y
        turn = (self.yaw - np.arctan2(pose[1, 0], pose[0, 0])) * np.copysign(1.0, pose[2, :3] @ up)
        covariance = level_covariance(up, max(self.deviation, 0.05), _YAW_DEVIATION)
        covariance[:3, :3] += _HEIGHT_DEVIATION**2 * np.outer(up, up)
        covariance[3:, 3:] += _TILT_DEVIATION**2 * np.eye(3)
        return Belief(pose @ exp(np.append(np.zeros(3), turn * up)), covariance, odometry_pose)


def _standing_on(floor: Spot, atlas: Atlas, stance: Stance | None) -> tuple[Array, Array]:
    """A pose of the base there, with any heading, and the ground's normal in the base frame."""
    pose, level = atlas.poses[floor.submap].copy(), atlas.places[floor.submap].to_level[:3, :3]
    pose[:3, 3] = floor.position
    if stance is None:
        return pose, level[2]
    pose[:3, :3] = pose[:3, :3] @ level.T @ stance.level
    pose[2, 3] += stance.height - PATH_ABOVE_FLOOR * atlas.submaps[floor.submap].scale
    return pose, stance.level[2]
