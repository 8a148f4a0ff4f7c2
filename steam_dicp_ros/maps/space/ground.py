"""Where the ground is: the smooth, level sheets of a cloud, and the one that a vehicle drove on."""

from typing import NamedTuple

import numpy as np
from scipy import ndimage
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from steam_dicp_ros.core.runtime.arrays import Array

_CELL, _HALF_WIDTH = 1.0, 128  # m, and cells from the middle of the image of heights to its edge
_HEADROOM, _THICKEST = 1.0, 0.35  # m: a smaller gap does not part two things in a cell; of a patch of bare ground
_KERB, _STEEPEST = 0.1, 0.15  # m and a slope, by which two patches of one sheet may differ
_NEIGHBOURHOOD, _FEWEST_NEIGHBOURS = 2.3, 6  # cells; a line of beams on a wall has only four in there
_NEAR, _ABOVE_BASE = 5.0, 0.5  # m from the path, at which a patch counts half; m that ground may lie above the base


class Sheets(NamedTuple):
    """Ground, floors, ceilings and flat roofs, which a cloud alone does not tell apart."""

    patches: Array  # (N, 3): one for each bare cell of each
    labels: Array  # the same for those of one sheet


def find_sheets(points: Array, scale: float) -> Sheets:
    """Of points (3, N) in a frame whose z is up."""
    cell = _CELL * scale
    keys = np.array([1 << 32, 1]) @ np.floor(points[:2] / cell).astype(np.int64)
    order = np.lexsort((points[2], keys))
    points, keys = points[:, order], keys[order]
    starts = np.flatnonzero(np.append(True, (np.diff(keys) != 0) | (np.diff(points[2]) > _HEADROOM * scale)))
    stops = np.append(starts[1:], len(keys))
    patches = (np.add.reduceat(points, starts, axis=1) / (stops - starts)).T
    patches = patches[points[2, stops - 1] - points[2, starts] < _THICKEST * scale]

    pairs = cKDTree(patches).query_pairs(_NEIGHBOURHOOD * cell, output_type="ndarray")
    steps = patches[pairs[:, 0]] - patches[pairs[:, 1]]
    pairs = pairs[np.abs(steps[:, 2]) < _KERB * scale + _STEEPEST * np.hypot(steps[:, 0], steps[:, 1])]
    is_amid = np.bincount(pairs.ravel(), minlength=len(patches)) >= _FEWEST_NEIGHBOURS
    pairs = pairs[is_amid[pairs].all(axis=1)]
    links = csr_matrix((np.ones(len(pairs), bool), tuple(pairs.T)), (len(patches), len(patches)))
    return Sheets(patches[is_amid], connected_components(links, False)[1][is_amid])


class Ground:
    """The sheet below a path, with those that continue it beyond a gap. Where it is hidden, the nearest part counts."""

    def __init__(self, points: Array, path: Array, scale: float) -> None:
        """The points (3, N) and the path (M, 3) are in a frame whose z is up, and whose origin is among them."""
        self._cell, (patches, labels) = _CELL * scale, find_sheets(points, scale)
        distances, nearest = cKDTree(path[:, :2]).query(patches[:, :2])
        rises = patches[:, 2] - path[nearest, 2]
        weights = (rises < _ABOVE_BASE * scale) / (distances**2 + (_NEAR * scale) ** 2 + (4.0 * rises) ** 2)
        if not weights.any():  # as in a narrow passage
            self._heights = np.full((2 * _HALF_WIDTH, 2 * _HALF_WIDTH), np.quantile(points[2], 0.02), np.float32)
            return
        main = patches[labels == np.argmax(np.bincount(labels, weights))]
        gaps, beside = cKDTree(main[:, :2]).query(patches[:, :2])
        is_flush = np.abs(patches[:, 2] - main[beside, 2]) < _THICKEST * scale + 0.5 * _STEEPEST * gaps
        chosen = np.flatnonzero((np.bincount(labels, 2.0 * is_flush - 1.0) > 0.0)[labels])
        chosen = chosen[np.argsort(-np.abs(rises[chosen]))]  # where a ramp winds over itself, the path's turn wins
        heights = np.full((2 * _HALF_WIDTH, 2 * _HALF_WIDTH), np.nan, np.float32)
        heights[self._cells(patches[chosen].T)] = patches[chosen, 2]
        self._heights = heights[tuple(ndimage.distance_transform_edt(np.isnan(heights), None, False, True))]

    def heights_of(self, points: Array) -> Array:
        """How far each of the points (3, N) lies above it."""
        return points[2] - self._heights[self._cells(points)]

    def _cells(self, points: Array) -> tuple[Array, ...]:
        return tuple(np.clip(points[:2] / self._cell + _HALF_WIDTH, 0, 2 * _HALF_WIDTH - 1).astype(np.int64))
