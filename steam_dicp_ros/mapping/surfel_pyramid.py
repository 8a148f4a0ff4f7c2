"""Surfels of several sizes. A point takes the surest plane that any of them offers."""

import numpy as np

from steam_dicp_ros.mapping.planes import Matches
from steam_dicp_ros.mapping.surfel_map import SurfelMap
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel

LEVEL_RATIO = 3  # between the voxel sizes of two levels
_FULL_SURFEL = 50  # points, in the finest voxels
_FINE_POINTS, _COARSE_POINTS = 5000, 2500  # of a scan are enough for the finest voxels, and for the others


class SurfelPyramid:
    def __init__(self, voxel_size: float, levels: int, noise: float) -> None:
        self.levels = [
            SurfelMap(voxel_size * scale, noise, _FULL_SURFEL * scale**2)
            for scale in (LEVEL_RATIO**level for level in range(levels))
        ]
        self._noise = noise

    def add_finer_level(self) -> None:
        self.levels.insert(0, SurfelMap(self.levels[0].table.size / LEVEL_RATIO, self._noise, _FULL_SURFEL))

    def drop_finest_level(self) -> None:
        del self.levels[0]

    def insert(self, points: Array, thinned: bool) -> None:
        """Add points (3, N). A young map needs all of them."""
        for level, surfels in enumerate(self.levels):
            most = _COARSE_POINTS if level else _FINE_POINTS
            surfels.insert(_thinned(points, most) if thinned and points.shape[1] > most else points)

    def match(self, points: Array, matches: Matches, start: int, stop: int) -> None:
        for surfels in self.levels:
            surfels.match(points, matches, start, stop)


@kernel
def _thinned(points: Array, most: int) -> Array:
    thinned, step = np.empty((3, most)), points.shape[1] / most
    for n in range(most):
        index = np.uint64(np.int64(n * step))
        thinned[0, n], thinned[1, n], thinned[2, n] = points[0, index], points[1, index], points[2, index]
    return thinned
