"""A map of one plane for each voxel, fitted to the running mean and covariance of the points that fell into it."""

import math

import numpy as np

from steam_dicp_ros.mapping.planes import Matches, fit_plane
from steam_dicp_ros.numerics.se3 import exp
from steam_dicp_ros.numerics.voxel_table import EMPTY, VoxelTable
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel
from steam_dicp_ros.runtime.prefetch import AHEAD, prefetch_row

# A row is one cache line. The mean is measured from the voxel's corner, so float32 holds at any distance.
_COUNT, _MEAN, _SCATTER, _NORMAL, _THICKNESS, _WIDTH, _SHARPNESS = 0, 1, 4, 10, 13, 14, 15
_STALE = -1.0  # in place of the sharpness: the plane is to be fitted again
_FEWEST_POINTS = 6  # twice what defines a plane, so that its thickness can be told
_YOUNG_POINTS, _REFIT_POINTS = 16, 8  # beyond the first, a plane changes little, and is fitted once in this many
_NARROWEST = 0.08  # of the voxel's size: the least deviation within the plane
# The most variance across a plane, against the least within it. It admits the rim of a bush, at a low weight.
_FLATNESS = 0.5
_CHANCE = 7.0  # n scattered points look flatter than they are by up to exp(this / (n - 3))
_INDEPENDENT_POINTS = 20.0  # more do not make a normal surer: they share errors
# Roads and walls cross a tilted grid at an angle, so their noise is never split along a whole voxel face.
_TILT = np.array([0.0, 0.0, 0.0, 0.11, 0.07, 0.3])


@kernel
def _insert(data: Array, cells: Array, corner: Array, rows: Array, points: Array, full: float) -> None:
    for n in range(len(rows)):
        coming = rows[min(n + AHEAD, len(rows) - 1)]
        prefetch_row(data, coming)
        prefetch_row(cells, coming)
        row = np.uint64(rows[n])
        before = data[row, _COUNT]
        if before >= full:
            continue
        a, b, c = cells[row, 0], cells[row, 1], cells[row, 2]
        x = points[0, n] - (corner[0, 0] * a + corner[0, 1] * b + corner[0, 2] * c) - data[row, _MEAN]
        y = points[1, n] - (corner[1, 0] * a + corner[1, 1] * b + corner[1, 2] * c) - data[row, _MEAN + 1]
        z = points[2, n] - (corner[2, 0] * a + corner[2, 1] * b + corner[2, 2] * c) - data[row, _MEAN + 2]
        share = 1.0 / (before + 1.0)
        spread = share * before
        data[row, _COUNT] = before + 1.0
        data[row, _MEAN] += share * x
        data[row, _MEAN + 1] += share * y
        data[row, _MEAN + 2] += share * z
        data[row, _SCATTER] += spread * x * x
        data[row, _SCATTER + 1] += spread * x * y
        data[row, _SCATTER + 2] += spread * x * z
        data[row, _SCATTER + 3] += spread * y * y
        data[row, _SCATTER + 4] += spread * y * z
        data[row, _SCATTER + 5] += spread * z * z
        if before < _YOUNG_POINTS or int(before) % _REFIT_POINTS == 0:
            data[row, _SHARPNESS] = _STALE


@kernel
def _refit(data: Array, rows: Array, narrowest: float) -> None:
    for n in range(len(rows)):
        row = np.uint64(rows[n])
        if data[row, _SHARPNESS] != _STALE:
            continue
        data[row, _SHARPNESS] = 0.0
        count = data[row, _COUNT]
        if count < _FEWEST_POINTS:
            continue
        s = 1.0 / count
        x, y, z, least, middle, _ = fit_plane(
            s * data[row, _SCATTER],
            s * data[row, _SCATTER + 1],
            s * data[row, _SCATTER + 2],
            s * data[row, _SCATTER + 3],
            s * data[row, _SCATTER + 4],
            s * data[row, _SCATTER + 5],
        )
        if middle > narrowest * narrowest:  # a single scan line is no plane
            data[row, _NORMAL], data[row, _NORMAL + 1], data[row, _NORMAL + 2] = x, y, z
            data[row, _THICKNESS], data[row, _WIDTH] = least * count / (count - 3.0), middle
            # A voxel that is evenly filled looks the same when it is shifted, and so tells nothing: sharpness 0.
            flatness = data[row, _THICKNESS] / middle * math.exp(_CHANCE / (count - 3.0))
            data[row, _SHARPNESS] = max(1.0 - flatness / _FLATNESS, 0.0)


@kernel
def _match(
    data: Array, cells: Array, corner: Array, rows: Array, points: Array, start: int, noise: float, matches: Matches
) -> None:
    normals, offsets, planarity, variances, tilts = matches
    for index in range(len(rows)):
        coming = rows[min(index + AHEAD, len(rows) - 1)]
        prefetch_row(data, coming)
        prefetch_row(cells, coming)
        if rows[index] == EMPTY:
            continue
        row, n = np.uint64(rows[index]), np.uint64(start + index)
        sharpness = data[row, _SHARPNESS]
        if sharpness <= 0.0:
            continue
        a, b, c = cells[row, 0], cells[row, 1], cells[row, 2]
        x = corner[0, 0] * a + corner[0, 1] * b + corner[0, 2] * c + data[row, _MEAN]
        y = corner[1, 0] * a + corner[1, 1] * b + corner[1, 2] * c + data[row, _MEAN + 1]
        z = corner[2, 0] * a + corner[2, 1] * b + corner[2, 2] * c + data[row, _MEAN + 2]
        away = (points[0, n] - x) ** 2 + (points[1, n] - y) ** 2 + (points[2, n] - z) ** 2
        leverage = (1.0 + away / data[row, _WIDTH]) / data[row, _COUNT]
        variance = data[row, _THICKNESS] + (data[row, _THICKNESS] + noise * noise) * leverage
        variance /= sharpness * sharpness
        if variance < variances[n]:
            nx, ny, nz = data[row, _NORMAL], data[row, _NORMAL + 1], data[row, _NORMAL + 2]
            normals[0, n], normals[1, n], normals[2, n] = nx, ny, nz
            offsets[n], planarity[n], variances[n] = nx * x + ny * y + nz * z, sharpness, variance
            thickness = data[row, _THICKNESS] + 0.25 * noise * noise
            tilts[n] = math.sqrt(thickness / (data[row, _WIDTH] * min(data[row, _COUNT] - 3.0, _INDEPENDENT_POINTS)))


class SurfelMap:
    def __init__(self, voxel_size: float, noise: float, full: float = math.inf) -> None:
        """A voxel stops changing once it has `full` points."""
        self.table = VoxelTable(voxel_size, 16, exp(_TILT * math.sqrt(voxel_size))[:3, :3])
        self._noise, self._full = noise, float(full)

    def insert(self, points: Array) -> None:
        """Add points (3, N), and refit the planes that they changed."""
        table = self.table
        rows = table.claim(points)
        _insert(table.data, table.cells, table.from_grid, rows, points, self._full)
        _refit(table.data, rows, _NARROWEST * table.size)

    def match(self, points: Array, matches: Matches, start: int, stop: int) -> None:
        """Give points[:, start:stop] the plane of their voxel, where it is surer than the one that they have."""
        table = self.table
        rows = table.find(np.ascontiguousarray(points[:, start:stop]))
        _match(table.data, table.cells, table.from_grid, rows, points, start, self._noise, matches)
