"""All the Doppler of a scan as a few hundred measurements.

Doppler is linear in direction, so the mean of the returns in a small cell of time, elevation and azimuth
obeys the same equation as one return, with less noise.
"""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.frontend.sampling import COUNT, DOPPLER, RANGE, TIME, means_of, time_order
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel

_TIME_SLICES, _ELEVATION_ROWS, _SECTORS = 8, 20, 64  # fine enough for the bias, yet a few hundred are occupied
_ROWS_PER_SINE = 28.65  # 2 degrees a row; the outer rows take all beyond 18 degrees
CELL_COUNT = _TIME_SLICES * _ELEVATION_ROWS * _SECTORS
_RANGE_SUM = 6  # among the sums of a cell, after those that become means


class Cells(NamedTuple):
    numbers: Array  # below `CELL_COUNT`; a cell keeps its number from scan to scan
    rows: Array  # mean direction (3), time and Doppler, and the count of returns
    ranges: Array  # mean

    def in_time_order(self, indices: Array) -> "Cells":
        order = time_order(self.rows[TIME], indices)
        return Cells(self.numbers[order], self.rows.take(order, axis=1), self.ranges[order])


def doppler_cells(returns: Array, keep: Array, first: float, last: float) -> Cells:
    """The occupied cells of a scan that lasts from `first` to `last`, from rows x, y, z, time, Doppler and range."""
    numbers, sums = _sum_cells(returns[:3], returns[TIME], returns[DOPPLER], returns[RANGE], keep, first, last)
    return Cells(numbers, means_of(sums), sums[:, _RANGE_SUM] / sums[:, COUNT])


@kernel
def _sum_cells(
    points: Array, times: Array, doppler: Array, ranges: Array, keep: Array, first: float, last: float
) -> tuple[Array, Array]:
    rate, quarter = np.float32(_TIME_SLICES * 0.9999 / max(last - first, 1e-6)), np.float32(0.9999 * _SECTORS / 4)
    cells = np.empty(len(times), np.int32)
    for n in range(len(cells)):
        x, y = points[0, n], points[1, n]
        turn = y / (abs(x) + abs(y) + np.float32(1e-6))  # rises with azimuth, and is cheaper than atan2
        sector = np.int32((turn + np.float32(1.0 if x >= 0.0 else 3.0)) * quarter)
        row = np.int32(points[2, n] / ranges[n] * np.float32(_ROWS_PER_SINE) + np.float32(_ELEVATION_ROWS // 2))
        moment = np.int32((times[n] - np.float32(first)) * rate)
        cells[n] = (moment * _ELEVATION_ROWS + min(max(int(row), 0), _ELEVATION_ROWS - 1)) * _SECTORS + sector

    columns, sums = np.full(CELL_COUNT, -1, np.int16), np.empty((CELL_COUNT, 7), np.float32)
    occupied, count = np.empty(CELL_COUNT, np.int32), 0
    for n in range(len(cells)):
        if keep[n]:
            cell = np.uint64(min(max(int(cells[n]), 0), CELL_COUNT - 1))
            if columns[cell] < 0:
                columns[cell], occupied[count] = count, cell
                for i in range(7):
                    sums[count, i] = 0.0
                count += 1
            column, scale = np.uint64(columns[cell]), np.float32(1.0) / ranges[n]
            for i in range(3):
                sums[column, i] += points[i, n] * scale
            sums[column, TIME] += times[n]
            sums[column, DOPPLER] += doppler[n]
            sums[column, COUNT] += np.float32(1.0)
            sums[column, _RANGE_SUM] += ranges[n]
    return occupied[:count], sums[:count]
