"""The gyroscope factor: between two nodes, the trajectory turns by what the gyroscope integrates.

For readings g, the turn rate is (I - gain) g(t + lag) - offset. The gain holds scale errors and a slight misalignment.
"""

import numpy as np

from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.sensors.imu.samples import HELD_PERIODS, RATE, ImuTrack
from steam_dicp_ros.sensors.imu.states import BIAS_SIZE, GAIN, LAG, OUTLIER, RATE_OFFSET

_SMOOTHING = 0.06  # s to either side; the trajectory follows what is left, and no vibration


def span_rates(track: ImuTrack, start: float, span: float, count: int) -> tuple[Array, Array]:
    """The mean rate in those of `count` spans that the samples reach, and the smooth rate at every node."""
    covered = min(max(int((track.times[-1] + HELD_PERIODS * track.period - start) / span + 0.5), 0), count)
    smooth = _smoothed(track.times, track.readings, start, span, count, track.mount)
    return track.means(RATE, start, span, covered), smooth


@kernel
def _smoothed(times: Array, readings: Array, start: float, span: float, count: int, mount: Array) -> Array:
    """The rates around the ends of each span, under a bell, in the lidar's axes."""
    rates, first = np.empty((count + 1, 3)), len(times) - 1
    while first > 0 and times[first] > start - _SMOOTHING:
        first -= 1
    for node in range(count + 1):
        total = x = y = z = 0.0
        for n in range(first, len(times)):
            weight = max(1.0 - ((times[n] - start - span * node) / _SMOOTHING) ** 2, 1e-3) ** 3
            total += weight
            x, y, z = x + weight * readings[n, 0], y + weight * readings[n, 1], z + weight * readings[n, 2]
        for i in range(3):
            rates[node, i] = (mount[i, 0] * x + mount[i, 1] * y + mount[i, 2] * z) / total
    return rates


@kernel
def lagged(rates: Array, smooth: Array, spans: float) -> Array:
    """The spans' mean rates that many spans later, taken as linear in time."""
    later = np.empty(rates.shape)
    for n in range(len(rates)):
        for i in range(3):
            later[n, i] = rates[n, i] + spans * (smooth[n + 1, i] - smooth[n, i])
    return later


@kernel
def corrected_rates(readings: Array, bias: Array) -> Array:
    """(I - gain) g - offset, for each row."""
    rates = np.empty(readings.shape)
    for n in range(len(rates)):
        for i in range(3):
            rates[n, i] = readings[n, i] - bias[RATE_OFFSET + i]
            for j in range(3):
                rates[n, i] -= bias[GAIN + 3 * i + j] * readings[n, j]
    return rates


@kernel
def gyro_errors(node_poses: Array, measured: Array, smooth: Array, bias: Array, span: float) -> tuple[Array, Array]:
    """e = w + offset - (I - gain) measured (rad/s) for each span, and w = log(R_start' R_end) / span."""
    errors, rates, per_interval = np.empty(measured.shape), np.empty(measured.shape), node_poses.shape[1] - 1
    for n in range(len(measured)):
        knot, node = n // per_interval, n % per_interval
        step = between(node_poses[knot, node], node_poses[knot, node + 1])
        for i in range(3):
            rates[n, i] = step[3 + i] / span
            errors[n, i] = rates[n, i] + bias[RATE_OFFSET + i] - measured[n, i]
            for j in range(3):
                errors[n, i] += bias[GAIN + 3 * i + j] * 0.5 * (smooth[n, j] + smooth[n + 1, j])
    return errors, rates


@kernel
def add_gyro(
    system: Array,
    node_poses: Array,
    pose_jacobians: Array,
    measured: Array,
    smooth: Array,
    bias: Array,
    span: float,
    power: float,
    vibration: float,
) -> None:
    """The factor of `gyro_errors`, for noise of this `power` (rad^2/s), and `vibration` of this variance (rad/s)^2.

    Between two knots, only the errors' mean teaches the bias: their deviations from it are mostly vibration.
    That mean also sets their robust weight, so that wrong readings cannot outweigh the planes.
    """
    per_interval, columns, last = node_poses.shape[1] - 1, pose_jacobians.shape[3], len(system)
    errors, rates = gyro_errors(node_poses, measured, smooth, bias, span)
    weight = span / power
    rows, mean = np.empty((per_interval, last + 1)), np.empty(last + 1)
    for knot in range(len(node_poses)):
        first, count = knot * columns // 2, min(per_interval, len(errors) - knot * per_interval)
        for i in range(3 if count > 0 else 0):
            j, k = (i + 1) % 3, (i + 2) % 3
            for c in range(last + 1):
                mean[c] = 0.0
            for node in range(count):
                n, start, end = knot * per_interval + node, pose_jacobians[knot, node], pose_jacobians[knot, node + 1]
                for c in range(last):
                    rows[node, c] = 0.0
                for c in range(columns):  # dw = (end - start) / span + w x (end + start) / 2, to first order
                    cross = rates[n, j] * (end[3 + k, c] + start[3 + k, c]) - rates[n, k] * (
                        end[3 + j, c] + start[3 + j, c]
                    )
                    rows[node, first + c] = (end[3 + i, c] - start[3 + i, c]) / span + 0.5 * cross
                    mean[first + c] += rows[node, first + c] / count
                rows[node, last] = errors[n, i]
                mean[last] += errors[n, i] / count
                for axis in range(3):
                    mean[last - BIAS_SIZE + GAIN + 3 * i + axis] += (
                        0.5 * (smooth[n, axis] + smooth[n + 1, axis]) / count
                    )
                mean[last - BIAS_SIZE + LAG] -= (smooth[n + 1, i] - smooth[n, i]) / (span * count)
            trust = 1.0 / (1.0 + weight * count * (mean[last] / OUTLIER) ** 2)
            for node in range(count):
                for c in range(first, first + columns):
                    rows[node, c] -= mean[c]
                rows[node, last] -= mean[last]
                add_row(system, rows[node], trust * weight * power / (power + vibration * span))
            mean[last - BIAS_SIZE + RATE_OFFSET + i] = 1.0
            add_row(system, mean, trust * weight * count)


@kernel
def add_row(system: Array, row: Array, weight: float) -> None:
    """`row` is the Jacobian of one error, then that error."""
    for a in range(len(system)):
        if row[a] != 0.0:
            for b in range(np.uint64(a), np.uint64(len(row))):
                system[a, b] += weight * row[a] * row[b]
