"""A picture of the map from above, without its ceilings, and with the path on it."""

import base64
import struct
import zlib

import numpy as np
from scipy import ndimage
from scipy.spatial import cKDTree

from steam_dicp_ros.core.runtime.arrays import Array

_MAP_PIXELS, _MARGIN = (1160, 640), 4
_HEIGHT_COLOURS = np.array([[45, 75, 130], [40, 150, 160], [120, 205, 110], [250, 225, 80]])
_BACKGROUND, _PATH_COLOUR, _OUTLINE = (16, 20, 28), (255, 60, 45), (255, 255, 255)
_STATION_GAP = 5.0  # m along the path, between the places where the ceiling is looked for
_OVERHEAD, _LOWEST_CEILING, _HIGHEST_CEILING = 1.5, 0.5, 30.0  # m beside the path, and above it
_FEWEST_OVERHEAD, _SAME_CEILING = 5, 0.4  # points; m in height


def top_view(points: Array, path: Array) -> str:
    """Coloured by height over the nearest part of the path."""
    heights, is_ceiling = _heights_and_ceilings(points, path)
    points, heights = points[~is_ceiling], heights[~is_ceiling]
    flat = np.vstack([points, path])[:, :2] * [1.0, -1.0]  # x to the right and y up, as in the chart of the path
    low, extent = flat.min(axis=0), np.ptp(flat, axis=0) + 1.0
    pixels = (flat - low) * min(np.array(_MAP_PIXELS) / extent) + _MARGIN
    width, height = pixels.max(axis=0).astype(int) + _MARGIN + 1
    image, order = np.full((height, width, 3), _BACKGROUND, np.uint8), np.argsort(heights)
    columns, rows = pixels[order].astype(int).T
    image[rows, columns] = np.column_stack(
        [np.interp(heights[order], [-2.0, 0.0, 3.0, 8.0], channel) for channel in _HEIGHT_COLOURS.T]
    )
    _draw_path(image, pixels[len(points) :])
    caption = f"Map from above{', without its ceilings' * bool(is_ceiling.any())}, {extent[0]:.0f} m across"
    picture = f'<img alt="The map from above" src="{_png(image)}">'
    return (
        f'<figure class="wide"><figcaption>{caption}; colour is height, the path is red</figcaption>{picture}</figure>'
    )


def _heights_and_ceilings(points: Array, path: Array) -> tuple[Array, Array]:
    """For each point, its height over the path, and whether it is as high as what is overhead there."""
    if not len(points):
        return np.empty(0), np.empty(0, bool)
    driven = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(path, axis=0), axis=1)))
    stations = path[np.unique(driven // _STATION_GAP, return_index=True)[1]]
    ceilings = np.full(len(stations), np.inf)
    for index, near in enumerate(cKDTree(points[:, :2]).query_ball_point(stations[:, :2], _OVERHEAD)):
        over = np.sort(points[near, 2] - stations[index, 2])
        over = over[(over > _LOWEST_CEILING) & (over < _HIGHEST_CEILING)]
        if len(over) >= _FEWEST_OVERHEAD:
            ceilings[index] = over[len(over) // 5]  # the lowest of several floors, but not a stray point
    ceilings = ndimage.median_filter(np.minimum(ceilings, 2.0 * _HIGHEST_CEILING), 5, mode="nearest")
    nearest = cKDTree(stations).query(points)[1]
    heights = points[:, 2] - stations[nearest, 2]
    return heights, (ceilings[nearest] <= _HIGHEST_CEILING) & (heights > ceilings[nearest] - _SAME_CEILING)


def _draw_path(image: Array, pixels: Array) -> None:
    """As a line with an outline, which shows on any colour."""
    along = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(pixels, axis=0), axis=1)))
    columns, rows = (np.interp(np.arange(0.0, along[-1] + 0.5, 0.5), along, axis).astype(int) for axis in pixels.T)
    line = np.zeros(image.shape[:2], bool)
    line[rows, columns] = True
    for colour, width in ((_OUTLINE, 5), (_PATH_COLOUR, 3)):
        image[ndimage.maximum_filter(line, width)] = colour


def _png(image: Array) -> str:
    def chunk(kind: bytes, data: bytes) -> bytes:
        return struct.pack(">I", len(data)) + kind + data + struct.pack(">I", zlib.crc32(kind + data))

    header = struct.pack(">IIBBBBB", image.shape[1], image.shape[0], 8, 2, 0, 0, 0)
    pixels = zlib.compress(b"".join(b"\0" + row.tobytes() for row in image))
    data = b"\x89PNG\r\n\x1a\n" + chunk(b"IHDR", header) + chunk(b"IDAT", pixels) + chunk(b"IEND", b"")
    return "data:image/png;base64," + base64.b64encode(data).decode()
