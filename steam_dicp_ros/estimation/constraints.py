"""Which motions the matched planes constrain."""

import math
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.estimation.knots import LEVER
from steam_dicp_ros.jit import kernel

# Noisy normals resist every motion a little, so eigenvalues alone never reach zero. Planes that face the
# motion are counted instead.
_FACING = 0.4  # cosine between a point's motion and its normal
ENOUGH_SUPPORT = 12
_ALONG = 0.95  # cosine
_SCALE = np.array([1.0, 1.0, 1.0, LEVER, LEVER, LEVER])
ALL_MOTIONS = np.eye(6) / _SCALE


class Constraints(NamedTuple):
    """The principal motions of a scan, weakest first, and how many planes face each."""

    motions: Array  # (6, 6), unit rows, in the sensor's frame, with rotation scaled by the lever
    support: Array

    def unconstrained(self) -> Array:
        """Twists (k, 6) that too few planes face."""
        return self.motions[self.support < ENOUGH_SUPPORT] / _SCALE

    def blindness(self, velocity: Array | None) -> Array | None:
        """The 6 x 6 matrix that takes travel out of a twist, if no plane constrains travel.

        Without a velocity, for a standstill, it takes out every unconstrained motion.
        """
        free = self.motions[self.support < ENOUGH_SUPPORT]
        if velocity is not None:
            travel = free.T @ (free[:, :3] @ velocity)
            length = np.linalg.norm(travel)
            free = travel[None] / length if length > _ALONG * np.linalg.norm(velocity) else free[:0]
        return np.eye(6) - (free / _SCALE).T @ (free * _SCALE) if len(free) else None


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
def gram(rows: Array) -> Array:
    """rows rows', without waking a BLAS thread pool."""
    product = np.empty((len(rows), len(rows)))
    for i in range(len(rows)):
        for j in range(i + 1):
            total = 0.0
            for n in range(rows.shape[1]):
                total += rows[i, n] * rows[j, n]
            product[i, j] = product[j, i] = total
    return product


@kernel
def _support(points: Array, rows: Array, twists: Array) -> Array:
    support = np.zeros(len(twists), np.int64)
    for m in range(len(twists)):
        vx, vy, vz, wx, wy, wz = twists[m, 0], twists[m, 1], twists[m, 2], twists[m, 3], twists[m, 4], twists[m, 5]
        count = 0
        for n in range(points.shape[1]):
            x, y, z = points[0, n], points[1, n], points[2, n]
            mx, my, mz = vx + wy * z - wz * y, vy + wz * x - wx * z, vz + wx * y - wy * x
            along = rows[0, n] * mx + rows[1, n] * my + rows[2, n] * mz
            count += abs(along) > _FACING * math.sqrt(mx * mx + my * my + mz * mz) + 0.01
        support[m] = count
    return support


def find_constraints(points: Array, normals: Array, pose: Array, inliers: Array) -> Constraints:
    """For sensor points (3, N) seen from `pose`, and the map's normals at them."""
    rows = plane_jacobians(points, normals, pose, inliers.astype(float))
    motions = np.linalg.eigh(gram(rows) / np.outer(_SCALE, _SCALE))[1].T.copy()
    return Constraints(motions, _support(points, rows, motions / _SCALE))
