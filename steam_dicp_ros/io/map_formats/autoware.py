"""Autoware's maps: tiles of PCD files, the list of those, and their place on the earth."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.map_file import write_map
from steam_dicp_ros.maps.earth.geodesy import EARTH_RADIUS
from steam_dicp_ros.maps.earth.projection import checked_projector
from steam_dicp_ros.maps.graph.edges import Placement

TILES, METADATA, PROJECTOR = "pointcloud_map.pcd", "pointcloud_map_metadata.yaml", "map_projector_info.yaml"
TILE_SIZE = 20  # m, as its loader advises
FARTHEST = 2.0**17  # m from the origin, within which its float32 holds 8 mm
_RESOLUTIONS = "x_resolution", "y_resolution"


def cloud_files(path: Path) -> list[Path]:
    """The file itself, or the clouds in a folder: all that its list of tiles names, if it has one."""
    if not path.is_dir():
        if not path.exists():
            raise InputError(f"there is no file or folder {path}")
        return [path]
    files = sorted(one for one in path.rglob("*") if one.suffix.lower() in (".pcd", ".ply") and one.is_file())
    if (metadata := _beside(path, METADATA)) is not None:
        listed = set(map(str, _mapping_in(metadata))) - set(_RESOLUTIONS)
        if missing := sorted(listed - {one.name for one in files}):
            raise InputError(f"{path} lacks {len(missing)} of the tiles that {metadata} lists, such as {missing[0]}")
        files = [one for one in files if one.name in listed]
    if not files:
        raise InputError(f"the folder {path} has no PCD or PLY file")
    return files


def read_projector(path: Path) -> dict[str, Any] | None:
    """Of a cloud or a folder of tiles. None if it has none, or its frame is local."""
    if (file := _beside(path, PROJECTOR)) is None:
        return None
    info = _mapping_in(file)
    try:
        return None if str(info.get("projector_type")).lower() == "local" else checked_projector(info)
    except ValueError as error:
        raise InputError(f"cannot use {file}: {error}") from None


def write_autoware_map(folder: Path, tiles: Iterable[tuple[Array, Array]], placement: Placement | None) -> None:
    """Each tile is its corner, and its points (N, 3)."""
    metadata: dict[str, Any] = dict.fromkeys(_RESOLUTIONS, float(TILE_SIZE))
    for corner, points in tiles:
        x, y = np.rint(corner[:2]).astype(int).tolist()  # the loader takes only whole numbers
        write_map(folder / TILES / (name := f"{x}_{y}.pcd"), points, is_single=True)
        metadata[name] = [x, y]
    (folder / METADATA).write_text(yaml.safe_dump(metadata, default_flow_style=None, sort_keys=False))
    (folder / PROJECTOR).write_text(yaml.safe_dump(_projector_of(placement), sort_keys=False))


def _projector_of(placement: Placement | None) -> dict[str, Any]:
    """East and north from an origin are a Mercator projection there, whose scale is that at the origin's altitude."""
    if placement is None or placement.projector is not None:
        return {"projector_type": "Local"} if placement is None else dict(placement.projector or {})
    return {
        "projector_type": "TransverseMercator",
        "vertical_datum": "WGS84",
        "map_origin": dict(zip(("latitude", "longitude", "altitude"), placement.origin, strict=True)),
        "scale_factor": round(1.0 + placement.origin[2] / EARTH_RADIUS, 8),
    }


def _beside(path: Path, name: str) -> Path | None:
    """In the folder that was given, or in the one that holds it."""
    return next((one for one in (path / name, path.absolute().parent / name) if one.is_file()), None)


def _mapping_in(file: Path) -> dict[Any, Any]:
    try:
        found = yaml.safe_load(file.read_bytes())
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise InputError(f"{file} is no valid YAML: {' '.join(str(error).split())}") from None
    if not isinstance(found, dict):
        raise InputError(f"{file} must hold keys with values")
    return found
