"""The map around the vehicle."""

from functools import partial

import numpy as np

from steam_dicp_ros.config import OUTDOOR_MAP_VOXEL, Config
from steam_dicp_ros.core.numerics.voxel_table import VoxelTable
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.workers import Workers
from steam_dicp_ros.sensors.geometry.planes import Matches
from steam_dicp_ros.sensors.geometry.point_map import PointMap
from steam_dicp_ros.sensors.geometry.surfel_map import ENOUGH_POINTS, FEW_POINTS, SurfelPyramid

_USUAL_VOXELS = 30_000  # of 1 m in a street, for which room is made at the start
_CROP_PERIOD = 24  # scans; at least the most tables there can be
_SHOWN_STRIDE = 9  # points that are only for display need not be dense
# A finer level comes and goes at these shares of the voxel size. They differ, so that it does not flicker.
_REFINE_BELOW, _COARSEN_ABOVE = 0.6, 0.8


class LocalMap:
    """Points to show and save, and planes to match: from those points, or from surfels of several sizes."""

    def __init__(self, config: Config, workers: Workers, is_strict: bool = False) -> None:
        """If it `is_strict`, foliage gives no planes."""
        self._radius, self._workers = config.map_radius, workers
        self._centre, self._crops = np.zeros(3), 0
        self._limits = FEW_POINTS if config.thin_map else ENOUGH_POINTS
        self._size = config.map_voxel_size or OUTDOOR_MAP_VOXEL
        self._points = PointMap(
            self._size, config.map_points_per_voxel, config.map_point_spacing, config.plane_neighbors
        )
        levels = config.surfel_levels if config.plane_source == "surfels" else 0
        self._surfels = SurfelPyramid(self._size, levels, config.point_noise, is_strict)
        for table in self._tables():  # growing on the way would delay single scans by milliseconds
            table.reserve(int(_USUAL_VOXELS * self._size / table.size))

    def __bool__(self) -> bool:
        return self._points.table.count > 0

    def insert(self, points: Array, voxel_size: float, thinned: bool) -> None:
        """Add points (3, N) of a scene that calls for voxels of this size. A new map needs them all."""
        if not self._surfels.levels:
            self._points.insert(points)
            return
        refined = self._surfels.levels[0].table.size < self._size
        if not refined and voxel_size < _REFINE_BELOW * self._size:
            self._surfels.add_finer_level()
        elif refined and voxel_size > _COARSEN_ABOVE * self._size:
            self._surfels.drop_finest_level()
        self._points.insert(points[:, ::_SHOWN_STRIDE].copy())
        self._surfels.insert(points, self._limits if thinned else None)

    def crop(self, centre: Array) -> None:
        """Drop what is beyond the radius. That takes a pass over a table, so they take turns."""
        tables, self._centre, self._crops = self._tables(), centre.copy(), self._crops + 1
        if (turn := self._crops % _CROP_PERIOD) < len(tables):
            tables[turn].crop(centre, self._radius)

    def clear(self) -> None:
        for table in self._tables():
            table.clear()

    def points(self) -> Array:
        points = self._points.points()
        return points[np.linalg.norm(points - self._centre, axis=1) <= self._radius]

    def match(self, points: Array) -> Matches:
        matches, planes = Matches.none(points.shape[1]), self._surfels if self._surfels.levels else self._points
        self._workers.split(partial(planes.match, points, matches), points.shape[1])
        return matches

    def _tables(self) -> list[VoxelTable]:
        return [self._points.table, *(surfels.table for surfels in self._surfels.levels)]
