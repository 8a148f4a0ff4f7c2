"""A map from above, for a planner: where a vehicle would hit something, where it would not, and what nobody saw."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from steam_dicp_ros.core.numerics.rotations import transformed
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import ConfigError, InputError
from steam_dicp_ros.maps.atlas import Atlas
from steam_dicp_ros.maps.space.sight import LOWEST_THING, Seen, Witnesses
from steam_dicp_ros.maps.space.traffic import is_traffic
from steam_dicp_ros.maps.submaps import POINT_SPACING

FREE, OCCUPIED, UNKNOWN = 0, 100, -1  # as in nav_msgs/OccupancyGrid
_HIT, _BEHIND, _CROSSED, _DRIVEN = 1, 2, 4, 8  # what is known of a cell
_RANGE = 40.0  # m from the path, within which a submap knows the ground's height well enough
_DEPTH = 0.6  # m: a thing is taken to be that thick, since only its front has points
_ROUGHNESS = 0.3  # m, by which a ray may be off
_LONGEST_SIDE = 32_767  # cells, which is the most that Nav2 takes
_LONGEST_STEP, _FLOOR_SAMPLES = 5.0, 200  # m between two positions of a path; submaps at which floors are counted


@dataclass(frozen=True)
class GridSettings:
    resolution: float = 0.1  # m
    band: Sequence[float] = (0.25, 2.0)  # m above the ground, between which things are obstacles
    floor: Sequence[float] = (-math.inf, math.inf)  # the z of the ground that is drawn, where there are several floors
    half_width: float = 0.0  # m to either side of the driven path, which are free whatever was seen

    def __post_init__(self) -> None:
        if not (0.01 <= self.resolution <= 10.0 and 0.0 <= self.half_width <= 10.0):
            raise ConfigError("the grid's resolution must be from 0.01 to 10 m, and its half width from 0 to 10 m")
        if not (len(self.band) == 2 and 0.0 < self.band[0] < self.band[1] < math.inf):
            raise ConfigError(f"the grid's band must be two heights above 0, the lower first, not {list(self.band)}")
        if not (len(self.floor) == 2 and self.floor[0] < self.floor[1]):
            raise ConfigError(f"the grid's floor must be two values of z, the lower first, not {list(self.floor)}")


class OccupancyGrid(NamedTuple):
    cells: Array  # (rows, columns) int8. Row 0 has the least y
    corner: Array  # x and y, where the first cell begins
    resolution: float


def occupancy_grid(
    atlas: Atlas, settings: GridSettings, progress: Callable[[range], Iterable[int]] = iter
) -> OccupancyGrid:
    """Raises `InputError` if it would be empty, or too large."""
    canvas, witnesses, count = _Canvas(atlas, settings), Witnesses(atlas), len(atlas.poses)
    for step in progress(range(2 * count)):  # all obstacles first, since they stop the rays
        (canvas.draw_obstacles if step < count else canvas.draw_free_space)(witnesses, step % count)
    if math.isinf(settings.floor[0]) and math.isinf(settings.floor[1]):
        _warn_of_floors(atlas)
    return canvas.grid()


class _Canvas:
    def __init__(self, atlas: Atlas, settings: GridSettings) -> None:
        self._atlas, self._settings, self._scales, corners = atlas, settings, list[float](), []
        for submap, pose in zip(atlas.submaps, atlas.poses, strict=True):
            path, reach = transformed(pose, submap.path)[:, :2], (_RANGE + 1.0) * submap.scale
            corners += [path.min(axis=0) - reach, path.max(axis=0) + reach]
            self._scales.append(submap.scale)
        self._first = np.floor(np.min(corners, axis=0) / settings.resolution)
        size = np.ceil(np.max(corners, axis=0) / settings.resolution) - self._first
        if size.max() > _LONGEST_SIDE:
            least = math.ceil(101.0 * size.max() * settings.resolution / _LONGEST_SIDE) / 100.0
            raise InputError(
                f"the grid would be {size.max():,.0f} cells long, and Nav2 takes {_LONGEST_SIDE:,}. "
                f"Give a resolution of {least:g} m or more"
            )
        self._flags = np.zeros(size[::-1].astype(int), np.uint8)

    def draw_obstacles(self, witnesses: Witnesses, submap: int) -> None:
        seen, pose, scale = witnesses.sight(submap).seen, witnesses.level_pose(submap), self._scales[submap]
        is_thing = (seen.heights > min(self._settings.band[0], LOWEST_THING * scale)) & self._in_range(seen, submap)
        things, heights = seen.cloud[:, is_thing], seen.heights[is_thing]
        is_passing = is_traffic(witnesses, things[:3], heights, pose, scale)
        is_in_band = (self._settings.band[0] < heights) & (heights < self._settings.band[1])
        things = things[:, is_in_band & ~is_passing & self._on_floor(things, heights, pose)]
        spots, rays, radius = *self._on_grid(things, pose), 0.5 * POINT_SPACING * scale
        self._paint(spots, spots, radius, _HIT)
        self._paint(spots + radius * rays, spots + (_DEPTH * scale - 2.0 * radius) * rays, 2.0 * radius, _BEHIND)

    def draw_free_space(self, witnesses: Witnesses, submap: int) -> None:
        """Where it saw the ground, or a ray passed through the lower half of the band. And where the vehicle drove."""
        seen, pose, scale = witnesses.sight(submap).seen, witnesses.level_pose(submap), self._scales[submap]
        low, high = self._settings.band
        is_used = self._in_range(seen, submap) & self._on_floor(seen.cloud, seen.heights, pose)
        ground = self._on_grid(seen.cloud[:, is_used & (np.abs(seen.heights) < min(low, LOWEST_THING * scale))], pose)[
            0
        ]
        self._paint(ground, ground, 0.8 * POINT_SPACING * scale, _CROSSED)

        rooms = 0.5 * (low + high) - seen.heights
        is_used &= seen.has_ray & (rooms > 0.0) & (seen.heights > -low)
        lengths, shares = seen.ranges[is_used], (rooms / np.maximum(-seen.cloud[5] * seen.ranges, 1e-6))[is_used]
        ends, rays = self._on_grid(seen.cloud[:, is_used], pose)
        _trace(self._flags, ends, ends - lengths * rays, shares, _DEPTH * scale / self._settings.resolution)
        if submap >= self._atlas.tiles:
            self._draw_path(submap, seen, pose)

    def grid(self) -> OccupancyGrid:
        """Cut to what is known."""
        self._trim_free_space()
        flags = np.arange(2 * _DRIVEN)
        values = np.where(flags & (_BEHIND | _CROSSED) == _CROSSED, FREE, UNKNOWN)
        values = np.where(flags & _DRIVEN, FREE, np.where(flags & _HIT, OCCUPIED, values)).astype(np.int8)
        rows, columns = (np.flatnonzero(self._flags.any(axis=axis)) for axis in (1, 0))
        if not len(rows):
            raise InputError(f"the grid is empty: the map has no ground whose z is within {list(self._settings.floor)}")
        cells = self._flags[rows[0] : rows[-1] + 1, columns[0] : columns[-1] + 1]
        for row in cells:
            row[:] = values.view(np.uint8)[row]
        corner = (self._first + [columns[0], rows[0]]) * self._settings.resolution
        return OccupancyGrid(cells.view(np.int8), corner, self._settings.resolution)

    def _trim_free_space(self) -> None:
        """Close the gaps between rays, and keep away from what is unknown: an unseen wall may begin right there."""
        width = 2 * math.ceil(_ROUGHNESS * np.median(self._scales) / self._settings.resolution - 1e-6) + 1
        crossed = ndimage.minimum_filter(ndimage.maximum_filter(self._flags & _CROSSED, width), width)
        crossed *= ndimage.minimum_filter(crossed | self._flags, width) > 0
        self._flags &= ~np.uint8(_CROSSED)
        self._flags |= crossed

    def _draw_path(self, submap: int, seen: Seen, pose: Array) -> None:
        atlas, scale = self._atlas, self._scales[submap]
        path = transformed(atlas.places[submap].to_level, atlas.submaps[submap].path)
        following = atlas.poses[min(submap + 1, len(atlas.poses) - 1), :3, 3]
        path = np.vstack([path, (following - pose[:3, 3]) @ pose[:3, :3]]).T
        spots = self._on_grid(np.vstack([path, path]), pose)[0]
        is_step = np.linalg.norm(np.diff(path), axis=0) < _LONGEST_STEP * scale
        starts, ends = spots[:, :-1], np.where(is_step, spots[:, 1:], spots[:, :-1])
        is_used = self._on_floor(path, seen.ground.heights_of(path), pose)[:-1]
        radius = max(self._settings.half_width, 0.5 * POINT_SPACING * scale)
        self._paint(starts[:, is_used], ends[:, is_used], radius, _DRIVEN)

    def _in_range(self, seen: Seen, submap: int) -> Array:
        return seen.ranges < _RANGE * self._scales[submap]

    def _on_floor(self, points: Array, heights: Array, pose: Array) -> Array:
        grounds = pose[2, :3] @ points[:3] + pose[2, 3] - heights
        return (self._settings.floor[0] < grounds) & (grounds < self._settings.floor[1])

    def _on_grid(self, cloud: Array, pose: Array) -> tuple[Array, Array]:
        """The points in cells, and their rays in cells for each metre."""
        turn = pose[:2, :3] / self._settings.resolution
        rays = cloud[3:] / np.maximum(np.linalg.norm(cloud[3:], axis=0), 0.5)
        return turn @ cloud[:3] + (pose[:2, 3] / self._settings.resolution - self._first)[:, None], turn @ rays

    def _paint(self, starts: Array, ends: Array, radius: float, flag: int) -> None:
        starts, ends = np.ascontiguousarray(starts), np.ascontiguousarray(ends)
        _paint(self._flags, starts, ends, radius / self._settings.resolution, flag)


def _warn_of_floors(atlas: Atlas) -> None:
    for position in atlas.poses[atlas.tiles :: len(atlas.poses) // _FLOOR_SAMPLES + 1, :3, 3]:
        if len(floors := atlas.floors_at(position, atlas.up_at(position))) > 1:
            heights = ", ".join(f"{z:.1f}" for z in sorted(one.position[2] for one in floors))
            log.warning(f"the grid shows all floors on top of each other: the base was at z {heights} m. Choose one")
            return


@kernel
def _paint(flags: Array, starts: Array, ends: Array, radius: float, flag: int) -> None:
    """The cells that a line goes through, and those whose middles are within the radius of it."""
    for n in range(starts.shape[1]):
        across, along = ends[0, n] - starts[0, n], ends[1, n] - starts[1, n]
        steps = int(np.sqrt(across**2 + along**2) / max(0.5 * radius, 0.25)) + 1
        for step in range(steps + (across != 0.0 or along != 0.0)):
            x, y = starts[0, n] + across * step / steps, starts[1, n] + along * step / steps
            for row in range(max(int(y - radius), 0), min(int(y + radius) + 1, flags.shape[0])):
                for column in range(max(int(x - radius), 0), min(int(x + radius) + 1, flags.shape[1])):
                    is_own = row == int(y) and column == int(x)
                    if is_own or (column + 0.5 - x) ** 2 + (row + 0.5 - y) ** 2 <= radius * radius:
                        flags[row, column] |= flag


@kernel
def _trace(flags: Array, ends: Array, starts: Array, shares: Array, own: float) -> None:
    """That share of each ray, from its end. The first `own` cells may be of the thing that it hit.

    A point's ray is the mean of all that hit it, and may lead through a shed that they passed on either side. So one
    that meets an obstacle does not count at all.
    """
    cells = np.empty((2, flags.shape[0] + flags.shape[1]), np.int64)
    for n in range(ends.shape[1]):
        across, along = starts[0, n] - ends[0, n], starts[1, n] - ends[1, n]
        length, count = np.sqrt(across**2 + along**2), 0
        for step in range(int(length)):
            x, y = ends[0, n] + across * step / length, ends[1, n] + along * step / length
            if not (0.0 <= x < flags.shape[1] and 0.0 <= y < flags.shape[0]):
                break
            if flags[int(y), int(x)] & _HIT and step > own:
                count = 0
                break
            cells[0, count], cells[1, count] = int(y), int(x)
            count += step < shares[n] * length
        for step in range(count):
            flags[cells[0, step], cells[1, step]] |= _CROSSED
