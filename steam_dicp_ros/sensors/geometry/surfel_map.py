"""A map of surfels: a plane for each voxel, fitted to its points' running mean and covariance, at several sizes."""

import math

import numpy as np

from steam_dicp_ros.core.numerics.se3 import exp
from steam_dicp_ros.core.numerics.voxel_table import EMPTY, VoxelTable, rows_of
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.intrinsics import AHEAD, add_to_row, prefetch_row
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.sensors.geometry.planes import LEAST, MIDDLE, OFFSET, PLANARITY, TILT, VARIANCE, Matches, fit_planes

# A row is one cache line. The mean is measured from the voxel's corner, so float32 holds at any distance.
_COUNT, _MEAN, _SCATTER, _NORMAL, _THICKNESS, _WIDTH, _SHARPNESS = 0, 1, 4, 10, 13, 14, 15
_STALE = np.float32(2.0)  # taken off the sharpness, which is then negative, while the plane waits to be fitted again
_FEWEST_POINTS = 6  # twice what defines a plane, so that its thickness can be told
_EARLY_POINTS, _REFIT_POINTS = 16, 8  # beyond the first, a plane changes little, and is fitted once in this many
_NARROWEST = 0.08  # of the voxel's size: the least deviation within the plane
# Of a voxel whose points form no plane, as in foliage. Its thickness makes it weak evidence, but sparse scans need it.
_ROUND_SHARPNESS = 0.5
_LARGEST_ROUND = 3.0  # map voxels; a larger voxel holds several things, and counts only if it is flat
# In a strict map: the most variance across a plane, against the least within it. It admits the rim of a bush.
_FLATNESS = 0.5
_CHANCE = 7.0  # n scattered points look flatter than they are by up to exp(this / (n - 3))
_CHANCE_FACTORS = np.exp(_CHANCE / np.maximum(np.arange(512) - 3.0, 1.0)).astype(np.float32)  # by n
_INDEPENDENT_POINTS = 20.0  # more do not make a normal surer: they share errors
# Roads and walls cross a tilted grid at an angle, so their noise is never split along a whole voxel face.
_GRID_TILT = np.array([0.0, 0.0, 0.0, 0.11, 0.07, 0.3])

LEVEL_RATIO = 3  # between the voxel sizes of two levels
_FULL_SURFEL = 50  # points, in the finest voxels
ENOUGH_POINTS, FEW_POINTS = (5000, 2500), (3500, 1200)  # of a scan: for the finest voxels, and for the others


@kernel
def _insert(data: Array, rows: Array, offsets: Array, full: float, narrowest: float, is_strict: bool) -> None:
    """Add points to their rows, and fit the planes again that are due."""
    stale, count, zero, one = np.empty(len(rows) + 1, np.uint64), np.uint64(0), np.float32(0.0), np.float32(1.0)
    for n in range(len(rows)):  # without a branch, which would often be mispredicted
        prefetch_row(data, rows[np.uint64(min(n + AHEAD, len(rows) - 1))])
        row = np.uint64(rows[n])
        before, sharpness = data[row, _COUNT], data[row, _SHARPNESS]
        grows = before < np.float32(full)
        x, y, z = (
            offsets[0, n] - data[row, _MEAN],
            offsets[1, n] - data[row, _MEAN + 1],
            offsets[2, n] - data[row, _MEAN + 2],
        )
        share = np.float32(grows) / (before + one)
        spread = share * before
        whole = np.uint32(before)
        due = grows & (whole >= _FEWEST_POINTS - 1) & ((whole < _EARLY_POINTS) | (whole % _REFIT_POINTS == 0))
        stale[count] = row
        count += np.uint64(due & (sharpness >= 0.0))
        mean = (np.float32(grows), share * x, share * y, share * z)
        scatter = (spread * x * x, spread * x * y, spread * x * z, spread * y * y, spread * y * z, spread * z * z)
        add_to_row(data, row, (*mean, *scatter, zero, zero, zero, zero, zero, -_STALE * np.float32(due)))
    covariances = np.empty((6, np.int64(count)))
    for n in range(count):
        scale = one / data[stale[n], _COUNT]
        for i in range(6):
            covariances[i, n] = scale * data[stale[n], _SCATTER + i]
    _store(data, stale[:count], fit_planes(covariances), narrowest, is_strict)


@kernel
def _store(data: Array, rows: Array, planes: Array, narrowest: float, is_strict: bool) -> None:
    for n in range(len(rows)):
        row, middle = rows[n], planes[MIDDLE, n]
        count = data[row, _COUNT]
        thickness = planes[LEAST, n] * count / (count - 3.0)
        data[row, _NORMAL], data[row, _NORMAL + 1], data[row, _NORMAL + 2] = planes[0, n], planes[1, n], planes[2, n]
        data[row, _THICKNESS], data[row, _WIDTH] = thickness, middle
        strictness = _CHANCE_FACTORS[min(np.uint32(count), len(_CHANCE_FACTORS) - 1)] / _FLATNESS
        bluntness = thickness / max(middle, narrowest**2) * (strictness if is_strict else 1.0 - _ROUND_SHARPNESS)
        # A single scan line is no plane.
        data[row, _SHARPNESS] = max(1.0 - bluntness, 0.0) * np.float32(middle > narrowest**2)


@kernel
def _match(
    points: Array, to_grid: Array, from_grid: Array, slots: Array, cells: Array, voxels: int,
    data: Array, start: int, noise: float, matches: Array,
) -> None:  # fmt: skip
    """First the surfels are gathered, so that the arithmetic can take several at once."""
    rows, offsets, _ = rows_of(points, to_grid, from_grid, slots, cells, voxels, False)
    count, first, square_noise = len(rows), np.uint64(start), np.float32(noise * noise)
    found, scores = np.empty((_NORMAL + 6, count), np.float32), np.empty((3, count), np.float32)
    for n in range(count):
        prefetch_row(data, rows[np.uint64(min(n + AHEAD, count - 1))])
        row = np.uint64(max(rows[n], 0))
        found[_COUNT, n] = data[row, _COUNT]
        for i in range(3):
            found[_MEAN + i, n], found[_NORMAL + i, n] = offsets[i, n] - data[row, _MEAN + i], data[row, _NORMAL + i]
            found[_THICKNESS + i, n] = data[row, _THICKNESS + i]
    for n in range(count):
        x, y, z, members = found[_MEAN, n], found[_MEAN + 1, n], found[_MEAN + 2, n], found[_COUNT, n]
        thickness, width, sharpness = found[_THICKNESS, n], found[_WIDTH, n], found[_SHARPNESS, n]
        leverage = (width + x * x + y * y + z * z) / (width * members)
        variance = (thickness + (thickness + square_noise) * leverage) / (sharpness * sharpness)
        scores[0, n] = variance if (rows[n] != EMPTY) & (sharpness > 0.0) else np.float32(np.inf)
        independent = min(members - np.float32(3.0), np.float32(_INDEPENDENT_POINTS))
        scores[1, n] = np.sqrt((thickness + np.float32(0.25) * square_noise) / (width * independent))
        scores[2, n] = found[_NORMAL, n] * x + found[_NORMAL + 1, n] * y + found[_NORMAL + 2, n] * z
    for n in range(np.uint64(count)):
        along = (
            found[_NORMAL, n] * points[0, n]
            + found[_NORMAL + 1, n] * points[1, n]
            + found[_NORMAL + 2, n] * points[2, n]
        )
        offset, old = along - scores[2, n], matches[OFFSET, first + n]
        matches[OFFSET, first + n] = offset if scores[0, n] < matches[VARIANCE, first + n] else old
    for part in range(TILT + 1):
        if part in (OFFSET, VARIANCE):
            continue
        values = scores[1] if part == TILT else found[_SHARPNESS] if part == PLANARITY else found[_NORMAL + part]
        for n in range(np.uint64(count)):
            value, old = values[n], matches[part, first + n]
            matches[part, first + n] = value if scores[0, n] < matches[VARIANCE, first + n] else old
    for n in range(np.uint64(count)):
        matches[VARIANCE, first + n] = min(matches[VARIANCE, first + n], scores[0, n])


class SurfelMap:
    def __init__(self, voxel_size: float, noise: float, full: float = math.inf, is_strict: bool = True) -> None:
        """A voxel stops changing once it has `full` points. If it `is_strict`, only flat points give a plane."""
        self.table = VoxelTable(voxel_size, 16, exp(_GRID_TILT * math.sqrt(voxel_size))[:3, :3])
        self._noise, self._full, self._is_strict = noise, float(full), is_strict

    def insert(self, points: Array) -> Array:
        """Add points (3, N), and refit the planes that they changed. Gives each point's row of the table."""
        table = self.table
        rows, offsets = table.claim(points)
        _insert(table.data, rows, offsets, self._full, _NARROWEST * table.size, self._is_strict)
        return rows

    def match(self, points: Array, matches: Matches, start: int, stop: int) -> None:
        """Give points[:, start:stop] the plane of their voxel, where it is surer than the one that they have."""
        part = points if stop - start == points.shape[1] else points[:, start:stop].copy()
        _match(part, *self.table.index, self.table.data, start, self._noise, matches.rows)


class SurfelPyramid:
    def __init__(self, voxel_size: float, levels: int, noise: float, is_strict: bool = False) -> None:
        self.levels = [
            SurfelMap(voxel_size * scale, noise, _FULL_SURFEL * scale**2, is_strict or scale > _LARGEST_ROUND)
            for scale in (LEVEL_RATIO**level for level in range(levels))
        ]
        self._noise, self._is_strict = noise, is_strict
        self._matched_levels = levels  # so a scene that has called for a finer level does without the largest

    def add_finer_level(self) -> None:
        size = self.levels[0].table.size / LEVEL_RATIO
        self.levels.insert(0, SurfelMap(size, self._noise, _FULL_SURFEL, self._is_strict))

    def drop_finest_level(self) -> None:
        del self.levels[0]

    def insert(self, points: Array, limits: tuple[int, int] | None = None) -> None:
        """Add points (3, N): at most the first of `limits` to the finest voxels, and the second to the others."""
        for level, surfels in enumerate(self.levels):
            most = points.shape[1] if limits is None else limits[level > 0]
            surfels.insert(_thinned(points, most) if points.shape[1] > most else points)

    def match(self, points: Array, matches: Matches, start: int, stop: int) -> None:
        for surfels in self.levels[: self._matched_levels]:
            surfels.match(points, matches, start, stop)


@kernel
def _thinned(points: Array, most: int) -> Array:
    thinned, step = np.empty((3, most)), points.shape[1] / most
    for n in range(most):
        index = np.uint64(np.int64(n * step))
        thinned[0, n], thinned[1, n], thinned[2, n] = points[0, index], points[1, index], points[2, index]
    return thinned
