"""Planes by principal component analysis, and the planes matched to a set of points."""

import math

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel

# The rows of `Matches`, after the three of the normal.
OFFSET = 3
PLANARITY = 4  # 0 to 1: the paper's alpha = (sigma_2 - sigma_3) / sigma_1, or a surfel's sharpness
VARIANCE = 5  # of a point's distance to the plane, m^2
TILT = 6  # the deviation of the normal, rad
LEAST, MIDDLE, MOST = 3, 4, 5  # the rows of `fit_planes` with the eigenvalues
_NEWTON_STEPS = 10  # a plane needs two; only a round cluster needs all


class Matches:
    """One plane n'x = offset for each point, in a column of `rows`. A point without a plane has planarity 0."""

    def __init__(self, rows: Array) -> None:
        self.rows, self.normals = rows, rows[:3]

    @classmethod
    def none(cls, count: int) -> "Matches":
        return cls(_no_planes(count))

    @property
    def planarity(self) -> Array:
        return self.rows[PLANARITY]

    @property
    def variances(self) -> Array:
        return self.rows[VARIANCE]

    def distances(self, points: Array) -> Array:
        return _distances(self.rows, points)


@kernel
def _no_planes(count: int) -> Array:
    rows = np.zeros((TILT + 1, count))
    for n in range(count):
        rows[VARIANCE, n], rows[TILT, n] = 1e6, 1.0
    return rows


@kernel
def _distances(matches: Array, points: Array) -> Array:
    distances = np.empty(points.shape[1])
    for n in range(len(distances)):
        along = matches[0, n] * points[0, n] + matches[1, n] * points[1, n] + matches[2, n] * points[2, n]
        distances[n] = along - matches[OFFSET, n]
    return distances


@kernel
def fit_planes(covariances: Array) -> Array:
    """From rows xx, xy, xz, yy, yz, zz to rows of the unit normal, then of the eigenvalues in rising order.

    Where there is no normal, `MOST` is zero. No loop branches, so that each fits several planes at once.
    """
    count = covariances.shape[1]
    xx, xy, xz, yy, yz, zz = (
        covariances[0],
        covariances[1],
        covariances[2],
        covariances[3],
        covariances[4],
        covariances[5],
    )
    planes, minors, determinants = np.zeros((6, count)), np.empty(count), np.empty(count)
    for n in range(count):
        minor = yy[n] * zz[n] - yz[n] ** 2
        minors[n] = xx[n] * (yy[n] + zz[n]) + minor - xy[n] ** 2 - xz[n] ** 2
        determinants[n] = xx[n] * minor - xy[n] ** 2 * zz[n] + (2.0 * xy[n] * yz[n] - yy[n] * xz[n]) * xz[n]
    for _ in range(_NEWTON_STEPS):  # from below, they find the smallest root of the characteristic polynomial
        for n in range(count):
            trace, least = xx[n] + yy[n] + zz[n], planes[LEAST, n]
            slope = (3.0 * least - 2.0 * trace) * least + minors[n]
            step = (((least - trace) * least + minors[n]) * least - determinants[n]) / slope
            planes[LEAST, n] = max(least - step, 0.0) if slope > 1e-9 * trace * trace else least
    for n in range(count):
        least = planes[LEAST, n]
        a, b, c = xx[n] - least, yy[n] - least, zz[n] - least
        # The adjugate's longest column.
        first, second, third = b * c - yz[n] ** 2, a * c - xz[n] ** 2, a * b - xy[n] ** 2
        u, v, w = xz[n] * yz[n] - xy[n] * c, xy[n] * yz[n] - xz[n] * b, xy[n] * xz[n] - a * yz[n]
        is_first, is_second = (first >= second) & (first >= third), second >= third
        planes[0, n] = first if is_first else u if is_second else v
        planes[1, n] = u if is_first else second if is_second else w
        planes[2, n] = v if is_first else w if is_second else third
    for n in range(count):
        trace, least = xx[n] + yy[n] + zz[n], planes[LEAST, n]
        half, length = 0.5 * (trace - least), math.sqrt(planes[0, n] ** 2 + planes[1, n] ** 2 + planes[2, n] ** 2)
        gap = math.sqrt(max(half * half - minors[n] + 2.0 * least * half, 0.0))
        found = (minors[n] > 1e-9 * trace * trace) & (length > 0.0)
        planes[MIDDLE, n], planes[MOST, n] = max(half - gap, 0.0) if found else 0.0, half + gap if found else 0.0
        minors[n] = 1.0 / length if found else 0.0
    for i in range(3):
        for n in range(count):
            planes[i, n] *= minors[n]
    return planes
