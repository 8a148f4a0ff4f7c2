"""The paper's map: a few points in each voxel, and planes through a point's nearest neighbours."""

import math

import numpy as np

from steam_dicp_ros.mapping.planes import Matches, fit_plane
from steam_dicp_ros.numerics.voxel_table import EMPTY, ROW, VoxelTable, find_slot, pack
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel
from steam_dicp_ros.runtime.prefetch import AHEAD, prefetch_row

# A row of data is the number of points, then x, y, z of each, measured from the voxel's corner.


@kernel
def _insert(data: Array, cells: Array, size: float, spacing: float, rows: Array, points: Array) -> None:
    for n in range(len(rows)):
        prefetch_row(data, rows[min(n + AHEAD, len(rows) - 1)])
        row = rows[n]
        end = 1 + 3 * int(data[row, 0])
        if end == data.shape[1]:
            continue
        x, y = points[0, n] - size * cells[row, 0], points[1, n] - size * cells[row, 1]
        z = points[2, n] - size * cells[row, 2]
        nearest = np.inf
        for i in range(1, end, 3):
            nearest = min(nearest, (data[row, i] - x) ** 2 + (data[row, i + 1] - y) ** 2 + (data[row, i + 2] - z) ** 2)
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
def _match(
    slots: Array, data: Array, size: float, neighbours: int, points: Array, start: int, stop: int, matches: Matches
) -> None:
    found = np.empty((neighbours, 4))
    for n in range(start, stop):
        if _nearest(slots, data, size, points[0, n], points[1, n], points[2, n], found) < neighbours:
            continue
        mx = my = mz = xx = xy = xz = yy = yz = zz = 0.0
        for i in range(neighbours):
            mx, my, mz = mx + found[i, 0] / neighbours, my + found[i, 1] / neighbours, mz + found[i, 2] / neighbours
        for i in range(neighbours):
            x, y, z = found[i, 0] - mx, found[i, 1] - my, found[i, 2] - mz
            xx, xy, xz, yy, yz, zz = xx + x * x, xy + x * y, xz + x * z, yy + y * y, yz + y * z, zz + z * z
        x, y, z, least, middle, most = fit_plane(xx, xy, xz, yy, yz, zz)
        if most > 0.0:
            matches.normals[0, n], matches.normals[1, n], matches.normals[2, n] = x, y, z
            offset = x * (points[0, n] + found[0, 0]) + y * (points[1, n] + found[0, 1])
            matches.offsets[n] = offset + z * (points[2, n] + found[0, 2])
            matches.planarity[n] = (math.sqrt(middle) - math.sqrt(least)) / math.sqrt(most)
            matches.variances[n] = 2.0 * least / neighbours
            matches.tilts[n] = math.sqrt(least / (middle * neighbours))


class PointMap:
    def __init__(self, voxel_size: float, points_per_voxel: int, spacing: float, neighbours: int) -> None:
        self.table = VoxelTable(voxel_size, 1 + 3 * points_per_voxel)
        self._spacing, self._neighbours = spacing, neighbours

    def insert(self, points: Array) -> None:
        """Add points (3, N), except where the voxel is full or holds a point too near."""
        rows = self.table.claim(points)
        _insert(self.table.data, self.table.cells, self.table.size, self._spacing, rows, points)

    def points(self) -> Array:
        """All points, (N, 3)."""
        return _gather(self.table.data, self.table.cells, self.table.size, self.table.count)

    def match(self, points: Array, matches: Matches, start: int, stop: int) -> None:
        """For points[:, start:stop], the plane through the nearest map point with its neighbours' normal."""
        _match(self.table.slots, self.table.data, self.table.size, self._neighbours, points, start, stop, matches)
