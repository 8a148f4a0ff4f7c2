"""All the Doppler of a scan as a few hundred measurements.

Doppler is linear in direction, so the mean of the returns in a small cell of time, elevation and azimuth
obeys the same equation as one return, with less noise.
"""

import numpy as np

from steam_dicp_ros.frontend.sampling import DOPPLER, RANGE, TIME, means_of
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.intrinsics import add_to_row
from steam_dicp_ros.runtime.jit import kernel

_TIME_SLICES, _ELEVATION_ROWS, _SECTORS = 8, 20, 64  # fine enough for the bias, yet a few hundred are occupied
_ROWS_PER_SINE = 28.65  # 2 degrees a row; the outer rows take all beyond 18 degrees
CELL_COUNT = _TIME_SLICES * _ELEVATION_ROWS * _SECTORS
# A cell has a mean direction (3), time and Doppler, a count of returns, and then these. The second is below
# `CELL_COUNT`, and a cell keeps it from scan to scan.
MEAN_RANGE, NUMBER = 6, 7


@kernel
def doppler_cells(returns: Array, keep: Array, first: float, last: float) -> Array:
    """A column for each occupied cell of a scan that lasts from `first` to `last`."""
    rate, quarter = np.float32(_TIME_SLICES * 0.9999 / max(last - first, 1e-6)), np.float32(0.9999 * _SECTORS / 4)
    cells = np.empty(len(keep), np.uint32)
    for n in range(len(cells)):
        x, y = returns[0, n], returns[1, n]
        turn = y / (abs(x) + abs(y) + np.float32(1e-6))  # rises with azimuth, and is cheaper than atan2
        sector = np.int32((turn + np.float32(1.0 if x >= 0.0 else 3.0)) * quarter)
        row = np.int32(
            returns[2, n] / returns[RANGE, n] * np.float32(_ROWS_PER_SINE) + np.float32(_ELEVATION_ROWS // 2)
        )
        row = min(max(row, np.int32(0)), np.int32(_ELEVATION_ROWS - 1))
        moment = np.int32((returns[TIME, n] - np.float32(first)) * rate)
        cell = min(np.uint32((moment * _ELEVATION_ROWS + row) * _SECTORS + sector), np.uint32(CELL_COUNT - 1))
        cells[n] = cell if keep[n] else np.uint32(CELL_COUNT)

    columns, occupied, count = np.zeros(CELL_COUNT + 1, np.uint16), np.empty(CELL_COUNT + 2, np.uint32), np.uint64(1)
    columns[CELL_COUNT] = count  # what is not kept is summed too, in a column that is then dropped
    for n in range(len(cells)):
        cell = cells[n]
        if columns[cell] == 0:
            count += np.uint64(1)
            columns[cell], occupied[count] = count, cell
        cells[n] = columns[cell]
    sums, one = np.zeros((np.int64(count) + 1, 8), np.float32), np.float32(1.0)
    for n in range(len(cells)):
        distance, scale = returns[RANGE, n], one / returns[RANGE, n]
        x, y, z = returns[0, n] * scale, returns[1, n] * scale, returns[2, n] * scale
        add_to_row(sums, cells[n], (x, y, z, returns[TIME, n], returns[DOPPLER, n], one, distance, one))
    means = means_of(sums[2:], NUMBER + 1)
    for column in range(means.shape[1]):
        means[NUMBER, column] = occupied[column + 2]
    return means
