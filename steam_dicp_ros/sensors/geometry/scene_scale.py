"""The near range and the voxel sizes that suit the scene, for those that the user has left at 0."""

import math
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import OUTDOOR_MAP_VOXEL, Config
from steam_dicp_ros.core.numerics.golden_ratio import GOLDEN_STEP
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel

_SAMPLED_RETURNS, _FEWEST_RETURNS = 500, 20  # enough for a quantile
_OWN_BODY = 0.5  # m: nearer returns are the lidar's cover or its mount, and say nothing of the scene
_EXTENT_SHARE = 0.9  # of the returns lie within the scene's extent
_OPEN_EXTENT = 20.0  # m: from here on a scene counts as outdoors, and has the sizes below
_MIN_RANGE, _SAMPLE_VOXEL = 3.0, 0.7  # m
_SMALLEST_SCALE = 0.2  # of those sizes: finer voxels would hold little but a return's noise
_GAIN = 0.2  # of each scan's extent, so that a passing truck changes little


class Sizes(NamedTuple):
    """In metres."""

    min_range: float
    sample_voxel: float
    map_voxel: float


@kernel
def _extent(points: Array, near: float, far: float) -> float:
    """In metres, to a hundredth of `_OPEN_EXTENT`, and at most that. 0 if too few returns are in range."""
    histogram, count, distances = np.zeros(100, np.int64), 0, np.empty(min(_SAMPLED_RETURNS, points.shape[1]))
    for k in range(len(distances)):
        turns = k * GOLDEN_STEP
        n = int((turns - int(turns)) * points.shape[1])
        distances[k] = math.sqrt(points[0, n] ** 2 + points[1, n] ** 2 + points[2, n] ** 2)
    for distance in distances:
        if near < distance < far:
            histogram[min(int(100.0 * distance / _OPEN_EXTENT), 99)] += 1
            count += 1
    within, bins = 0, 0
    while within < _EXTENT_SHARE * count:
        within, bins = within + histogram[bins], bins + 1
    return bins / 100.0 * _OPEN_EXTENT if count >= _FEWEST_RETURNS else 0.0


class SceneScale:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._scale: float | None = None

    def update(self, points: Array) -> Sizes:
        """The sizes for a scan with these points (3, N)."""
        config = self._config
        if extent := _extent(points, config.min_range or _OWN_BODY, config.max_range):
            seen = max(extent / _OPEN_EXTENT, _SMALLEST_SCALE)
            self._scale = seen if self._scale is None else self._scale * math.pow(seen / self._scale, _GAIN)
        scale = self._scale or 1.0
        return Sizes(
            config.min_range or scale * _MIN_RANGE,
            config.sample_voxel_size or scale * _SAMPLE_VOXEL,
            config.map_voxel_size or scale * OUTDOOR_MAP_VOXEL,
        )
