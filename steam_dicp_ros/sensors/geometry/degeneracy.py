"""Which motions the matched planes constrain.

Noisy normals resist every motion a little, so eigenvalues alone never reach zero. Instead, for each principal motion,
the planes are counted that face it by more than their normal can be wrong.
"""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.eigen import generalized_eigenvectors
from steam_dicp_ros.core.numerics.products import gram
from steam_dicp_ros.core.numerics.se3 import matmul
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.motions import ALL_MOTIONS, ALL_TURNS, NO_MOTIONS, Motions
from steam_dicp_ros.sensors.geometry.planes import TILT, Matches

ENOUGH_SUPPORT = 12  # planes; a bare tunnel or apron has up to half as many stray ones
_LEAST_FACING, _TILT_SIGMAS = 0.1, 4.0  # a plane faces a motion at a cosine of the first, plus this many tilts
# Gentle slopes, such as a road's crown, are real if more planes slope by over one tilt than noise would make.
_SLOPING_SHARE = 0.3
_LEAST_SLOPE = 0.008  # a map of flat ground undulates by about this much; a crown has twice as much
_LINE_WIDTH = 0.01  # m^2; keeps the metric positive for points that lie on one line
_LEAST_SQUARE_MOVE = 1e-3  # m^2; a point on a turn's axis does not move, and must not count as facing it


class Constraints(NamedTuple):
    support: int  # the planes that face the least constrained motion
    unconstrained: Motions  # too few planes face these
    free_turns: Motions  # the same among rotations about the sensor
    featureless: Motions = NO_MOTIONS  # the unconstrained ones along which not even the ground slopes

    @property
    def is_degenerate(self) -> bool:
        """Whether several motions are unconstrained, as when little more than a patch of ground is in view."""
        return self.unconstrained.size > 1


NO_CONSTRAINTS = Constraints(0, ALL_MOTIONS, ALL_TURNS, ALL_MOTIONS)


@kernel
def plane_jacobians(points: Array, normals: Array, rotation: Array, weights: Array) -> Array:
    """Rows (6, N) of weight x (n, q x n), for sensor points and normals in the frame that `rotation` leads to."""
    rows = np.empty((6, len(weights)))
    for i in range(3):
        a, b, c = rotation[0, i], rotation[1, i], rotation[2, i]
        for n in range(len(weights)):
            rows[i, n] = weights[n] * (a * normals[0, n] + b * normals[1, n] + c * normals[2, n])
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        for n in range(len(weights)):
            rows[3 + i, n] = points[j, n] * rows[k, n] - points[k, n] * rows[j, n]
    return rows


@kernel
def _displacement_metric(points: Array, weights: Array) -> Array:
    """M, for which u'Mu is the mean square distance that the twist u moves the points."""
    rows = np.empty((4, len(weights)))
    for n in range(len(weights)):
        rows[0, n], rows[1, n], rows[2, n] = (
            weights[n] * points[0, n],
            weights[n] * points[1, n],
            weights[n] * points[2, n],
        )
        rows[3, n] = weights[n]
    moments, metric = gram(rows), np.zeros((6, 6))
    scale = 1.0 / max(moments[3, 3], 1.0)
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        metric[i, i] = 1.0
        metric[3 + i, 3 + i] = scale * (moments[j, j] + moments[k, k]) + _LINE_WIDTH
        metric[3 + j, 3 + k] = metric[3 + k, 3 + j] = -scale * moments[j, k]
        metric[3 + k, j] = metric[j, 3 + k] = scale * moments[3, i]
        metric[3 + j, k] = metric[k, 3 + j] = -scale * moments[3, i]
    return metric


@kernel
def _count_planes(points: Array, rows: Array, tilts: Array, twists: Array) -> Array:
    """For each twist, the planes that face the way in which it moves their point, and those that only slope: (2, k)."""
    counts = np.empty((2, len(twists)), np.int64)
    for m in range(len(twists)):
        vx, vy, vz, wx, wy, wz = twists[m, 0], twists[m, 1], twists[m, 2], twists[m, 3], twists[m, 4], twists[m, 5]
        slopes = faces = 0
        for n in range(len(tilts)):
            x, y, z = points[0, n], points[1, n], points[2, n]
            mx, my, mz = vx + wy * z - wz * y, vy + wz * x - wx * z, vz + wx * y - wy * x
            along, square_length = (
                rows[0, n] * mx + rows[1, n] * my + rows[2, n] * mz,
                mx * mx + my * my + mz * mz + _LEAST_SQUARE_MOVE,
            )
            slopes += along * along > (tilts[n] ** 2 + _LEAST_SLOPE**2) * square_length
            faces += along * along > (_LEAST_FACING + _TILT_SIGMAS * tilts[n]) ** 2 * square_length
        counts[0, m], counts[1, m] = faces, slopes - faces
    return counts


@kernel
def _principal_motions(information: Array, metric: Array, first_axis: int) -> tuple[Array, Array]:
    """Twists and duals among the axes from `first_axis` on. They include those that planes face least."""
    part = metric[first_axis:, first_axis:].copy()
    vectors = generalized_eigenvectors(information[first_axis:, first_axis:].copy(), part)
    twists, duals, products = np.zeros((len(part), 6)), np.zeros((len(part), 6)), matmul(vectors, part)
    for m in range(len(part)):
        for i in range(len(part)):
            twists[m, first_axis + i], duals[m, first_axis + i] = vectors[m, i], products[m, i]
    return twists, duals


@kernel
def _survey(points: Array, matches: Array, pose: Array, inliers: Array, enough: int) -> tuple[Array, Array, Array]:
    """The principal motions and turns, as twists and duals (9, 6) in that order, and their counts of planes (2, 9).

    The turns are examined only if too few planes face some motion.
    """
    rows, tilts = plane_jacobians(points, matches[:3], pose, inliers), matches[TILT]
    information, metric = gram(rows), _displacement_metric(points, inliers)
    twists, duals, counts = np.zeros((9, 6)), np.zeros((9, 6)), np.zeros((2, 9), np.int64)
    for first_axis in (0, 3):
        some, their_duals = _principal_motions(information, metric, first_axis)
        their_counts = _count_planes(points, rows, tilts, some)
        for m in range(len(some)):
            at = 2 * first_axis + m
            counts[0, at], counts[1, at] = their_counts[0, m], their_counts[1, m]
            for i in range(6):
                twists[at, i], duals[at, i] = some[m, i], their_duals[m, i]
        if their_counts[0].min() >= enough:
            break
    return twists, duals, counts


def find_constraints(
    points: Array,
    matches: Matches,
    pose: Array,
    inliers: Array,
    enough: int = ENOUGH_SUPPORT,
    velocity_known: bool = False,
) -> Constraints:
    """For sensor points (3, N) seen from `pose`, and the map's planes at them. `inliers` are 1, the others 0.

    `enough` planes that face a motion constrain it. Gentle slopes, beyond those of noise, still inform it. Unless the
    velocity is known, it takes as many more of them, since chance slopes would then move the pose.
    """
    twists, duals, counts = _survey(points, matches.rows, pose, inliers, enough)
    facing, sloping = counts.tolist()
    if (support := min(facing[:6])) >= enough:
        return Constraints(support, NO_MOTIONS, NO_MOTIONS)
    unconstrained, free_turns = ([m for m in among if facing[m] < enough] for among in (range(6), range(6, 9)))
    least_sloping = _SLOPING_SHARE * np.count_nonzero(inliers) + (0 if velocity_known else enough)
    featureless = [m for m in unconstrained if sloping[m] < least_sloping]
    return Constraints(support, *map(Motions(twists, duals).where, (unconstrained, free_turns, featureless)))
