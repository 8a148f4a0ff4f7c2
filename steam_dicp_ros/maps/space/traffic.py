"""What only passed by, or stood for a while, and is in a submap all the same: Doppler does not show all traffic."""

import numpy as np
from scipy.sparse import csr_matrix
from scipy.sparse.csgraph import connected_components
from scipy.spatial import cKDTree

from steam_dicp_ros.core.numerics.rotations import transformed
from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.space.sight import Witnesses, as_whole_things
from steam_dicp_ros.maps.submaps import POINT_SPACING

_LANE, _BUMPER = 1.8, 0.7  # m to either side of the path; m above the ground, below which nothing is driven under
_ONE_THING, _STRAYING = 0.6, 0.02  # m between two of its points; the share of them that may lie outside the lane
_SAME_FLOOR = 2.0  # m between the heights of two paths


def is_traffic(witnesses: Witnesses, points: Array, heights: Array, pose: Array, scale: float) -> Array:
    """Of a witness's own points (3, N) that are off the ground, in its level frame at `pose`."""
    present, absent = witnesses.counts(points, pose, scale)
    is_seen_through = as_whole_things(points, absent >= np.maximum(present, 1), present > absent + 1, scale)
    return is_seen_through | _is_driven_through(points, heights, _paths_near(witnesses, pose, scale), scale)


def _is_driven_through(points: Array, heights: Array, path: Array, scale: float) -> Array:
    """Things that stood in the vehicle's way, like the car ahead at a light. A wider one may be a wall."""
    distances = cKDTree(path[:, :2]).query(points[:2].T)[0] / scale
    near = np.flatnonzero(distances < _LANE + _ONE_THING)
    is_in_the_way = (distances[near] < POINT_SPACING) & (heights[near] < _BUMPER * scale)
    is_gone = np.zeros(len(heights), bool)
    if is_in_the_way.any():
        pairs = cKDTree(points[:, near].T).query_pairs(_ONE_THING * scale, output_type="ndarray")
        things = connected_components(csr_matrix((np.ones(len(pairs)), tuple(pairs.T)), (len(near),) * 2), False)[1]
        is_wide = np.bincount(things, distances[near] > _LANE) > _STRAYING * np.bincount(things)
        is_gone[near] = np.isin(things, things[is_in_the_way]) & ~is_wide[things]
    return is_gone


def _paths_near(witnesses: Witnesses, pose: Array, scale: float) -> Array:
    """Positions (N, 3) close together along them, in the level frame at `pose`, if on its floor."""
    atlas, paths = witnesses.atlas, [np.empty((0, 3))]
    for one in (one for one in witnesses.near(pose[:3, 3], scale) if one >= atlas.tiles):
        path = transformed(inverse(pose) @ atlas.poses[one], atlas.submaps[one].path)
        paths += [path, *np.linspace(path[:-1], path[1:], 4, endpoint=False)[1:]]
    spots = np.vstack(paths)
    return spots[np.abs(spots[:, 2]) < _SAME_FLOOR]
