"""The points of a PCD or PLY file, with all their fields. The libraries load when first needed: they are slow to."""

import codecs
import io
import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError, ScanError
from steam_dicp_ros.scan import check_point_count

_LARGEST_FILE = 1 << 30  # bytes
Columns = Mapping[str, Any]


def read_pcd(path: Path) -> Array:
    """Of an ASCII, binary or compressed file."""
    return _read(path, "PCD", "pypcd4", _pcd_columns)


def read_ply(path: Path) -> Array:
    """The vertices of an ASCII or binary file."""
    return _read(path, "PLY", "trimesh", _ply_columns)


def _pcd_columns(file: BinaryIO) -> tuple[Columns, int]:
    from pypcd4 import PointCloud

    if re.search(rb"DATA\s+ascii", file.read(4096)):  # the library takes single spaces only
        file.seek(0)
        lines = (b" ".join(line.split()) for line in file.read().removeprefix(codecs.BOM_UTF8).splitlines())
        file = io.BytesIO(b"\n".join(filter(None, lines)))
    file.seek(0)
    cloud = PointCloud.from_fileobj(file)  # type: ignore[arg-type]
    # The library renames PCL's padding fields, `_`, to start with a hash.
    names = [name for name in cloud.pc_data.dtype.names or () if not name.startswith("#")]
    return {name: cloud.pc_data[name] for name in names}, cloud.metadata.points


def _ply_columns(file: BinaryIO) -> tuple[Columns, int]:
    from trimesh.exchange.ply import load_ply

    header, end, body = file.read().partition(b"end_header")
    # PCL declares `element face 0` with no properties, which the library cannot size.
    header = re.sub(rb"element (?!vertex )\S+ 0\s*\n(property .*\n)*", b"", header)
    vertices = load_ply(io.BytesIO(header + end + body), skip_materials=True)["metadata"]["_ply_raw"]["vertex"]
    if vertices["length"] == 0:
        return {axis: np.empty(0, np.float32) for axis in "xyz"}, 0
    return {name: vertices["data"][name] for name in vertices["properties"]}, vertices["length"]


def _read(path: Path, kind: str, library: str, parse: Callable[[BinaryIO], tuple[Columns, int]]) -> Array:
    """Little-endian records of the fields that hold one number for each point."""
    if path.stat().st_size > _LARGEST_FILE:
        raise ScanError(f"{path.name} is larger than 1 GB")
    with path.open("rb") as file, warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            found, count = parse(file)
            columns = {name: np.ravel(values) for name, values in found.items()}
        except ImportError:
            raise InputError(f"reading {kind} files needs the package {library}: pip install {library}") from None
        except Exception as error:  # both libraries let whatever a damaged file causes escape
            cause = " ".join(str(error).split())[:120]
            raise ScanError(f"{path.name} is cut off, damaged or no {kind} file ({cause})") from None
    check_point_count(count)
    if not {"x", "y", "z"} <= set(columns):
        raise ScanError(f"{path.name} has no x, y and z; its fields are {', '.join(columns)}")
    if len(columns["x"]) != count:
        raise ScanError(f"{path.name} is cut off: it holds {len(columns['x'])} points of {count}")
    scalars = {name: values for name, values in columns.items() if len(values) == count and values.dtype.kind in "iuf"}
    records = np.empty(count, [(name, values.dtype.newbyteorder("<")) for name, values in scalars.items()])
    for name, values in scalars.items():
        records[name] = values
    return records
