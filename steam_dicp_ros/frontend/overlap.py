"""How far upright things shifted between two scans, by counting the points that land in occupied voxels.

It needs no planes, so foliage or a noisy radar serves as well as walls. Only a peak in the count is believed:
a tunnel or a road overlaps itself at every shift.
"""

import math
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.numerics.rotations import pose_from_mount
from steam_dicp_ros.numerics.se3 import log
from steam_dicp_ros.numerics.voxel_table import EMPTY, KEY, VoxelTable, find_slot, voxel_key
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel

_MOST_POINTS, _MOST_UPRIGHT = 12_000, 600  # bound the time of a test
_STEP = 0.25  # voxels between the shifts that are tried
_PEAK_WIDTH = 8  # steps to either side, within which the count must fall
_LEAST_PROMINENCE, _LEAST_RISE = 0.25, 30  # a share of the peak's count; points
_LEAST_OVERLAP = 0.2  # of the points; fewer meet by chance
_REACH = 4.5  # voxels: 45 m/s outdoors at 10 Hz
_LIFTS = (0.0, 0.25, -0.25, 0.5, -0.5)  # voxels, by which the line of shifts is also raised
_TURN_STEPS = (0.03, -0.03, 0.015, -0.015, 0.007, -0.007)  # rad
_TURNS = [pose_from_mount((0.0, 0.0, 0.0, *(angle * axis)))[:3, :3] for angle in _TURN_STEPS for axis in np.eye(3)]


class Shift(NamedTuple):
    vector: Array  # of the sensor, in its frame at the earlier scan
    rotation: Array  # 3 x 3
    hits: int

    def twist(self, seconds: float) -> Array:
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = self.rotation, self.vector
        return log(pose) / seconds


@kernel
def _count_hits(slots: Array, size: float, points: Array, rotation: Array, shifts: Array) -> Array:
    hits = np.zeros(len(shifts), np.int64)
    for n in range(points.shape[1]):
        x = rotation[0, 0] * points[0, n] + rotation[0, 1] * points[1, n] + rotation[0, 2] * points[2, n]
        y = rotation[1, 0] * points[0, n] + rotation[1, 1] * points[1, n] + rotation[1, 2] * points[2, n]
        z = rotation[2, 0] * points[0, n] + rotation[2, 1] * points[1, n] + rotation[2, 2] * points[2, n]
        known, hit = EMPTY, False
        for k in range(len(shifts)):
            key = voxel_key((x + shifts[k, 0]) / size, (y + shifts[k, 1]) / size, (z + shifts[k, 2]) / size)
            if key != known:
                known, hit = key, slots[find_slot(slots, key), KEY] != EMPTY
            hits[k] += hit
    return hits


class Overlap:
    def __init__(self, earlier: Frame, later: Frame) -> None:
        self._size = later.voxel_size
        self._earlier = _occupancy(earlier, self._size)[0]
        own, points = _occupancy(later, self._size)
        up = np.array([[0.0], [0.0], [1.5 * self._size]])
        upright = np.flatnonzero((own.find(points + up) != EMPTY) | (own.find(points - up) != EMPTY))
        self._points = points.take(upright[:: 1 + len(upright) // _MOST_UPRIGHT], axis=1)

    @property
    def size(self) -> int:
        """The number of upright points, which is the most hits there can be."""
        return int(self._points.shape[1])

    def along(self, claimed: Array, rotation: Array) -> list[Shift]:
        """The peaks on the line of the shift `claimed`, either way, highest first. `rotation` is a guess."""
        distance = float(np.linalg.norm(claimed))
        return self._peaks(claimed / distance, max(1.3 * distance, _REACH * self._size), rotation)

    def search(self, rotation: Array) -> list[Shift]:
        """The peaks along the sensor's x and y, either of which may be ahead, highest first."""
        found = [shift for axis in np.eye(3)[:2] for shift in self._peaks(axis, _REACH * self._size, rotation)]
        return sorted(found, key=lambda shift: -shift.hits)

    def hits_at(self, vector: Array, like: Shift) -> int:
        """The count at another shift in x and y."""
        return int(self._hits(like.rotation, np.array([[*vector[:2], like.vector[2]]]))[0])

    def _peaks(self, direction: Array, reach: float, rotation: Array) -> list[Shift]:
        count = math.ceil(reach / (_STEP * self._size)) + _PEAK_WIDTH
        step = _STEP * self._size * direction
        shifts = np.outer(np.arange(-count, count + 1), step)
        hits = self._hits(rotation, shifts)
        for _ in range(2):
            rotation = self._best_rotation(rotation, shifts[np.argmax(hits)])
            # A narrow view's Doppler is least sure of the vertical, so the line may run too high or too low.
            lifts = np.outer(_LIFTS, [0.0, 0.0, self._size])
            shifts += lifts[np.argmax(self._hits(rotation, shifts[np.argmax(hits)] + lifts))]
            hits = self._hits(rotation, shifts)

        peaks, around = [], np.lib.stride_tricks.sliding_window_view(hits, 2 * _PEAK_WIDTH + 1)
        for start in np.flatnonzero(around.argmax(axis=1) == _PEAK_WIDTH):
            window, top = around[start], int(around[start, _PEAK_WIDTH])
            rise = top - max(window[:_PEAK_WIDTH].min(), window[_PEAK_WIDTH:].min())
            if rise >= max(_LEAST_PROMINENCE * top, _LEAST_RISE) and top >= _LEAST_OVERLAP * self._points.shape[1]:
                weights = np.maximum(window - (top - 0.5 * rise), 0.0)  # the centre of the peak's upper half
                peaks.append(Shift(weights @ shifts[start : start + len(window)] / weights.sum(), rotation, top))
        return sorted(peaks, key=lambda shift: -shift.hits)

    def _best_rotation(self, rotation: Array, shift: Array) -> Array:
        """Climb from `rotation`, one axis at a time."""
        most = self._hits(rotation, shift[None])[0]
        for turn in _TURNS:
            while (hits := self._hits(turned := rotation @ turn, shift[None])[0]) > most:
                rotation, most = turned, hits
        return rotation

    def _hits(self, rotation: Array, shifts: Array) -> Array:
        return _count_hits(self._earlier.slots, self._size, self._points, np.ascontiguousarray(rotation), shifts)


def _occupancy(frame: Frame, voxel_size: float) -> tuple[VoxelTable, Array]:
    points, table = frame.map_points.at_most(_MOST_POINTS).vectors, VoxelTable(voxel_size, 1)
    table.claim(points)
    return table, points
