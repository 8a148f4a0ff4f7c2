"""Which way upright things shifted between two scans.

It needs no planes, so a few distant trees are enough. A shift is always weighed against its opposite, because
a scan pattern matches itself on a road or in a tunnel, and does so equally both ways.
"""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.mapping.voxel_table import EMPTY, VoxelTable

_MOST_POINTS, _MOST_UPRIGHT = 12_000, 1000
_LEAST_VOTES, _LEAST_RATIO = 30, 8
_SEARCH = np.arange(0.75, 4.6, 0.25)  # voxels: up to 45 m/s at the defaults and 10 Hz


class Shift(NamedTuple):
    vector: Array  # of the sensor, in its frame at the earlier scan
    votes: int  # points that this shift explains, and neither its opposite nor a standstill


class Overlap:
    def __init__(self, earlier: Frame, later: Frame, voxel_size: float) -> None:
        self._size = voxel_size
        self._earlier = _occupancy(earlier, voxel_size)[0]
        own, points = _occupancy(later, voxel_size)
        up = np.array([[0.0], [0.0], [1.5 * voxel_size]])
        upright = np.flatnonzero((own.find(points + up) != EMPTY) | (own.find(points - up) != EMPTY))
        self._points = points.take(upright[:: 1 + len(upright) // _MOST_UPRIGHT], axis=1)

    def along(self, vectors: Array, rotation: Array) -> Shift | None:
        """The best of `vectors` (k, 3) and their opposites, if it clearly beats its opposite."""
        turned = np.einsum("ij,jn->in", rotation, self._points)
        shifts = np.vstack([vectors, -vectors, np.zeros(3)])
        moved = np.ascontiguousarray((turned[:, None] + shifts.T[:, :, None]).reshape(3, -1))
        hits = (self._earlier.find(moved) != EMPTY).reshape(len(shifts), -1)
        opposite = np.roll(np.arange(len(shifts) - 1), len(vectors))
        votes = np.count_nonzero(hits[:-1] & ~hits[opposite] & ~hits[-1], axis=1)
        best = int(np.argmax(votes - votes[opposite]))
        clear = votes[best] >= max(_LEAST_VOTES, _LEAST_RATIO * votes[opposite[best]])
        return Shift(shifts[best], int(votes[best])) if clear else None

    def search(self, rotation: Array) -> list[Shift]:
        """The clear shifts along the sensor's x and y, either of which may be ahead. Best first."""
        found = [self.along(np.outer(_SEARCH * self._size, axis), rotation) for axis in np.eye(3)[:2]]
        return sorted((shift for shift in found if shift is not None), key=lambda shift: -shift.votes)


def _occupancy(frame: Frame, voxel_size: float) -> tuple[VoxelTable, Array]:
    points, table = frame.map_points.at_most(_MOST_POINTS).vectors, VoxelTable(voxel_size, 1)
    table.claim(points)
    return table, points
