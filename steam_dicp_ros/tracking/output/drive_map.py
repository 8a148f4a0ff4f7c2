"""The map of a whole drive in bounded memory: a point for each voxel, and larger voxels once that is full."""

from collections.abc import Sequence

import numpy as np

from steam_dicp_ros.core.numerics.voxel_table import first_in_each_voxel
from steam_dicp_ros.core.runtime.arrays import Array

_BYTES_PER_POINT = 64  # 12 to keep it, and the rest while the map is thinned or saved
_FULLEST = 0.7  # of the room, after thinning; more would have it thinned again at once
_COARSENING = 2.0 ** (1 / 3)  # of the voxels' size


class DriveMap:
    def __init__(self, voxel_size: float, megabytes: int) -> None:
        self.voxel_size, self._count = voxel_size, 0
        self._points = np.empty((megabytes * 10**6 // _BYTES_PER_POINT, 3), np.float32)
        self._origin: Array | None = None  # so that float32 holds far from the odometry frame's own

    def add(self, points: Array) -> None:
        """Points (N, 3) in the odometry frame."""
        if self._origin is None and len(points):
            self._origin = np.round(points[0])
        while len(points):
            room = len(self._points) - self._count
            taken, points = points[:room], points[room:]
            self._points[self._count : self._count + len(taken)] = taken - self._origin
            self._count += len(taken)
            if self._count == len(self._points):
                self._thin()
                while self._count > _FULLEST * len(self._points):
                    self.voxel_size *= _COARSENING
                    self._thin()

    def points(self, newest: Sequence[Array] = ()) -> Array:
        """In the odometry frame, followed by the `newest` as they are."""
        self._thin()
        points = np.concatenate([self._points[: self._count], *newest], dtype=np.float64)
        if self._origin is not None:
            points[: self._count] += self._origin
        return points

    def _thin(self) -> None:
        self._count = first_in_each_voxel(self._points[: self._count], self.voxel_size)
