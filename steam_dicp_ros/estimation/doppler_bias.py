"""The Doppler bias model: an offset and an azimuth slope for each elevation row, and one false velocity.

Rows follow the beams of a scanning lidar without knowing them. Each has its own coefficients for the early and
the late half of a scan, because a row on the border of two beams sees one of them first and the other last.
Most of the bias shows in Doppler alone; the part that looks like a velocity shows only against geometry, so the
window estimates both together.
"""

import math

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.frontend.doppler_cells import ELEVATION_ROWS, elevation_row
from steam_dicp_ros.jit import kernel

BIAS_SIZE = 4 * ELEVATION_ROWS + 3

# Prior deviations, as shares of the noise of one return.
_ROW_DEVIATION, _OWN_DEVIATION = 0.6, 0.1
_VELOCITY_DEVIATIONS = np.array([0.2, 1.0, 1.0])  # along the view, where the rows tell it best, then across
_ROW_CORRELATION = 0.8
_HALF_CORRELATION = 0.6
_FORGETTING_TIME = 2000.0  # s, in which the bias may wander by its prior deviation


def bias_covariance(noise: float) -> Array:
    apart = np.abs(np.subtract.outer(np.arange(ELEVATION_ROWS), np.arange(ELEVATION_ROWS)))
    rows = _ROW_DEVIATION**2 * _ROW_CORRELATION**apart + _OWN_DEVIATION**2 * (apart == 0)
    covariance = np.diag(np.append(np.zeros(BIAS_SIZE - 3), _VELOCITY_DEVIATIONS**2))
    covariance[:-3, :-3] = np.kron(np.kron(rows, [[1.0, _HALF_CORRELATION], [_HALF_CORRELATION, 1.0]]), np.eye(2))
    return noise**2 * covariance


def bias_wander(noise: float, seconds: float) -> Array:
    """The variance that each coefficient gains in `seconds`."""
    return np.diag(bias_covariance(noise)) * seconds / _FORGETTING_TIME


def view_azimuth(directions: Array) -> float:
    """The sensor axis nearest to the middle of the field of view."""
    return 0.5 * math.pi * round(math.atan2(directions[1].sum(), directions[0].sum()) / (0.5 * math.pi))


@kernel
def bias_basis(directions: Array, late: Array, middle: float) -> tuple[Array, Array]:
    """For each direction, the five coefficients that it depends on, and its factor for each."""
    count, cos, sin = directions.shape[1], math.cos(middle), math.sin(middle)
    columns, basis = np.empty((count, 5), np.int64), np.empty((count, 5))
    for n in range(count):
        ahead, across = cos * directions[0, n] + sin * directions[1, n], cos * directions[1, n] - sin * directions[0, n]
        row = 2 * elevation_row(directions[2, n]) + late[n]
        columns[n, 0], basis[n, 0] = 2 * row, 1.0
        columns[n, 1], basis[n, 1] = 2 * row + 1, math.atan2(across, ahead)
        for i, share in enumerate((ahead, across, directions[2, n])):
            columns[n, 2 + i], basis[n, 2 + i] = BIAS_SIZE - 3 + i, share
    return columns, basis


@kernel
def without_bias(doppler: Array, columns: Array, basis: Array, bias: Array) -> Array:
    corrected = doppler.copy()
    for n in range(len(doppler)):
        for i in range(columns.shape[1]):
            corrected[n] -= basis[n, i] * bias[columns[n, i]]
    return corrected
