"""The accelerometer's factor: between two knots, the IMU's velocity changes by what it integrates, less gravity."""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.sensors.imu.gyroscope import add_row
from steam_dicp_ros.sensors.imu.states import (
    ARM,
    BIAS_SIZE,
    FORCE_OFFSET,
    GAIN,
    GRAVITY,
    OUTLIER,
    STANDARD_GRAVITY,
    TILT,
)

_TELLING_RATE = 0.1  # rad/s; slower turns are mostly noise and offset, which would pull the IMU's position to zero


@kernel
def lever_terms(smooth: Array, spans: int, mount: Array, bias: Array, sign: float) -> tuple[Array, Array]:
    """At each knot: the part of the turn rate w that tells of the error in the position r, and the rest of w x r."""
    knots = (len(smooth) - 1) // spans + 1
    turn_rates, speeds = np.empty((knots, 3)), np.empty((knots, 3))
    for knot in range(knots):
        rate = smooth[knot * spans]
        share = 1.0 - _TELLING_RATE / max(np.sqrt(rate[0] ** 2 + rate[1] ** 2 + rate[2] ** 2), _TELLING_RATE)
        for i in range(3):
            j, k = (i + 1) % 3, (i + 2) % 3
            along_j, along_k = mount[j, 3] + (1.0 - share) * bias[ARM + j], mount[k, 3] + (1.0 - share) * bias[ARM + k]
            turn_rates[knot, i] = sign * share * rate[i]
            speeds[knot, i] = sign * (rate[j] * along_k - rate[k] * along_j)
    return turn_rates, speeds


@kernel
def corrected_readings(forces: Array, lever_speeds: Array, turn_rates: Array, bias: Array) -> tuple[Array, Array]:
    """The forces, turned by the gain's antisymmetric part, and w x r with the error of the position r added."""
    turned, speeds = forces.copy(), lever_speeds.copy()
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        for n in range(len(forces)):
            for other in (j, k):
                turned[n, i] -= 0.5 * (bias[GAIN + 3 * i + other] - bias[GAIN + 3 * other + i]) * forces[n, other]
        for n in range(len(speeds)):
            speeds[n, i] += turn_rates[n, j] * bias[ARM + k] - turn_rates[n, k] * bias[ARM + j]
    return turned, speeds


@kernel
def velocity_errors(
    node_poses: Array, node_twists: Array, forces: Array, lever_speeds: Array, bias: Array, span: float
) -> Array:
    """e = u(end) - u(start) - sum (R (f - offset) - g) span for each interval, in m/s and in the map's frame.

    u = R (v + w x r) is the IMU's velocity. `lever_speeds` are w x r at the knots, and `forces` are the spans' means.
    """
    spans, errors = node_poses.shape[1] - 1, np.zeros((len(node_poses), 3))
    for knot in range(len(errors)):
        for i in range(3):
            error = spans * span * (bias[GRAVITY + i] + bias[TILT + i])
            for j in range(3):
                error += node_poses[knot, spans, i, j] * (node_twists[knot, spans, j] + lever_speeds[knot + 1, j])
                error -= node_poses[knot, 0, i, j] * (node_twists[knot, 0, j] + lever_speeds[knot, j])
                for node in range(spans):
                    turn = 0.5 * (node_poses[knot, node, i, j] + node_poses[knot, node + 1, i, j])
                    error -= span * turn * (forces[knot * spans + node, j] - bias[FORCE_OFFSET + j])
            errors[knot, i] = error
    return errors


@kernel
def _add_size_of_gravity(system: Array, bias: Array) -> None:
    """Without it, gravity and the offset along it would wander off together."""
    row, first_bias = np.empty(len(system) + 1), len(system) - BIAS_SIZE
    for tilted in range(2):
        gravity = bias[GRAVITY:TILT] + tilted * bias[TILT:]
        size = np.sqrt((gravity**2).sum())
        if size > 0.5 * STANDARD_GRAVITY:
            row.fill(0.0)
            for i in range(3):
                row[first_bias + GRAVITY + i], row[first_bias + TILT + i] = (
                    gravity[i] / size,
                    tilted * gravity[i] / size,
                )
            row[-1] = size - STANDARD_GRAVITY
            add_row(system, row, 1.0)


@kernel
def add_accelerometer(
    system: Array,
    node_poses: Array,
    node_twists: Array,
    pose_jacobians: Array,
    twist_jacobians: Array,
    readings: Array,
    given_speeds: Array,
    turn_rates: Array,
    bias: Array,
    span: float,
    variance: float,
) -> None:
    """The factor of `velocity_errors` for the `corrected_readings`. Each error has this variance."""
    forces, lever_speeds = corrected_readings(readings, given_speeds, turn_rates, bias)
    spans, columns, first_bias = node_poses.shape[1] - 1, pose_jacobians.shape[3], len(system) - BIAS_SIZE
    errors = velocity_errors(node_poses, node_twists, forces, lever_speeds, bias, span)
    _add_size_of_gravity(system, bias)
    row, turned = np.empty(len(system) + 1), np.empty(3)
    for knot in range(len(errors)):
        first, square = knot * columns // 2, errors[knot, 0] ** 2 + errors[knot, 1] ** 2 + errors[knot, 2] ** 2
        for i in range(3):
            row.fill(0.0)
            for node in range(spans + 1):  # each adds R x to the error, for a vector x in the lidar's frame
                sign, axis = (node == spans) - (node == 0), node_poses[knot, node, i]
                for j in range(3):
                    turned[j] = sign * (node_twists[knot, node, j] + lever_speeds[knot + (node > 0), j])
                    for side in range(max(node - 1, 0), min(node + 1, spans)):
                        turned[j] -= 0.5 * span * (forces[knot * spans + side, j] - bias[FORCE_OFFSET + j])
                        row[first_bias + FORCE_OFFSET + j] += 0.5 * span * axis[j]
                        for k in range(3):
                            by_gain = 0.25 * span * axis[j] * readings[knot * spans + side, k]
                            row[first_bias + GAIN + 3 * j + k] += by_gain
                            row[first_bias + GAIN + 3 * k + j] -= by_gain
                    rate, after, before = turn_rates[knot + (node > 0)], (j + 1) % 3, (j + 2) % 3
                    row[first_bias + ARM + j] += sign * (axis[after] * rate[before] - axis[before] * rate[after])
                for j in range(3):
                    by_turn = turned[(j + 1) % 3] * axis[(j + 2) % 3] - turned[(j + 2) % 3] * axis[(j + 1) % 3]
                    for c in range(columns):
                        row[first + c] += by_turn * pose_jacobians[knot, node, 3 + j, c]
                        row[first + c] += sign * axis[j] * twist_jacobians[knot, node, j, c]
            row[first_bias + GRAVITY + i] = row[first_bias + TILT + i] = spans * span
            row[-1] = errors[knot, i]
            add_row(system, row, 1.0 / (variance + square / OUTLIER**2))
