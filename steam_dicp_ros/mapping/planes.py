"""Planes by principal component analysis, and the planes matched to a set of points."""

import math
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel


class Matches(NamedTuple):
    """One plane n'x = offset for each point. A point without a plane has planarity 0."""

    normals: Array  # (3, N)
    offsets: Array
    planarity: Array  # 0 to 1: the paper's alpha = (sigma_2 - sigma_3) / sigma_1, or a surfel's sharpness
    variances: Array  # of a point's distance to the plane, m^2
    tilts: Array  # the deviation of the normal, rad

    @classmethod
    def none(cls, count: int) -> "Matches":
        return cls(np.zeros((3, count)), np.zeros(count), np.zeros(count), np.full(count, 1e6), np.ones(count))

    def distances(self, points: Array) -> Array:
        return _distances(self.normals, self.offsets, points)


@kernel
def _distances(normals: Array, offsets: Array, points: Array) -> Array:
    distances = np.empty(len(offsets))
    for n in range(len(offsets)):
        along = normals[0, n] * points[0, n] + normals[1, n] * points[1, n] + normals[2, n] * points[2, n]
        distances[n] = along - offsets[n]
    return distances


@kernel
def fit_plane(
    xx: float, xy: float, xz: float, yy: float, yz: float, zz: float
) -> tuple[float, float, float, float, float, float]:
    """The unit normal of a covariance, then its eigenvalues in rising order. All zero if there is no normal."""
    trace = xx + yy + zz
    minors = xx * yy + xx * zz + yy * zz - xy * xy - xz * xz - yz * yz
    determinant = xx * (yy * zz - yz * yz) - xy * (xy * zz - yz * xz) + xz * (xy * yz - yy * xz)
    if not minors > 1e-9 * trace * trace:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    least = 0.0
    for _ in range(12):  # Newton's method from below finds the smallest root; a plane needs two steps
        slope = (3.0 * least - 2.0 * trace) * least + minors
        step = (((least - trace) * least + minors) * least - determinant) / max(slope, 1e-300)
        least -= step
        if abs(step) < 1e-7 * trace:
            break
    half = 0.5 * (trace - least)
    gap = math.sqrt(max(half * half - minors + 2.0 * least * half, 0.0))

    a, b, c = xx - least, yy - least, zz - least
    first, second, third = b * c - yz * yz, a * c - xz * xz, a * b - xy * xy
    if first >= second and first >= third:
        x, y, z = first, xz * yz - xy * c, xy * yz - xz * b
    elif second >= third:
        x, y, z = xz * yz - xy * c, second, xy * xz - a * yz
    else:
        x, y, z = xy * yz - xz * b, xy * xz - a * yz, third
    length = math.sqrt(x * x + y * y + z * z)
    if not length > 0.0:
        return 0.0, 0.0, 0.0, 0.0, 0.0, 0.0
    return x / length, y / length, z / length, max(least, 0.0), max(half - gap, 0.0), half + gap
