"""The map around the vehicle."""

from collections.abc import Sequence

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.mapping.planes import Matches
from steam_dicp_ros.mapping.point_map import PointMap
from steam_dicp_ros.mapping.surfel_map import SurfelMap
from steam_dicp_ros.workers import Workers

_LEVEL_RATIO = 3
_USUAL_VOXELS = 30_000
_FULL_SURFEL = 50  # points, in the finest voxels
_SHOWN_STRIDE = 7  # points that are only for display need not be dense


class LocalMap:
    """Points to show and save, and planes to match: from those points, or from surfels of several sizes."""

    def __init__(self, config: Config, workers: Workers) -> None:
        self._radius, self._workers = config.map_radius, workers
        self._points = PointMap(
            config.map_voxel_size, config.map_points_per_voxel, config.map_point_spacing, config.plane_neighbors
        )
        levels = config.surfel_levels if config.plane_source == "surfels" else 0
        self._surfels = [
            SurfelMap(config.map_voxel_size * scale, config.point_noise, _FULL_SURFEL * scale**2)
            for scale in (_LEVEL_RATIO**level for level in range(levels))
        ]
        self._tables = [self._points.table, *(surfels.table for surfels in self._surfels)]
        for table in self._tables:  # growing on the way would delay single scans by milliseconds
            table.reserve(int(_USUAL_VOXELS * config.map_voxel_size / table.size))
        self._layers: Sequence[PointMap | SurfelMap] = self._surfels if self._surfels else (self._points,)

    def __bool__(self) -> bool:
        return self._points.table.count > 0

    def insert(self, points: Array) -> None:
        """Add points (3, N)."""
        self._points.insert(points[:, :: _SHOWN_STRIDE if self._surfels else 1].copy())
        for level, surfels in enumerate(self._surfels):
            surfels.insert(points[:, :: _LEVEL_RATIO**level].copy())

    def crop(self, centre: Array) -> None:
        for table in self._tables:
            table.crop(centre, self._radius)

    def clear(self) -> None:
        for table in self._tables:
            table.clear()

    def points(self) -> Array:
        return self._points.points()

    def match(self, points: Array) -> Matches:
        matches = Matches.none(points.shape[1])

        def match_part(start: int, stop: int) -> None:
            for layer in self._layers:
                layer.match(points, matches, start, stop)

        self._workers.split(match_part, points.shape[1])
        return matches
