"""The map of a whole run: a bounded sample for the report, and all of it on request."""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.sensors.geometry.point_map import PointMap
from steam_dicp_ros.tracking.output.stretch import Stretch

_PREVIEW_POINTS = 400_000


class RunMap:
    def __init__(self, voxel_size: float | None, origin: Array) -> None:
        """Points are kept relative to `origin`, so that they hold their precision far from the odometry frame's."""
        self._whole = None if voxel_size is None else PointMap(voxel_size, 1, 0.0, 4)
        self._preview: list[Array] = [np.empty((0, 3), np.float32)]
        self._origin, self._count, self._stride = origin, 0, 2

    def add(self, stretch: Stretch) -> None:
        points = stretch.points() - self._origin
        if self._whole is not None:
            self._whole.insert(np.ascontiguousarray(points.T))
        self._preview.append(points[self._count % self._stride :: self._stride].astype(np.float32))
        self._count += len(self._preview[-1])
        if self._count > _PREVIEW_POINTS:
            self._preview = [np.concatenate(self._preview)[::2].copy()]
            self._count, self._stride = len(self._preview[0]), 2 * self._stride

    def whole(self) -> Array | None:
        return None if self._whole is None else self._whole.points() + self._origin

    def preview(self) -> Array:
        return np.concatenate(self._preview) + self._origin
