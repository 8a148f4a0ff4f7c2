"""steam-dicp import-map and export-map."""

import shutil
from argparse import Namespace
from collections.abc import Iterable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.core.runtime.whole_file import replacing_together, require_writable
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.map_formats import autoware
from steam_dicp_ros.io.map_formats.cloud_stream import read_in_chunks
from steam_dicp_ros.io.map_formats.las import write_las
from steam_dicp_ros.io.map_formats.nav2 import write_nav2_map
from steam_dicp_ros.maps.saved_map import MAP_FILE, SavedMap
from steam_dicp_ros.maps.space.occupancy import FREE, OCCUPIED, GridSettings, occupancy_grid
from steam_dicp_ros.maps.tiles.importing import import_cloud
from steam_dicp_ros.maps.tiles.squares import Squares
from steam_dicp_ros.tools.cli.arguments import MAP_FORMATS
from steam_dicp_ros.tools.cli.console import print_facts

_progress = partial(tqdm, leave=False, mininterval=0.5)


def import_map(arguments: Namespace) -> None:
    folder, files = arguments.output, autoware.cloud_files(arguments.cloud)
    _check_output(folder, [MAP_FILE], arguments.force)
    on_earth: Any = arguments.origin and Config().updated({"gnss_origin": arguments.origin}).gnss_origin
    on_earth = on_earth or autoware.read_projector(arguments.cloud)
    point_count = 0  # a bar that is turned off does not count
    with replacing_together(folder) as scratch, _progress(unit="point", unit_scale=True) as bar:

        def chunks() -> Iterator[Array]:
            nonlocal point_count
            for chunk in (chunk for file in files for chunk in read_in_chunks(file, scratch)):
                point_count += len(chunk)
                bar.update(len(chunk))
                yield chunk

        tiles = import_cloud(chunks(), scratch, arguments.spacing, on_earth, partial(_progress, unit="tile"))
    place = on_earth["projector_type"] if isinstance(on_earth, dict) else "east, north and up from the origin given"
    facts = {"Cloud": f"{point_count:,} points in {len(files)} file(s)", "Map": f"{tiles} tiles, in {folder}"}
    print_facts(facts | {"On the earth": place if on_earth else f"not placed: there is no {autoware.PROJECTOR} for it"})


def export_map(arguments: Namespace) -> None:
    settings = GridSettings(arguments.resolution, arguments.band, arguments.floor, arguments.half_width)
    saved, formats = SavedMap(arguments.map), list(dict.fromkeys(arguments.format or MAP_FORMATS))
    folder, facts = arguments.output or saved.path.parent / "export", {}
    if "autoware" in formats and np.abs(saved.atlas.middles).max() > autoware.FARTHEST:
        cause = f"it lies over {autoware.FARTHEST / 1e3:.0f} km from its origin, and Autoware's tiles are float32"
        if arguments.format:
            raise InputError(f"this map cannot be written for Autoware: {cause}")
        log.warning(f"this map is not written for Autoware: {cause}")
        formats.remove("autoware")
    _check_output(folder, formats, arguments.force)
    with replacing_together(folder) as scratch:
        for name in formats:
            (scratch / name).mkdir()
        if "nav2" in formats:
            facts["Nav2"] = f"{folder / 'nav2/map.yaml'}: {_write_grid(scratch / 'nav2', saved, settings)}"
        if {"autoware", "las"} & set(formats):
            _write_clouds(scratch, saved, arguments.voxel)
        for name in formats:
            shutil.rmtree(folder / name, ignore_errors=True)
            (scratch / name).rename(folder / name)
    facts |= {"Autoware": str(folder / "autoware")} if "autoware" in formats else {}
    print_facts(facts | ({"LAS": str(folder / "las/map.las")} if "las" in formats else {}))


def _check_output(folder: Path, names: Iterable[str], force: bool) -> None:
    if folder.exists() and not folder.is_dir():
        raise InputError(f"the output {folder} is a file, not a folder")
    require_writable(folder.absolute())
    if (earlier := [name for name in names if (folder / name).exists()]) and not force:
        raise InputError(f"{folder} already holds {', '.join(earlier)}; use --force to replace that")


def _write_grid(folder: Path, saved: SavedMap, settings: GridSettings) -> str:
    grid = occupancy_grid(saved.atlas, settings, partial(_progress, unit="step"))
    write_nav2_map(folder, grid)
    free, occupied = (np.count_nonzero(grid.cells == one) * grid.resolution**2 for one in (FREE, OCCUPIED))
    return "{1} x {0} cells, ".format(*grid.cells.shape) + f"{free:,.0f} m2 free and {occupied:,.0f} m2 occupied"


def _write_clouds(folder: Path, saved: SavedMap, voxel_size: float) -> None:
    """In those of the formats that have a folder."""
    squares, placement = Squares(autoware.TILE_SIZE, folder), saved.graph.placement

    def tiles() -> Iterator[tuple[Array, Array]]:
        for square in _progress(sorted(squares.counts), unit="tile"):
            yield (corner := squares.corner_of(square)), squares.averaged(square, voxel_size).T + corner

    with squares:
        for submap, pose in zip(_progress(saved, unit="submap"), saved.atlas.poses, strict=True):
            squares.add(submap.cloud(pose)[:3].T)
        if (folder / "autoware").exists():
            autoware.write_autoware_map(folder / "autoware", tiles(), placement)
        if (folder / "las").exists():
            write_las(folder / "las/map.las", (points for _, points in tiles()), saved.atlas.middles[0], placement)
