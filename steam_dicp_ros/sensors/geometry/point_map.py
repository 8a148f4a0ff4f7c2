"""The paper's map: a few points in each voxel, and planes through a point's nearest neighbours."""

import math

import numpy as np

from steam_dicp_ros.core.numerics.voxel_table import EMPTY, ROW, VoxelTable, find_slot, pack
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.intrinsics import AHEAD, prefetch_row
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.sensors.geometry.planes import (
    LEAST,
    MIDDLE,
    MOST,
    OFFSET,
    PLANARITY,
    TILT,
    VARIANCE,
    Matches,
    fit_planes,
)

# A row of data is the number of points, then x, y, z of each, measured from the voxel's corner.


@kernel
def _insert(data: Array, spacing: float, rows: Array, offsets: Array) -> None:
    for n in range(len(rows)):
        prefetch_row(data, rows[min(n + AHEAD, len(rows) - 1)])
        row = rows[n]
        end = 1 + 3 * int(data[row, 0])
        if end == data.shape[1]:
            continue
        x, y, z, nearest = offsets[0, n], offsets[1, n], offsets[2, n], np.float32(np.inf)
        for i in range(1, end, 3):
            square = (data[row, i] - x) ** 2 + (data[row, i + 1] - y) ** 2 + (data[row, i + 2] - z) ** 2
            nearest = square if square < nearest else nearest
        if nearest >= spacing * spacing:
            data[row, end], data[row, end + 1], data[row, end + 2] = x, y, z
            data[row, 0] += 1.0


@kernel
def _gather(data: Array, cells: Array, size: float, count: int) -> Array:
    total = 0
    for row in range(count):
        total += int(data[row, 0])
    points, n = np.empty((total, 3)), 0
    for row in range(count):
        for index in range(int(data[row, 0])):
            for i in range(3):
                points[n, i] = size * cells[row, i] + data[row, 1 + 3 * index + i]
            n += 1
    return points


@kernel
def _nearest(slots: Array, data: Array, size: float, px: float, py: float, pz: float, found: Array) -> int:
    """Fill `found` with (offset from p, squared distance) of the nearest points in the 27 voxels around p."""
    cx, cy, cz = math.floor(px / size), math.floor(py / size), math.floor(pz / size)
    count, wanted = 0, len(found)
    for neighbour in range(13, 40):  # the point's own voxel first
        vx, vy, vz = cx + neighbour % 3 - 1, cy + neighbour // 3 % 3 - 1, cz + neighbour // 9 % 3 - 1
        row = slots[find_slot(slots, pack(vx, vy, vz)), ROW]
        if row == EMPTY:
            continue
        for i in range(1, 1 + 3 * int(data[row, 0]), 3):
            x, y, z = (
                size * vx + data[row, i] - px,
                size * vy + data[row, i + 1] - py,
                size * vz + data[row, i + 2] - pz,
            )
            square = x * x + y * y + z * z
            if count == wanted and square >= found[wanted - 1, 3]:
                continue
            count = min(count + 1, wanted)
            place = count - 1
            while place > 0 and found[place - 1, 3] > square:
                for j in range(4):
                    found[place, j] = found[place - 1, j]
                place -= 1
            found[place, 0], found[place, 1], found[place, 2], found[place, 3] = x, y, z, square
    return count


@kernel
def _neighbourhoods(slots: Array, data: Array, size: float, neighbours: int, points: Array) -> tuple[Array, Array]:
    """The scatter (6, N) of each point's neighbours, zero if they are too few, and the nearest of them (3, N)."""
    found, scatter, nearest = np.empty((neighbours, 4)), np.zeros((6, points.shape[1])), points.copy()
    for n in range(points.shape[1]):
        if _nearest(slots, data, size, points[0, n], points[1, n], points[2, n], found) < neighbours:
            continue
        mx = my = mz = xx = xy = xz = yy = yz = zz = 0.0
        for i in range(neighbours):
            mx, my, mz = mx + found[i, 0] / neighbours, my + found[i, 1] / neighbours, mz + found[i, 2] / neighbours
        for i in range(neighbours):
            x, y, z = found[i, 0] - mx, found[i, 1] - my, found[i, 2] - mz
            xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
        scatter[0, n], scatter[1, n], scatter[2, n] = xx, xy, xz
        scatter[3, n], scatter[4, n], scatter[5, n] = yy, yz, zz
        for i in range(3):
            nearest[i, n] += found[0, i]
    return scatter, nearest


@kernel
def _match(planes: Array, nearest: Array, neighbours: int, start: int, matches: Array) -> None:
    for n in range(planes.shape[1]):
        least, middle, most, column = planes[LEAST, n], planes[MIDDLE, n], planes[MOST, n], start + n
        if most > 0.0:
            matches[OFFSET, column] = 0.0
            for i in range(3):
                matches[i, column] = planes[i, n]
                matches[OFFSET, column] += planes[i, n] * nearest[i, n]
            matches[PLANARITY, column] = (math.sqrt(middle) - math.sqrt(least)) / math.sqrt(most)
            matches[VARIANCE, column] = 2.0 * least / neighbours
            matches[TILT, column] = math.sqrt(least / (middle * neighbours))


class PointMap:
    def __init__(self, voxel_size: float, points_per_voxel: int, spacing: float, neighbours: int) -> None:
        self.table = VoxelTable(voxel_size, 1 + 3 * points_per_voxel)
        self._spacing, self._neighbours = spacing, neighbours

    def insert(self, points: Array) -> None:
        """Add points (3, N), except where the voxel is full or holds a point too near."""
        rows, offsets = self.table.claim(points)
        _insert(self.table.data, self._spacing, rows, offsets)

    def points(self) -> Array:
        """All points, (N, 3)."""
        return _gather(self.table.data, self.table.cells, self.table.size, self.table.count)

    def match(self, points: Array, matches: Matches, start: int, stop: int) -> None:
        """For points[:, start:stop], the plane through the nearest map point with its neighbours' normal."""
        table, part = self.table, np.ascontiguousarray(points[:, start:stop])
        scatter, nearest = _neighbourhoods(table.slots, table.data, table.size, self._neighbours, part)
        _match(fit_planes(scatter), nearest, self._neighbours, start, matches.rows)
