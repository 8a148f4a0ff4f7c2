"""What a place is recognised by: the poles, trunks and corners that stand out from above.

They look the same from either direction, and need no lidar in particular.
"""

from typing import NamedTuple

import numpy as np
from scipy import ndimage

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.maps.submaps import Submap, middle_of, thinned
from steam_dicp_ros.sensors.geometry.planes import Matches
from steam_dicp_ros.sensors.geometry.surfel_map import SurfelMap
from steam_dicp_ros.sensors.sampling import moved_rows

_CELL, _HALF_WIDTH = 0.5, 128  # m, and cells from the image's middle to its edge
_LAYERS, _LAYERS_BELOW = 32, 12  # of one cell's height each; of these, below the path
_FULL_COLUMN = 6  # layers: a taller thing is no better, since its top is seen only from afar
_MOST_LANDMARKS, _FAINTEST = 60, 0.01
_ALIKE = np.cos(np.radians(12.0))  # between two normals of the ground
_LEVEL = np.cos(np.radians(20.0))  # between the ground's normal and a z that is about up
_LOWEST_CEILING, _CEILING_SHARE = 0.5, 0.1  # m above the path; of the planes
_FLOOR_SHARE = 0.03  # of the planes: up a ramp, the lidar sees little but the ceiling
_Z_PREFERENCE = 4.0  # most rigs follow REP 103; it settles floor against ceiling


class Landmarks(NamedTuple):
    to_level: Array  # T_level_submap, to a frame whose z is up and whose origin is amid the points, on the path
    feet: Array  # (N, 3) in that frame, where they meet the ground; the clearest first


def find_landmarks(
    points: Array, path: Array, scale: float, up: Array | None, most: int = _MOST_LANDMARKS, middle: Array | None = None
) -> Landmarks:
    """Of points (3, N) that were seen from the positions `path` (M, 3). Without `up`, the ground shows it."""
    to_level = level_frame(ground_normal(points, path, scale) if up is None else up)
    level_path, cell = path @ to_level[:3, :3].T, _CELL * scale
    middle = to_level[:3, :3] @ (middle_of(points, path.mean(axis=0), scale) if middle is None else middle)
    to_level[:3, 3] = -middle[0], -middle[1], -level_path[:, 2].mean()
    heights, floors = _columns(moved_rows(points, to_level) / cell)
    cells, strengths = _corners(heights)
    cells = cells[np.argsort(-strengths, kind="stable")[:most]]
    around = np.mgrid[-3:4, -3:4].reshape(2, -1).T + np.rint(cells).astype(int)[:, None]
    ground = floors[around[..., 0], around[..., 1]].min(axis=1)
    return Landmarks(to_level, cell * np.column_stack([cells + 0.5 - _HALF_WIDTH, ground]))


def headroom(submap: Submap, place: Landmarks) -> float:
    """From the floor to the ceiling, in m. Infinite unless much of the submap is a flat ceiling."""
    samples, normals = sample_planes(submap.cloud(place.to_level)[:3], submap.scale, 600)
    heights = samples[np.abs(normals[:, 2]) > _ALIKE, 2]
    above, below = heights[heights > _LOWEST_CEILING], heights[heights <= _LOWEST_CEILING]
    if len(above) < _CEILING_SHARE * max(len(samples), 1):
        return np.inf
    return float(np.median(above) - (np.median(below) if len(below) else 0.0))


def sample_planes(points: Array, scale: float, count: int) -> tuple[Array, Array]:
    """Of `count` of the points (3, N), those that lie on a plane (M, 3), and its normals."""
    surfels, samples = SurfelMap(2.0 * scale, 0.0), np.ascontiguousarray(thinned(points, count))
    surfels.insert(np.ascontiguousarray(thinned(points, 30 * count)))
    surfels.match(samples, matches := Matches.none(samples.shape[1]), 0, samples.shape[1])
    is_plane = matches.planarity > 0.5
    return samples.T[is_plane], matches.normals.T[is_plane]


def ground_normal(points: Array, path: Array, scale: float, is_z_up: bool = False) -> Array:
    """The commonest normal, where each plane counts by how large it looks from the path."""
    samples, normals = sample_planes(points, scale, 600)
    if is_z_up:
        is_level = np.abs(normals[:, 2]) > _LEVEL
        samples, normals = samples[is_level], normals[is_level]
    if not len(samples):
        return np.array([0.0, 0.0, 1.0])
    rays = thinned(path.T, 8).T[:, None] - samples
    rays = rays[np.argmin((rays**2).sum(axis=2), axis=0), np.arange(len(samples))]
    normals = normals * np.sign((normals * rays).sum(axis=1))[:, None]
    preference = 1.0 + _Z_PREFERENCE * np.maximum(normals[:, 2], 0.0)
    weights = preference / ((rays**2).sum(axis=1) + (5.0 * scale) ** 2)
    alike = (normals @ normals.T > _ALIKE) * weights
    normal = alike[np.argmax(alike.sum(axis=1))] @ normals
    faces_a_floor = np.mean(normals @ normal < -_ALIKE * np.linalg.norm(normal)) > _FLOOR_SHARE
    return -normal if normal[2] < 0.0 and (faces_a_floor or is_z_up) else normal


def level_frame(up: Array) -> Array:
    up, frame = up / np.linalg.norm(up), np.eye(4)
    side = np.cross(up, np.eye(3)[np.argmin(np.abs(up))])
    side /= np.linalg.norm(side)
    frame[:3, :3] = np.cross(side, up), side, up
    return frame


@kernel
def _columns(points: Array) -> tuple[Array, Array]:
    """Of points in cells, two images: how many layers of each column are filled, and its lowest point."""
    width = 2 * _HALF_WIDTH
    layers, heights = np.zeros((width, width), np.int64), np.zeros((width, width), np.float32)
    floors = np.full((width, width), np.float32(_LAYERS))
    for n in range(points.shape[1]):
        x, y, z = points[0, n] + _HALF_WIDTH, points[1, n] + _HALF_WIDTH, points[2, n] + _LAYERS_BELOW
        if 0.0 <= x < width and 0.0 <= y < width and 0.0 <= z < _LAYERS:
            i, j, layer = int(x), int(y), 1 << int(z)
            heights[i, j] += layers[i, j] & layer == 0
            layers[i, j] |= layer
            floors[i, j] = min(floors[i, j], points[2, n])
    return heights, floors


def _corners(heights: Array) -> tuple[Array, Array]:
    """Shi and Tomasi's corners, to a fraction of a cell, and their strengths. Ground fills up to two layers."""
    image = ndimage.gaussian_filter(np.clip(heights - 2.0, 0.0, _FULL_COLUMN - 2.0), 0.8, truncate=2.5)
    down, across = np.gradient(image)
    a, b, c = (ndimage.gaussian_filter(one, 1.2, truncate=2.5) for one in (down**2, down * across, across**2))
    return _peaks(0.5 * (a + c) - np.sqrt(0.25 * (a - c) ** 2 + b**2), image)


@kernel
def _peaks(strength: Array, image: Array) -> tuple[Array, Array]:
    """Each is placed at the centre of mass of the image around it."""
    cells, strengths, count = np.empty((strength.size // 9, 2)), np.empty(strength.size // 9), 0
    for i in range(6, strength.shape[0] - 6):
        for j in range(6, strength.shape[1] - 6):
            if strength[i, j] < _FAINTEST:
                continue
            rivals, mass, x, y = 0, 1e-9, 0.0, 0.0
            for u in range(-2, 3):
                for v in range(-2, 3):
                    weight = image[i + u, j + v] ** 2
                    rivals += strength[i + u, j + v] >= strength[i, j]
                    mass, x, y = mass + weight, x + u * weight, y + v * weight
            if rivals == 1:
                cells[count, 0], cells[count, 1], strengths[count] = i + x / mass, j + y / mass, strength[i, j]
                count += 1
    return cells[:count], strengths[:count]
