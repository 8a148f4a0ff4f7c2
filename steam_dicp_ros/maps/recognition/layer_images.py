"""Clouds as images from above, in which each cell is one integer with a bit for each of 32 layers."""

from collections.abc import Iterable

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.maps.submaps import Submap, thinned

LAYERS = 32
_TALLEST_VEHICLE = 4.5  # m
_LOOKS_UP = 0.03  # a ray's slope, from which on a level surface may be a ceiling
_PATH_SAMPLES = 8
_NEAREST_EMPTY, _RAY_CELLS = 3, 16  # before a ray's end: where it begins to count as empty, and for how long


def filled_and_floors(submaps: Iterable[tuple[Submap, Array]], cell: float, half_width: int) -> tuple[Array, Array]:
    """The layers with points, and those of them that may be a floor. The poses lead to the image's middle, layer 0."""
    filled, floors = np.zeros((2, 2 * half_width, 2 * half_width), np.uint32)
    for submap, pose in submaps:
        _fill(submap.steps, submap.rays, submap.resolution / cell, _in_cells(pose, cell, half_width), filled, floors)
    return filled, floors & ~upright(filled)


def changing(submaps: Iterable[tuple[Submap, Array]], cell: float, half_width: int) -> Array | None:
    """The layers in which things have come or gone. None if there are none."""
    if not (spots := [submap.changed_spots(pose) for submap, pose in submaps if submap.changes.size]):
        return None
    x, y, z = np.floor(np.hstack(spots) / cell + [[half_width], [half_width], [0]]).astype(np.int64)
    is_inside = (np.minimum(np.minimum(x, y), z) >= 0) & (np.maximum(x, y) < 2 * half_width) & (z < LAYERS)
    image = np.zeros((2 * half_width, 2 * half_width), np.uint32)
    np.bitwise_or.at(image, (x[is_inside], y[is_inside]), np.uint32(1) << z[is_inside].astype(np.uint32))
    return widened(thickened(image, 1), 1)  # a voxel of changes is two cells wide


def crossed(submap: Submap, pose: Array, cell: float, half_width: int) -> Array:
    """Some of the layers that rays have gone through.

    Only their last metres count, since a map of format 1 knows its rays from the base, not from the lidar.
    """
    cloud, empty = submap.cloud(pose), np.zeros((2 * half_width, 2 * half_width), np.uint32)
    path = thinned(submap.path.T, _PATH_SAMPLES).T @ pose[:3, :3].T + pose[:3, 3]
    _cross(cloud, path, cell, empty)
    return empty


def upright(filled: Array) -> Array:
    """The layers that have another one filled two or three below them. Sloping ground fills only neighbours."""
    return filled & above(filled)


def above(floors: Array) -> Array:
    return floors << 2 | floors << 3


def tall(filled: Array, cell: float) -> Array:
    """The layers at the top of a stack that is taller than a vehicle. It may have gaps, as beams leave them."""
    closed, tops = filled | filled << 1 | filled << 2, filled.copy()
    for depth in range(2, min(round(_TALLEST_VEHICLE / cell) + 2, LAYERS), 2):
        tops &= closed << depth
    return tops


def thickened(image: Array, *layers: int) -> Array:
    """Up and down, by each number of layers in turn."""
    for count in layers:
        image = image | image << count | image >> count
    return image


def widened(image: Array, *cells: int) -> Array:
    """To all sides, by each number of cells in turn."""
    for count in cells:
        rows = image.copy()
        rows[count:] |= image[:-count]
        rows[:-count] |= image[count:]
        image = rows.copy()
        image[:, count:] |= rows[:, :-count]
        image[:, :-count] |= rows[:, count:]
    return image


def _in_cells(pose: Array, cell: float, half_width: int) -> Array:
    return np.column_stack([pose[:3, :3], pose[:3, 3] / cell + [half_width, half_width, 0.0]]).astype(np.float32)


@kernel
def _is_inside(x: float, y: float, z: float, width: int) -> bool:
    """Within a circle, so that a view stays inside however it is turned."""
    return ((x - width // 2) ** 2 + (y - width // 2) ** 2 < (width // 2 - 1) ** 2) & (z >= 0.0) & (z < LAYERS)


@kernel
def _fill(steps: Array, rays: Array, unit: float, pose: Array, filled: Array, floors: Array) -> None:
    """First the cells and their bits, so that the arithmetic can take several points at once."""
    count, width, scaled = steps.shape[1], len(filled), pose[:, :3] * np.float32(unit)
    cells, bits, low_bits = np.empty(count, np.uint32), np.empty(count, np.uint32), np.empty(count, np.uint32)
    for n in range(count):
        u, v, w = np.float32(steps[0, n]), np.float32(steps[1, n]), np.float32(steps[2, n])
        x = scaled[0, 0] * u + scaled[0, 1] * v + scaled[0, 2] * w + pose[0, 3]
        y = scaled[1, 0] * u + scaled[1, 1] * v + scaled[1, 2] * w + pose[1, 3]
        z = scaled[2, 0] * u + scaled[2, 1] * v + scaled[2, 2] * w + pose[2, 3]
        slope = pose[2, 0] * rays[0, n] + pose[2, 1] * rays[1, n] + pose[2, 2] * rays[2, n]
        is_inside = _is_inside(x, y, z, width)
        cells[n] = (np.int32(x) * width + np.int32(y)) * is_inside
        bits[n] = is_inside << (np.int32(z) & LAYERS - 1)
        low_bits[n] = bits[n] * (slope < 127.0 * _LOOKS_UP)
    flat_filled, flat_floors = filled.reshape(-1), floors.reshape(-1)
    for n in range(count):
        flat_filled[cells[n]] |= bits[n]
        flat_floors[cells[n]] |= low_bits[n]


@kernel
def _cross(cloud: Array, path: Array, cell: float, empty: Array) -> None:
    """One spot on each ray, at another distance for each."""
    half_width, ranges = len(empty) // 2, np.full(cloud.shape[1], 1e18)
    for k in range(len(path)):
        for n in range(len(ranges)):
            x, y, z = cloud[0, n] - path[k, 0], cloud[1, n] - path[k, 1], cloud[2, n] - path[k, 2]
            ranges[n] = min(ranges[n], x * x + y * y + z * z)
    for n in range(len(ranges)):
        back = _NEAREST_EMPTY + n * 7 % _RAY_CELLS
        x, y = (
            cloud[0, n] / cell - back * cloud[3, n] + half_width,
            cloud[1, n] / cell - back * cloud[4, n] + half_width,
        )
        z = cloud[2, n] / cell - back * cloud[5, n]
        if 2.0 * (back * cell) ** 2 < ranges[n] and _is_inside(x, y, z, len(empty)):
            empty[int(x), int(y)] |= 1 << int(z)
