"""Which way is up in a scan, however the lidar is tilted: the normal of the ground, a plane that carries the rest."""

import math

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.sensors.sampling import one_per_voxel, take_columns

ROAD_VOXEL = 1.0  # m
Z = np.array([0.0, 0.0, 1.0])
_FITTED_SHARE = 0.12  # of the voxels, the lowest, are taken for the ground
_TILTS = 0.08 * 0.85 ** np.arange(30)  # rad, the steps of a search. Together they reach 30 degrees
_THICKNESS = 0.1  # m
_GIVEN_BONUS = 2.0  # times the support of a road that lies where the mount says


def find_up(sample: Array, given: Array) -> Array:
    """The ground's normal: the `given` one, one near it, or one near the axis along which the beams spread least."""
    squares = sample[:3] ** 2
    axis = np.eye(3)[(squares / squares.sum(axis=0)).sum(axis=1).argmin()]
    # A truck alongside must not draw the middle of the returns to before where the road comes into view.
    sample = take_columns(sample, one_per_voxel(sample, ROAD_VOXEL, np.zeros(3)), sample.shape[1])
    starts = given, *(one for one in (axis, -axis) if one @ given < 0.5)
    found = [(given, _GIVEN_BONUS * _road_near(sample, given, np.zeros(1))[1])]
    found += [_road_near(sample, start, _TILTS) for start in starts]
    return max(found, key=lambda one: one[1])[0]


def levelling_pose(up: Array) -> Array:
    """A rotation, as a pose, that takes `up` to z. Its x and y lie as near to two of the frame's own axes as can be."""
    pose, ahead = np.eye(4), (int(np.abs(up).argmax()) + 1) % 3
    (a, b, c), level = up.tolist(), pose[ahead, :3] - up[ahead] * up
    x, y, z = (level / math.hypot(*level)).tolist()
    pose[:3, :3] = (x, y, z), (b * z - c * y, c * x - a * z, a * y - b * x), up
    return pose


@kernel
def lowest(sample: Array, up: Array, share: float) -> Array:
    """The indices of the share that lies lowest."""
    heights, squares = np.empty(sample.shape[1]), 0.0
    for n in range(len(heights)):
        heights[n] = up[0] * sample[0, n] + up[1] * sample[1, n] + up[2] * sample[2, n]
        squares += heights[n] ** 2
    low, high, wanted, count = -np.sqrt(squares), np.sqrt(squares), int(share * len(heights)), 0
    for _ in range(40):  # a bisection for the height
        middle, count = 0.5 * (low + high), 0
        for n in range(len(heights)):
            count += heights[n] < middle
        low, high = (middle, high) if count <= wanted else (low, middle)
        if count == wanted:
            break
    indices, count = np.empty(wanted + 1, np.int64), 0
    for n in range(len(heights)):
        indices[count] = n
        count += heights[n] < low
    return indices[:count]


@kernel
def _road_near(sample: Array, start: Array, tilts: Array) -> tuple[Array, float]:
    """The normal of a road near `start`, and the number of returns on that road.

    This is quantile regression: the plane tilts until the lowest returns lie beneath the middle of them all.
    """
    up, middle, below, count = start.copy(), np.zeros(3), np.zeros(3), sample.shape[1]
    for n in range(count):
        for i in range(3):
            middle[i] += sample[i, n] / count
    for tilt in tilts:
        road = lowest(sample, up, _FITTED_SHARE)
        for i in range(3):
            total = 0.0
            for n in road:
                total += sample[i, n] - middle[i]
            below[i] = total / max(len(road), 1)
        depth = below[0] * up[0] + below[1] * up[1] + below[2] * up[2]
        aside = np.sqrt(max(below[0] ** 2 + below[1] ** 2 + below[2] ** 2 - depth**2, 1e-12))
        for i in range(3):
            up[i] += tilt * (below[i] - depth * up[i]) / aside
        length = np.sqrt(up[0] ** 2 + up[1] ** 2 + up[2] ** 2)
        for i in range(3):
            up[i] /= length
    support = 0.0
    for n in range(count):
        height = -depth
        for i in range(3):
            height += up[i] * (sample[i, n] - middle[i])
        support += abs(height) < _THICKNESS
    return up, support
