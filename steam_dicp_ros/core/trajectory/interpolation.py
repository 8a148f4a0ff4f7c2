"""The trajectory between two knots, and the motion prior that ties them (Anderson and Barfoot, 2015).

A knot is a pose T_odom_sensor and its rates, which are the body twist.
Jacobians have one column for each coordinate of the first knot, then of the second.
"""

import numpy as np

from steam_dicp_ros.core.numerics.products import add_product
from steam_dicp_ros.core.numerics.se3 import (
    JACOBIAN,
    JACOBIAN_INVERSE,
    ad_series,
    adjoint,
    exp,
    inverse,
    log,
    matmul,
)
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE

_AT_KNOT = 1e-12  # the weight of a knot's rate in a query's is 1 at that knot alone, but for rounding


@kernel
def local_states(poses: Array, rates: Array, knot: int) -> Array:
    """Both ends of the interval after `knot` in the local variable xi(t) = log(T_knot^-1 T(t)).

    Rows: (xi, xi') at the start, then at the end. Columns: the Jacobian, then the value.
    """
    size, value = KNOT_SIZE, 2 * KNOT_SIZE
    states = np.zeros((2 * size, 2 * size + 1))
    for i in range(6, size):
        states[i, i], states[i, value] = 1.0, rates[knot, i - 6]

    step = matmul(inverse(poses[knot]), poses[knot + 1])
    xi, back, twist = log(step), adjoint(inverse(step)), rates[knot + 1]
    speed = ad_series(JACOBIAN_INVERSE, xi, twist)
    for i in range(6):
        states[size + i, value], states[size + 6 + i, value] = xi[i], speed[i, 12]
        for j in range(6):
            states[size + i, size + j] = states[size + 6 + i, size + 6 + j] = speed[i, j]
            total = 0.0
            for k in range(6):
                total -= speed[i, k] * back[k, j]
            states[size + i, j] = total
    for i in range(6):  # xi depends on the two poses alone, and xi' on them through xi
        for j in range(6):
            by_start = by_end = 0.0
            for k in range(6):
                by_start += speed[i, 6 + k] * states[size + k, j]
                by_end += speed[i, 6 + k] * speed[k, j]
            states[size + 6 + i, j], states[size + 6 + i, size + j] = by_start, by_end
    return states


@kernel
def prior_error(states: Array, transition: Array) -> Array:
    """gamma(end) - Phi gamma(start), as [Jacobian | value]."""
    size = len(states) // 2
    error = states[size:].copy()
    for a in range(len(transition)):
        for b in range(len(transition)):
            for i in range(6):
                for j in range(states.shape[1]):
                    error[6 * a + i, j] -= transition[a, b] * states[6 * b + i, j]
    return error


@kernel
def interpolate(poses: Array, rates: Array, blend: Array, poses_only: bool) -> tuple[Array, Array, Array, Array]:
    """Pose, twist and their Jacobians at every query of `blend`, each shaped (intervals, queries, ..).

    With `poses_only`, the other three have no queries.
    """
    intervals, queries, columns = len(poses) - 1, len(blend), 2 * KNOT_SIZE
    shape = (intervals, 0 if poses_only else queries, 6, columns)
    node_poses, node_twists = np.empty((intervals, queries, 4, 4)), np.empty(shape[:3])
    pose_jacobians, twist_jacobians = np.zeros(shape), np.zeros(shape)
    xi, rate, local, chain = np.empty(6), np.empty(6), np.empty((12, columns)), np.empty((12, 6))
    for knot in range(intervals):
        states = local_states(poses, rates, knot)
        for query in range(queries):
            side = 1 if blend[query, 1, 3] > 0.5 else 0
            if abs(blend[query, 1, 1 + 2 * side] - 1.0) < _AT_KNOT:  # there the state is the knot's own
                for i in range(4):
                    for j in range(4):
                        node_poses[knot, query, i, j] = poses[knot + side, i, j]
                for i in range(0 if poses_only else 6):
                    node_twists[knot, query, i], column = rates[knot + side, i], side * KNOT_SIZE + i
                    pose_jacobians[knot, query, i, column] = twist_jacobians[knot, query, i, column + 6] = 1.0
                continue
            for i in range(6):
                xi[i] = rate[i] = 0.0
                for b in range(1, blend.shape[2]):
                    xi[i] += blend[query, 0, b] * states[6 * b + i, columns]
                    rate[i] += blend[query, 1, b] * states[6 * b + i, columns]
            step = exp(xi)
            for i in range(4):
                for j in range(4):
                    total = 0.0
                    for k in range(4):
                        total += poses[knot, i, k] * step[k, j]
                    node_poses[knot, query, i, j] = total
            if poses_only:
                continue
            local.fill(0.0)  # the Jacobians of xi, then of its rate
            for b in range(1, blend.shape[2]):
                for i in range(12):
                    weight = blend[query, i // 6, b]
                    for j in range(columns):
                        local[i, j] += weight * states[6 * b + i % 6, j]
            series, back = ad_series(JACOBIAN, xi, rate), adjoint(inverse(step))
            for i in range(6):
                node_twists[knot, query, i] = series[i, 12]
                for k in range(6):
                    pose_jacobians[knot, query, i, k] = back[i, k]
                    chain[k, i], chain[6 + k, i] = series[i, 6 + k], series[i, k]
            add_product(pose_jacobians[knot, query], 0, 0, chain[6:], local[:6], 6)
            add_product(twist_jacobians[knot, query], 0, 0, chain, local, 6)
    return node_poses, node_twists, pose_jacobians, twist_jacobians
