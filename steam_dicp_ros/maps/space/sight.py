"""What a submap has seen of a spot: a thing, empty space, or nothing at all.

That tells what has come or gone between two drives, and what only passed by during one.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.spatial import cKDTree

from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.maps.atlas import Atlas
from steam_dicp_ros.maps.recognition.layer_images import LAYERS, thickened, widened
from steam_dicp_ros.maps.space.ground import Ground
from steam_dicp_ros.maps.submaps import Submap
from steam_dicp_ros.sensors.sampling import moved_rows

RANGE = 60.0  # m from the path: further out, a submap's rays are too rough, and thin things may have no point
LOWEST_THING = 0.25  # m above the ground
_CELL, _HALF_WIDTH = 0.5, 160  # m, and cells from the image's middle to its edge
_ONE_DIRECTION = 0.7  # the length of a point's mean ray, if it was seen from about one side
_MOST_WITNESSES, _HELD_SIGHTS = 12, 48
_ONE_THING, _TALLER_THAN_WIDE = 2.0, 5.0  # m from a point whose fate is known; that many times as far above it


class Seen(NamedTuple):
    """A submap's points in its level frame."""

    cloud: Array  # (6, N)
    heights: Array  # above the ground
    ranges: Array  # to the path. Each ray was at least that long
    ground: Ground

    @classmethod
    def of(cls, submap: Submap, to_level: Array) -> "Seen":
        cloud, path = submap.cloud(to_level), submap.path @ to_level[:3, :3].T + to_level[:3, 3]
        ground = Ground(cloud[:3], path, submap.scale)
        return cls(cloud, ground.heights_of(cloud), cKDTree(path).query(cloud[:3].T)[0], ground)

    @property
    def has_ray(self) -> Array:
        return np.einsum("in,in->n", self.cloud[3:], self.cloud[3:]) > _ONE_DIRECTION**2


class Sight:
    """Columns of layers above the ground: those in which a submap has things, and those that its rays went through."""

    def __init__(self, submap: Submap, to_level: Array) -> None:
        self.seen = seen = Seen.of(submap, to_level)
        self._cell, self._lowest = _CELL * submap.scale, LOWEST_THING * submap.scale
        things, crossed = np.zeros((2, 2 * _HALF_WIDTH, 2 * _HALF_WIDTH), np.uint32)
        cells, bits = self._cells(seen.cloud, seen.heights)
        np.bitwise_or.at(things.reshape(-1), cells, bits)
        used = seen.has_ray & (seen.ranges < RANGE * submap.scale)
        ends = np.vstack([seen.cloud[:2, used] / self._cell + _HALF_WIDTH, seen.heights[used] / self._cell])
        _cross(ends, np.ascontiguousarray(seen.cloud[3:, used]), seen.ranges[used] / self._cell, crossed)
        self._things = widened(thickened(things, 1), 1)
        # A ray that skims a fence says nothing of what is behind it, so one must have passed lower down too.
        self._empty = crossed & (crossed << 1 | 1) & ~self._things

    def verdicts(self, points: Array) -> tuple[Array, Array]:
        """Of points (3, N) in the level frame: whether it has a thing at each, and whether it saw through there."""
        cells, bits = self._cells(points, self.seen.ground.heights_of(points))
        return self._things.take(cells) & bits != 0, self._empty.take(cells) & bits != 0

    def _cells(self, points: Array, heights: Array) -> tuple[Array, Array]:
        """The column of each, and the bit of its layer. The ground, and what is outside, has no bit."""
        x, y, z = *(points[:2] / self._cell + _HALF_WIDTH), heights / self._cell
        is_inside = (np.minimum(x, y) >= 0.0) & (np.maximum(x, y) < 2 * _HALF_WIDTH) & (z < LAYERS)
        is_inside &= heights > self._lowest
        cells = (x.astype(np.int64) * 2 * _HALF_WIDTH + y.astype(np.int64)) * is_inside
        return cells, is_inside.astype(np.uint32) << (z * is_inside).astype(np.uint32)


class Witnesses:
    """The submaps of an atlas, or those `among` them, as judges of what stands at a spot."""

    def __init__(self, atlas: Atlas, among: Array | None = None) -> None:
        self.atlas, self._among = atlas, among
        self.sight = lru_cache(_HELD_SIGHTS)(lambda one: Sight(atlas.submaps[one], atlas.places[one].to_level))

    def near(self, position: Array, scale: float) -> list[int]:
        return self.atlas.around(position, 2.0 * _HALF_WIDTH * _CELL * scale, self._among)[:_MOST_WITNESSES]

    def level_pose(self, submap: int) -> Array:
        """T_map_level."""
        return self.atlas.poses[submap] @ inverse(self.atlas.places[submap].to_level)

    def counts(self, points: Array, pose: Array, scale: float) -> Array:
        """For points (3, N) in a frame amid them, at `pose`: how many have a thing at each, and how many saw none."""
        points, counts = np.ascontiguousarray(points), np.zeros((2, points.shape[1]), np.int64)
        for one in self.near(pose[:3, 3], scale):
            counts += self.sight(one).verdicts(moved_rows(points, inverse(self.level_pose(one)) @ pose))
        return counts


def as_whole_things(points: Array, is_absent: Array, is_present: Array, scale: float) -> Array:
    """Which of the points (3, N) are absent. Rays miss most of a thing, so the others go with the nearest known."""
    is_known = is_absent | is_present
    if not is_absent.any() or is_known.all():
        return is_absent
    squeezed = points.T / [1.0, 1.0, _TALLER_THAN_WIDE]
    nearest = cKDTree(squeezed[is_known]).query(squeezed[~is_known], distance_upper_bound=_ONE_THING * scale)[1]
    absent = is_absent.copy()
    absent[~is_known] = np.append(is_absent[is_known], False)[nearest]
    return absent


@kernel
def _cross(ends: Array, rays: Array, lengths: Array, crossed: Array) -> None:
    """Back along each ray from its end. All is in cells."""
    for n in range(len(lengths)):
        step = 1.0 / np.sqrt(rays[0, n] ** 2 + rays[1, n] ** 2 + rays[2, n] ** 2)
        for back in range(1, int(lengths[n])):
            x, y = ends[0, n] - back * step * rays[0, n], ends[1, n] - back * step * rays[1, n]
            z = ends[2, n] - back * step * rays[2, n]
            if min(x, y) >= 0.0 and max(x, y) < len(crossed) and 0.0 <= z < LAYERS:
                crossed[int(x), int(y)] |= 1 << int(z)
