"""A map from a plain cloud. Its submaps are *tiles*: squares without rays, whose paths are spots on their floors."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import replace
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np

from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.maps.atlas import PATH_ABOVE_FLOOR, Atlas
from steam_dicp_ros.maps.earth.geodesy import UNKNOWN_HEIGHT
from steam_dicp_ros.maps.earth.projection import ProjectedFrame
from steam_dicp_ros.maps.graph.edges import NO_FIXES, Graph, Placement
from steam_dicp_ros.maps.recognition.landmarks import Landmarks, find_landmarks, ground_normal
from steam_dicp_ros.maps.saved_map import MOST_SUBMAPS, write_saved_map
from steam_dicp_ros.maps.space.ground import find_sheets
from steam_dicp_ros.maps.submaps import POINT_SPACING, Submap
from steam_dicp_ros.maps.tiles.squares import Square, Squares

TILE = 50.0  # m: the four nearest then hold most of a view
_FARTHEST, _TALLEST = 1e8, 300.0  # m from the frame's origin, and from the middle of a tile's heights
_FEWEST_POINTS = 20  # of a tile, or else they are strays
_SMALLEST_FLOOR, _SPOT_SPACING = 30, 4.0  # patches; m between the spots of a path
_LANDMARKS, _LANDMARK_POINTS = 150, 300_000  # of a tile and its surroundings; points of each tile that show them
_ON_EARTH = np.diag(np.repeat([0.3, 0.002], 3) ** 2)  # m^2, rad^2: a cloud does not say how well it was surveyed


def import_cloud(
    chunks: Iterable[Array],
    folder: Path,
    spacing: float = POINT_SPACING,
    on_earth: dict[str, Any] | Sequence[float] | None = None,
    progress: Callable[[Sequence[Any]], Iterable[Any]] = iter,
) -> int:
    """Save the map of points (N, 3) in a folder that exists, and give the number of its tiles.

    `on_earth` is a checked projector, or the origin of a frame that is east, north and up.
    """
    scale, squares = spacing / POINT_SPACING, Squares(TILE * min(spacing / POINT_SPACING, 1.0), folder)
    with squares:
        for points in chunks:
            squares.add(points[(np.abs(points) < _FARTHEST).all(axis=1)])
        chosen = sorted(square for square, count in squares.counts.items() if count >= _FEWEST_POINTS)
        if not 0 < len(chosen) <= MOST_SUBMAPS:
            raise InputError(
                f"the cloud has points in {len(chosen):,} squares of {squares.size:g} m, and a map takes from 1 to "
                f"{MOST_SUBMAPS:,}. Its unit must be the metre"
            )
        if strays := sum(squares.counts.values()) - sum(map(squares.counts.__getitem__, chosen)):
            log.info(f"{strays} stray point(s) are left out, which have hardly another in their square")
        tiles = _Tiles(squares, progress(chosen), scale)
        places = [landmarks_of_tile(tiles, tiles.poses, index) for index in progress(range(len(chosen)))]
        graph = replace(Graph.along(tiles.poses), placement=_placement(on_earth, len(chosen)))
        write_saved_map(folder, Atlas(tiles, tiles.poses, places, len(chosen)), graph)
    return len(chosen)


def landmarks_of_tile(tiles: Sequence[Submap], poses: Array, index: int) -> Landmarks:
    """With those of the tiles around, since a view's triangles must all be found in one submap."""
    tile, to_tile = tiles[index], inverse(poses[index])
    size = TILE * min(tile.scale, 1.0)
    near = np.flatnonzero(np.abs(poses[:, :2, 3] - poses[index, :2, 3]).max(axis=1) < 1.5 * size).tolist()
    points = np.hstack([tiles[one].cloud(to_tile @ poses[one], _LANDMARK_POINTS)[:3] for one in near])
    points = np.ascontiguousarray(points[:, np.abs(points[:2]).max(axis=0) < size])
    lowest = tile.path[tile.path[:, 2] <= np.median(tile.path[:, 2])]
    up = ground_normal(points, lowest, tile.scale, is_z_up=True)
    return find_landmarks(points, lowest, tile.scale, up, _LANDMARKS, np.zeros(3))


class _Tiles(Sequence[Submap]):
    """Each one's points take the place of its square's on disk."""

    def __init__(self, squares: Squares, chosen: Iterable[Square], scale: float) -> None:
        self._files, self._empty, poses = list[Path](), list[Submap](), []
        for square in chosen:
            points = squares.averaged(square, POINT_SPACING * scale)
            middle = np.array([0.5 * squares.size, 0.5 * squares.size, np.sort(points[2])[points.shape[1] // 2]])
            points = (points - middle[:, None])[:, np.abs(points[2] - middle[2]) < _TALLEST]
            tile = Submap.of(np.vstack([points, np.zeros_like(points)]), scale, _spots_on_floors(points, scale))
            self._files.append(squares.file_of(square))
            self._files[-1].write_bytes(tile.steps.tobytes())
            self._empty.append(replace(tile, steps=np.empty((3, 0)), rays=np.empty((3, 0))))
            poses.append(np.eye(4))
            poses[-1][:3, 3] = squares.corner_of(square) + middle
        self.poses, self._recent = np.array(poses), lru_cache(9)(self._read)

    def __len__(self) -> int:
        return len(self._files)

    def __getitem__(self, index: Any) -> Any:
        return self._recent(index)

    def _read(self, index: int) -> Submap:
        steps = np.fromfile(self._files[index], np.int16).reshape(3, -1)
        return replace(self._empty[index], steps=steps, rays=np.zeros(steps.shape, np.int8))


def _spots_on_floors(points: Array, scale: float) -> Array:
    """Where a vehicle may be, (M, 3). Flat roofs are among them."""
    patches, labels = find_sheets(points, scale)
    patches = patches[np.bincount(labels)[labels] >= _SMALLEST_FLOOR]
    if not len(patches):
        patches = points.T[points[2] <= np.quantile(points[2], 0.05)]
    voxel = scale * np.array([_SPOT_SPACING, _SPOT_SPACING, 1.0])
    firsts = np.unique(np.floor(patches / voxel), axis=0, return_index=True)[1]
    return patches[firsts] + [0.0, 0.0, PATH_ABOVE_FLOOR * scale]


def _placement(on_earth: dict[str, Any] | Sequence[float] | None, count: int) -> Placement | None:
    if on_earth is None:
        return None
    covariances = np.tile(_ON_EARTH, (count, 1, 1))
    if not isinstance(on_earth, dict):
        return Placement(tuple(on_earth), NO_FIXES, covariances)
    frame = ProjectedFrame(on_earth)
    covariances[:, 2, 2] += UNKNOWN_HEIGHT**2 * (not frame.has_altitudes)
    return Placement(frame.origin, NO_FIXES, covariances, on_earth)
