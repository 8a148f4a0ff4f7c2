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
        fine, coarse = (
            (_thinned(points, _FINE_POINTS), _thinned(points, _COARSE_POINTS)) if thinned else (points, points)
        )
        for level, surfels in enumerate(self.levels):
            surfels.insert(coarse if level else fine)

    def match(self, points: Array, matches: Matches, start: int, stop: int) -> None:
        for surfels in self.levels:
            surfels.match(points, matches, start, stop)


@kernel
def _thinned(points: Array, most: int) -> Array:
    thinned, step = np.empty((3, min(points.shape[1], most))), max(points.shape[1] / most, 1.0)
    for i in range(3):
        for n in range(thinned.shape[1]):
            thinned[i, n] = points[i, int(n * step)]
    return thinned
