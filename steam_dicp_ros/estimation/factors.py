"""The paper's factors, as contributions to the normal equations of one scan.

The trajectory is known at nodes, and is linear between them. A measurement's `place` is its time in spans
between nodes. Equations are summed over each span and lifted to the knots once.
"""

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.estimation.elimination import add_lifted
from steam_dicp_ros.estimation.interpolation import local_states, prior_error
from steam_dicp_ros.geometry.se3 import matmul
from steam_dicp_ros.jit import kernel


@kernel
def add_motion_prior(system: Array, poses: Array, rates: Array, transition: Array, information: Array) -> None:
    size = len(information)
    for knot in range(len(poses) - 1):
        error = prior_error(local_states(poses, rates, knot), transition)
        block = np.zeros((size, size + 1))
        for i in range(size):
            for j in range(size):
                block[i, j] = information[i, j]
                block[i, size] += information[i, j] * error[j, 2 * size]
        add_lifted(system, knot * size, error[:, : 2 * size].copy(), block)


@kernel
def span_ends(places: Array, spans: int) -> Array:
    """Where each span's measurements start and stop in `places`, which is sorted. The outer spans extrapolate."""
    ends = np.zeros(spans + 1, np.uint64)
    index = 0
    for span in range(1, spans):
        while index < len(places) and places[index] < span:
            index += 1
        ends[span] = index
    ends[spans] = len(places)
    return ends


@kernel
def place_points(node_poses: Array, points: Array, places: Array) -> Array:
    """T(t) q for sensor points (3, N) in any order: odometry-frame points (3, N)."""
    per_interval = node_poses.shape[1] - 1
    spans = len(node_poses) * per_interval
    table = np.empty((spans, 3, 8))
    for span in range(spans):
        knot, node = span // per_interval, span % per_interval
        for i in range(3):
            for j in range(4):
                table[span, i, j] = node_poses[knot, node, i, j]
                table[span, i, 4 + j] = node_poses[knot, node + 1, i, j] - node_poses[knot, node, i, j]
    placed = np.empty((3, len(places)))
    for n in range(len(places)):
        s = np.uint64(min(max(int(places[n]), 0), spans - 1))
        late, x, y, z = places[n] - s, points[0, n], points[1, n], points[2, n]
        for i in range(3):
            start = table[s, i, 0] * x + table[s, i, 1] * y + table[s, i, 2] * z + table[s, i, 3]
            change = table[s, i, 4] * x + table[s, i, 5] * y + table[s, i, 6] * z + table[s, i, 7]
            placed[i, n] = start + late * change
    return placed


@kernel
def add_point_to_plane(
    system: Array,
    node_poses: Array,
    pose_jacobians: Array,
    points: Array,
    places: Array,
    normals: Array,
    errors: Array,
    weights: Array,
    twists: Array,
    duals: Array,
    ignored: Array,
) -> None:
    """e = n'(T(t) q - p), in metres. The last three arguments are a `DegeneracyProjection`."""
    per_interval, columns = node_poses.shape[1] - 1, pose_jacobians.shape[3]
    ends = span_ends(places, len(node_poses) * per_interval)
    rows, block = np.empty((13, len(places))), np.empty((12, 13))
    for span in range(len(ends) - 1):
        knot, node, start, stop = span // per_interval, span % per_interval, ends[span], ends[span + 1]
        if start == stop:
            continue
        for side in range(2):
            pose = node_poses[knot, node + side]
            for i in range(3):
                a, b, c, row = pose[0, i], pose[1, i], pose[2, i], 6 * side + i
                for n in range(start, stop):
                    share = (2 * side - 1) * (places[n] - span) + (1 - side)
                    rows[row, n] = share * (a * normals[0, n] + b * normals[1, n] + c * normals[2, n])
            for i in range(3):
                j, k, row = (i + 1) % 3, (i + 2) % 3, 6 * side
                for n in range(start, stop):
                    rows[row + 3 + i, n] = points[j, n] * rows[row + k, n] - points[k, n] * rows[row + j, n]
            for m in range(len(twists)):  # the last row serves as scratch
                a, row = twists[m], 6 * side
                for n in range(start, stop):
                    along = a[0] * rows[row, n] + a[1] * rows[row + 1, n] + a[2] * rows[row + 2, n]
                    along += a[3] * rows[row + 3, n] + a[4] * rows[row + 4, n] + a[5] * rows[row + 5, n]
                    rows[12, n] = along * ignored[m, n]
                for i in range(6):
                    for n in range(start, stop):
                        rows[row + i, n] -= duals[m, i] * rows[12, n]
        for n in range(start, stop):
            rows[12, n] = errors[n]
        _weighted_products(block, rows, weights, start, stop)
        jacobian = pose_jacobians[knot, node : node + 2].copy().reshape(12, columns)
        add_lifted(system, knot * columns // 2, jacobian, block)


@kernel
def doppler_errors(node_twists: Array, directions: Array, places: Array, measured: Array) -> Array:
    """e = r' + d'v(t), in m/s: a static point recedes at -d'v when the sensor's body velocity is v."""
    per_interval = node_twists.shape[1] - 1
    ends = span_ends(places, len(node_twists) * per_interval)
    errors = measured.copy()
    for span in range(len(ends) - 1):
        knot, node = span // per_interval, span % per_interval
        for i in range(3):
            first, change = node_twists[knot, node, i], node_twists[knot, node + 1, i] - node_twists[knot, node, i]
            for n in range(ends[span], ends[span + 1]):
                errors[n] += directions[i, n] * (first + (places[n] - span) * change)
    return errors


@kernel
def add_doppler(
    system: Array,
    twist_jacobians: Array,
    directions: Array,
    places: Array,
    bias_jacobian: Array,
    errors: Array,
    weights: Array,
) -> None:
    """The factor of `doppler_errors`, where Doppler sees the velocity v(t) + bias_jacobian bias."""
    per_interval, columns = twist_jacobians.shape[1] - 1, twist_jacobians.shape[3]
    first_bias, last = (len(twist_jacobians) + 1) * columns // 2, len(system)
    ends = span_ends(places, len(twist_jacobians) * per_interval)
    rows, block, jacobian = np.empty((7, len(places))), np.empty((6, 7)), np.empty((6, columns))
    both_ends = np.concatenate((bias_jacobian, bias_jacobian))
    for span in range(len(ends) - 1):
        knot, node, start, stop = span // per_interval, span % per_interval, ends[span], ends[span + 1]
        if start == stop:
            continue
        for n in range(start, stop):
            fraction, rows[6, n] = places[n] - span, errors[n]
            for i in range(3):
                rows[i, n], rows[3 + i, n] = (1.0 - fraction) * directions[i, n], fraction * directions[i, n]
        _weighted_products(block, rows, weights, start, stop)
        for i in range(6):
            for j in range(columns):
                jacobian[i, j] = twist_jacobians[knot, node + i // 3, i % 3, j]
        first = knot * columns // 2
        add_lifted(system, first, jacobian, block)
        add_lifted(system, first_bias, both_ends, block)
        cross = matmul(jacobian.T.copy(), matmul(block[:, :6].copy(), both_ends))
        for j in range(columns):
            for column in range(last - first_bias):
                system[first + j, first_bias + column] += cross[j, column]


@kernel
def eliminate_jitter(system: Array, first_offset: int, variances: Array) -> None:
    """Marginalise a false velocity of these variances, which has the same Jacobian as the bias's offset."""
    size = len(system)
    column = np.empty(size + 1)
    for axis in range(3):
        pivot = first_offset + axis
        if variances[axis] > 0.0:
            for j in range(size + 1):
                column[j] = system[j, pivot] if j < pivot else system[pivot, j]
            scale = 1.0 / (column[pivot] + 1.0 / variances[axis])
            for i in range(size):
                factor = scale * column[i]
                for j in range(np.uint64(i), np.uint64(size + 1)):
                    system[i, j] -= factor * column[j]


@kernel
def _weighted_products(block: Array, rows: Array, weights: Array, start: int, stop: int) -> None:
    """Fill `block` with [J'WJ | J'We] of columns `start` to `stop`, whose rows are those of J', then e."""
    size = len(block)
    for i in range(size):
        for j in range(i, size + 1):
            total = 0.0
            for n in range(start, stop):
                total += weights[n] * rows[i, n] * rows[j, n]
            block[i, j] = total
            if j < size:
                block[j, i] = total
