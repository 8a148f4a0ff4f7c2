"""How far upright things shifted between two scans, by counting the points that land in occupied voxels.

It needs no planes, so foliage or a noisy radar serves as well as walls. Only a peak in the count is believed:
a tunnel or a road overlaps itself at every shift.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from steam_dicp_ros.core.numerics.se3 import log
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.up import levelling_pose

_MOST_POINTS, _MOST_UPRIGHT = 12_000, 600  # bound the time of a test
_WIDTH, _HEIGHT = 256, 32  # voxels, after which the grid repeats; a column is one 32-bit word
_UPRIGHT, _NO_TURN = 1.5, np.eye(3)  # an upright point has another this many voxels above or below
LEAST_SHIFT = 0.6  # voxels; a smaller shift cannot be told from none
_STEP = 0.25  # voxels between the shifts that are tried
_PEAK_WIDTH = 8  # steps to either side, within which the count must fall
_LEAST_PROMINENCE, _LEAST_RISE = 0.25, 30  # a share of the peak's count; points
_LEAST_OVERLAP = 0.2  # of the points; fewer meet by chance
_REACH = 4.5  # voxels: 45 m/s outdoors at 10 Hz
_LIFTS = (0.0, 0.25, -0.25, 0.5, -0.5)  # voxels, by which the line of shifts is also raised
_REFINEMENTS = 2  # of a peak's turn and height
_TURN_STEPS = (0.03, -0.03, 0.015, -0.015, 0.007, -0.007)  # rad
_TURNS = list(Rotation.from_rotvec([angle * axis for angle in _TURN_STEPS for axis in np.eye(3)]).as_matrix())


class Shift(NamedTuple):
    vector: Array  # of the sensor, in its frame at the earlier scan
    rotation: Array  # 3 x 3
    hits: int

    def twist(self, seconds: float) -> Array:
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = self.rotation, self.vector
        return log(pose) / seconds


@kernel
def _voxel(x: float, y: float, z: float) -> int:
    """The number of the bit for a point, whose coordinates are in voxels."""
    column = (np.int32(np.floor(x)) & _WIDTH - 1) * _WIDTH + (np.int32(np.floor(y)) & _WIDTH - 1)
    return np.uint32(column * _HEIGHT + (np.int32(np.floor(z)) & _HEIGHT - 1))  # type: ignore[return-value]


@kernel
def _occupancy(points: Array) -> Array:
    """A bit for each voxel. The grid repeats, but further off than a scan has many points."""
    grid = np.zeros(_WIDTH * _WIDTH, np.uint32)
    for n in range(points.shape[1]):
        voxel = _voxel(points[0, n], points[1, n], points[2, n])
        grid[voxel // _HEIGHT] |= 1 << voxel % _HEIGHT
    return grid


@kernel
def _count_hits(grid: Array, points: Array, rotation: Array, shifts: Array, hit: Array) -> Array:
    """For each shift, how many of the points land in occupied voxels. For the last, `hit` tells which."""
    turned, voxels = np.empty(points.shape, np.float32), np.empty(len(hit), np.uint32)
    for i in range(3):
        a, b, c = rotation[i, 0], rotation[i, 1], rotation[i, 2]
        for n in range(len(hit)):
            turned[i, n] = a * points[0, n] + b * points[1, n] + c * points[2, n]
    hits = np.empty(len(shifts), np.int64)
    for k in range(len(shifts)):
        x, y, z, total = np.float32(shifts[k, 0]), np.float32(shifts[k, 1]), np.float32(shifts[k, 2]), np.int64(0)
        for n in range(len(hit)):
            voxels[n] = _voxel(turned[0, n] + x, turned[1, n] + y, turned[2, n] + z)
        for n in range(len(hit)):
            hit[n] = found = grid[voxels[n] // np.uint32(_HEIGHT)] >> voxels[n] % np.uint32(_HEIGHT) & np.uint32(1)
            total += np.int64(found)
        hits[k] = total
    return hits


class Overlap:
    def __init__(self, earlier: Frame, later: Frame) -> None:
        self._size = later.voxel_size
        targets, points = (frame.map_points.at_most(_MOST_POINTS).vectors / self._size for frame in (earlier, later))
        own, (above, below) = _occupancy(points), np.empty((2, points.shape[1]), np.uint8)
        self._axes = levelling_pose(later.up)[:3, :3].copy()  # two level ones, then up
        _count_hits(own, points, _NO_TURN, _UPRIGHT * self._axes[2:], above)
        _count_hits(own, points, _NO_TURN, -_UPRIGHT * self._axes[2:], below)
        upright = np.flatnonzero(above | below)
        self._points = points.take(upright[:: 1 + len(upright) // _MOST_UPRIGHT], axis=1)  # in voxels
        self._earlier, self._hit = _occupancy(targets), np.empty(self.size, np.uint8)

    @property
    def size(self) -> int:
        """The number of upright points, which is the most hits there can be."""
        return int(self._points.shape[1])

    def along(self, claimed: Array, rotation: Array) -> list[Shift]:
        """The peaks on the line of the shift `claimed`, either way, highest first. `rotation` is a guess."""
        distance = float(np.linalg.norm(claimed))
        return self._peaks(claimed / distance, max(1.3 * distance, _REACH * self._size), rotation)

    def search(self, rotation: Array) -> list[Shift]:
        """The peaks along the two level axes, either of which may be ahead, highest first."""
        found = [shift for axis in self._axes[:2] for shift in self._peaks(axis, _REACH * self._size, rotation)]
        return sorted(found, key=lambda shift: -shift.hits)

    def hits_at(self, vector: Array, like: Shift) -> int:
        """The count at another shift at the same height."""
        return int(self._hits(like.rotation, self._level_with(like, vector)[None])[0])

    def most_hits_at(self, vector: Array, like: Shift) -> int:
        """The same at its own best turn and height. A peak has had that search too, and gained hits by chance."""
        shift, rotation = self._level_with(like, vector), like.rotation
        for _ in range(_REFINEMENTS):
            rotation, lift = self._refined(rotation, shift)
            shift = shift + lift
        return int(self._hits(rotation, shift[None])[0])

    def _level_with(self, like: Shift, vector: Array) -> Array:
        return vector + self._axes[2] * (self._axes[2] @ (like.vector - vector))

    def _peaks(self, direction: Array, reach: float, rotation: Array) -> list[Shift]:
        count = math.ceil(reach / (_STEP * self._size)) + _PEAK_WIDTH
        step = _STEP * self._size * direction
        shifts = np.outer(np.arange(-count, count + 1), step)
        hits = self._hits(rotation, shifts)
        for _ in range(_REFINEMENTS):
            rotation, lift = self._refined(rotation, shifts[np.argmax(hits)])
            shifts += lift
            hits = self._hits(rotation, shifts)

        peaks, counts = [], hits.tolist()
        for start, top in enumerate(counts[_PEAK_WIDTH:-_PEAK_WIDTH]):
            window = counts[start : start + 2 * _PEAK_WIDTH + 1]
            if window.index(max(window)) != _PEAK_WIDTH:
                continue
            rise = top - max(min(window[:_PEAK_WIDTH]), min(window[_PEAK_WIDTH:]))
            if rise >= max(_LEAST_PROMINENCE * top, _LEAST_RISE) and top >= _LEAST_OVERLAP * self._points.shape[1]:
                weights = np.maximum(np.array(window) - (top - 0.5 * rise), 0.0)  # the centre of the peak's upper half
                peaks.append(Shift(weights @ shifts[start : start + len(window)] / weights.sum(), rotation, top))
        return sorted(peaks, key=lambda shift: -shift.hits)

    def _refined(self, rotation: Array, shift: Array) -> tuple[Array, Array]:
        """A better rotation, and a lift: a narrow view's Doppler is least sure of the vertical."""
        rotation, lifts = self._best_rotation(rotation, shift), np.outer(_LIFTS, self._size * self._axes[2])
        return rotation, lifts[np.argmax(self._hits(rotation, shift + lifts))]

    def _best_rotation(self, rotation: Array, shift: Array) -> Array:
        """Climb from `rotation`, one axis at a time."""
        shifts = shift[None] / self._size
        most = _count_hits(self._earlier, self._points, np.ascontiguousarray(rotation), shifts, self._hit)[0]
        for turn in _TURNS:
            while (
                hits := _count_hits(self._earlier, self._points, turned := rotation.dot(turn), shifts, self._hit)[0]
            ) > most:
                rotation, most = turned, hits
        return rotation

    def _hits(self, rotation: Array, shifts: Array) -> Array:
        return _count_hits(self._earlier, self._points, np.ascontiguousarray(rotation), shifts / self._size, self._hit)
