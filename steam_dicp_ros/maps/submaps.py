"""A piece of a drive that is short enough to be taken as rigid, and how scans are gathered into one.

A *cloud* here is (6, N): each point, then the direction that it was seen in. That tells the two faces of a thin
thing apart, which would otherwise pull a drive in the other direction off by the thing's width.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import between, inverse
from steam_dicp_ros.core.numerics.voxel_table import VoxelTable
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.sensors.geometry.scene_scale import SceneScale
from steam_dicp_ros.settled_scan import SettledScan

# Lengths in this package are for outdoors. They are multiplied by a scene's `scale`, which falls to 0.2 indoors.
SUBMAP_LENGTH = 30.0  # m of travel
POINT_SPACING = 0.3  # m: a surfel of 1 m then has enough points for a plane
_NEW_VIEW, _TURN_LEVER = 0.2, 3.0  # m by which points must have moved for a scan to add something; m to those points
_NEAR = 20.0  # m
CHANGE_CELL = 1.0  # m
_FIRST_VIEWS = 5  # scans that count even at rest
_LARGEST_STEP, _UNIT_RAY = np.iinfo(np.int16).max, np.iinfo(np.int8).max


@dataclass(frozen=True, eq=False)
class Submap:
    """In its own frame, which is that of the base at its first scan."""

    steps: Array  # (3, N) int16: the points, in units of `resolution`
    rays: Array  # (3, N) int8
    resolution: float  # m
    scale: float
    path: Array  # (M, 3): where the base was
    # (4, K) int16: the voxels of `CHANGE_CELL` in which things have come or gone, and the drives that found none since
    changes: Array = field(default_factory=lambda: np.zeros((4, 0), np.int16))

    @classmethod
    def of(cls, cloud: Array, scale: float, path: Array) -> "Submap":
        resolution = max(float(np.abs(cloud[:3]).max(initial=0.0)), 1.0) / _LARGEST_STEP
        steps, rays = np.rint(cloud[:3] / resolution), np.rint(cloud[3:] * _UNIT_RAY)
        return cls(steps.astype(np.int16), rays.astype(np.int8), resolution, scale, path)

    @property
    def has_rays(self) -> bool:
        """False for a tile of an imported cloud, whose path is only where a vehicle might be."""
        return bool(self.rays[:, 0].any())

    def cloud(self, pose: Array, most: int | None = None) -> Array:
        """Moved by a pose, and evenly thinned to `most`."""
        return _unpacked(thinned(self.steps, most), thinned(self.rays, most), self.resolution, pose)

    def changed_spots(self, pose: Array) -> Array:
        """The middles (3, K) of those voxels, moved by a pose."""
        return pose[:3, :3] @ ((self.changes[:3] + 0.5) * CHANGE_CELL * self.scale) + pose[:3, 3:]


@kernel
def _unpacked(steps: Array, rays: Array, resolution: float, pose: Array) -> Array:
    cloud = np.empty((6, steps.shape[1]))
    for i in range(3):
        a, b, c, shift = pose[i, 0], pose[i, 1], pose[i, 2], pose[i, 3]
        for n in range(steps.shape[1]):
            cloud[i, n] = resolution * (a * steps[0, n] + b * steps[1, n] + c * steps[2, n]) + shift
        for n in range(steps.shape[1]):
            cloud[3 + i, n] = (a * rays[0, n] + b * rays[1, n] + c * rays[2, n]) / _UNIT_RAY
    return cloud


def thinned(points: Array, most: int | None) -> Array:
    if most is None or points.shape[1] <= most:
        return points
    return points.take(np.linspace(0, points.shape[1] - 1, most).astype(np.int64), axis=1)


class Views:
    """Picks the scans that show something new, so that a halt neither fills memory nor outweighs the drive."""

    def __init__(self) -> None:
        self.scale, self.travel = 1.0, 0.0  # the second in m, with turns
        self._scene, self._count, self._last = SceneScale(Config()), 0, np.eye(4)

    def start_again(self) -> None:
        """The next scans count even at rest."""
        self._count = 0

    def take(self, scan: SettledScan) -> bool:
        if not scan.is_linked:
            self.start_again()
        step = between(self._last, scan.pose) if self._count else np.zeros(6)
        moved = float(np.linalg.norm(step[:3]) + _TURN_LEVER * self.scale * np.linalg.norm(step[3:]))
        if len(scan.points) == 0 or (moved < _NEW_VIEW * self.scale and self._count >= _FIRST_VIEWS):
            return False
        self.scale = self._scene.update(np.ascontiguousarray(scan.points.T, np.float32)).map_voxel
        self._count, self._last, self.travel = self._count + 1, scan.pose, self.travel + moved
        return True


def gathered(scans: Sequence[SettledScan], origin: Array, most: int | None = None) -> Array:
    """Their cloud in the frame whose pose in the odometry's is `origin`, with about `most` in all."""
    each, to_origin = most and max(most // max(len(scans), 1), 1), inverse(origin)
    clouds = [np.empty((6, 0))]
    for scan in scans:
        points = np.ascontiguousarray(thinned(scan.points.T, each), float)
        rays = points if scan.viewpoints is None else points - thinned(scan.viewpoints.T, each)
        clouds.append(_seen_from(points, np.ascontiguousarray(rays), to_origin @ scan.pose))
    return np.concatenate(clouds, axis=1)


@kernel
def _seen_from(points: Array, rays: Array, pose: Array) -> Array:
    cloud, reciprocals = np.empty((6, points.shape[1])), np.empty(points.shape[1])
    for n in range(points.shape[1]):
        reciprocals[n] = 1.0 / np.sqrt(rays[0, n] ** 2 + rays[1, n] ** 2 + rays[2, n] ** 2 + 1e-9)
    for i in range(3):
        a, b, c, shift = pose[i, 0], pose[i, 1], pose[i, 2], pose[i, 3]
        for n in range(points.shape[1]):
            cloud[i, n] = a * points[0, n] + b * points[1, n] + c * points[2, n] + shift
            cloud[3 + i, n] = (a * rays[0, n] + b * rays[1, n] + c * rays[2, n]) * reciprocals[n]
    return cloud


def middle_of(points: Array, viewpoint: Array, scale: float) -> Array:
    """Where they lie thickest on the ground. Far points count less, since they stand for little of it."""
    sample = thinned(points, 500)
    weights = 1.0 / (((sample - viewpoint[:, None]) ** 2).sum(axis=0) + (_NEAR * scale) ** 2)
    return sample @ weights / weights.sum() if len(weights) else viewpoint


def path_of(scans: Sequence[SettledScan], origin: Array) -> Array:
    return (np.array([scan.pose[:3, 3] for scan in scans]) - origin[:3, 3]) @ origin[:3, :3]


def averaged(cloud: Array, scale: float) -> Array:
    """One point for each small voxel: the mean, which has less noise than any of them."""
    table = VoxelTable(POINT_SPACING * scale, 1)
    return means_by_row(cloud, table.claim(cloud[:3])[0], table.count)


@kernel
def means_by_row(values: Array, rows: Array, count: int) -> Array:
    """Of the columns of `values` that share a row of a voxel table."""
    means, members = np.zeros((len(values), count)), np.zeros(count)
    for n in range(len(rows)):
        members[rows[n]] += 1.0
    for i in range(len(values)):
        for n in range(len(rows)):
            means[i, rows[n]] += values[i, n]
        for row in range(count):
            means[i, row] /= max(members[row], 1.0)
    return means
