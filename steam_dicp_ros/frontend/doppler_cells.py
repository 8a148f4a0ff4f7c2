"""All the Doppler of a scan as a few hundred measurements.

Doppler is linear in direction, so the mean of the returns in a small cell of time, elevation and azimuth
obeys the same equation as one return, with less noise.
"""

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.frontend.sampling import means_of
from steam_dicp_ros.jit import kernel

ELEVATION_ROWS = 20
_ROWS_PER_SINE = 28.65  # 2 degrees a row; the outer rows take all beyond 18 degrees
_TIME_SLICES, _SECTORS = 8, 32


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
    rate, quarter = np.float32(_TIME_SLICES * 0.9999 / max(last - first, 1e-6)), np.float32(0.9999 * _SECTORS / 4)
    cells, final = np.empty(len(times), np.int32), _TIME_SLICES * ELEVATION_ROWS * _SECTORS - 1
    for n in range(len(cells)):
        x, y = points[0, n], points[1, n]
        turn = y / (abs(x) + abs(y) + np.float32(1e-6))  # rises with azimuth, and is cheaper than atan2
        sector = np.int32((turn + np.float32(1.0 if x >= 0.0 else 3.0)) * quarter)
        moment = np.int32((times[n] - np.float32(first)) * rate)
        cells[n] = (moment * ELEVATION_ROWS + elevation_row(points[2, n] / ranges[n])) * _SECTORS + sector

    columns, sums, count = np.full(final + 1, -1, np.int16), np.empty((final + 1, 6), np.float32), 0
    for n in range(len(cells)):
        if keep[n]:
            cell = np.uint64(min(max(int(cells[n]), 0), final))
            if columns[cell] < 0:
                columns[cell] = count
                for i in range(6):
                    sums[count, i] = 0.0
                count += 1
            column, scale = np.uint64(columns[cell]), np.float32(1.0) / ranges[n]
            for i in range(3):
                sums[column, i] += points[i, n] * scale
            sums[column, 3] += times[n]
            sums[column, 4] += doppler[n]
            sums[column, 5] += np.float32(1.0)
    return means_of(sums[:count])
