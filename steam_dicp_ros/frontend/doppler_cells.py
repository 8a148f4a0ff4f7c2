"""All the Doppler of a scan as about a thousand measurements.

Doppler is linear in direction, so the mean of the returns in a small cell of time, elevation and azimuth
obeys the same equation as one return, with less noise.
"""

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.jit import kernel

ELEVATION_ROWS = 20
_ROWS_PER_SINE = 28.65  # 2 degrees a row; the outer rows take all beyond 18 degrees
_TIME_SLICES, _AZIMUTH_SECTORS = 12, 32
_MOST_RETURNS = 150_000  # more are thinned, by an odd stride so that it visits every beam


@kernel
def elevation_row(sine: float) -> int:
    return min(
        max(np.int32(sine * np.float32(_ROWS_PER_SINE) + np.float32(ELEVATION_ROWS // 2)), 0), ELEVATION_ROWS - 1
    )  # type: ignore[return-value]


@kernel
def doppler_cells(
    points: Array, times: Array, doppler: Array, ranges: Array, keep: Array, first: float, last: float
) -> Array:
    """Rows of mean direction (3), time, Doppler and return count, with a column for each occupied cell."""
    rate = np.float32(_TIME_SLICES * 0.9999 / max(last - first, 1e-6))
    cells = np.empty(len(times), np.int32)
    unused = _TIME_SLICES * ELEVATION_ROWS * _AZIMUTH_SECTORS
    quarter = np.float32(0.9999 * _AZIMUTH_SECTORS / 4)
    for n in range(len(cells)):
        x, y, z = points[0, n], points[1, n], points[2, n]
        turn = y / (abs(x) + abs(y) + np.float32(1e-6))  # rises with azimuth, and is cheaper than atan2
        sector = np.int32((turn + np.float32(1.0 if x >= 0.0 else 3.0)) * quarter)
        moment = np.int32((times[n] - np.float32(first)) * rate)
        cell = (moment * ELEVATION_ROWS + elevation_row(z / ranges[n])) * _AZIMUTH_SECTORS + sector
        cells[n] = min(max(cell, 0), unused) if keep[n] else unused

    sums = np.zeros((unused + 1, 6), np.float32)
    for n in range(0, len(cells), 1 + 2 * (len(cells) // _MOST_RETURNS)):
        if cells[n] != unused:
            cell, scale = np.uint64(cells[n]), np.float32(1.0) / ranges[n]
            for i in range(3):
                sums[cell, i] += points[i, n] * scale
            sums[cell, 3] += times[n]
            sums[cell, 4] += doppler[n]
            sums[cell, 5] += np.float32(1.0)

    count = 0
    for cell in range(unused):
        count += sums[cell, 5] > 0.0
    means, column = np.empty((6, count)), 0
    for cell in range(unused):
        if sums[cell, 5] > 0.0:
            means[5, column] = sums[cell, 5]
            for i in range(5):
                means[i, column] = sums[cell, i] / sums[cell, 5]
            column += 1
    return means
