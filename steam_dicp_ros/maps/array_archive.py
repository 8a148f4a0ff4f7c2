"""Reading a zip of NumPy arrays from anywhere: what a member says of its size is checked before it is read."""

import io
import math
import re
import tokenize
import zipfile
import zlib
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from steam_dicp_ros.core.runtime.arrays import Array

# What zipfile, json and NumPy raise on wrong bytes.
DAMAGE = (
    *(zipfile.BadZipFile, zlib.error, tokenize.TokenError, SyntaxError),
    *(OSError, EOFError, KeyError, ValueError, TypeError, RuntimeError),
)
_MOST_INFLATION, _FREE_BYTES = 20, 2**26  # a zip of measurements shrinks by less than half
_NPY_HEADER_BYTES = 512  # NumPy writes 128
_USUAL_HEADER = re.compile(rb"\{'descr': '([<|][if]\d)', 'fortran_order': False, 'shape': \(([\d, ]*)\), \} *\n")


class ArrayArchive:
    """Its methods raise one of `DAMAGE`, with the cause."""

    def __init__(self, path: Path) -> None:
        self._zip = zipfile.ZipFile(path)
        members = self._zip.infolist()
        if any(one.compress_type not in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for one in members):
            raise ValueError("it is compressed in a way that NumPy does not use")
        if (total := sum(one.file_size for one in members)) > _MOST_INFLATION * path.stat().st_size + _FREE_BYTES:
            raise ValueError(f"it would inflate to {total / 1e6:,.0f} MB")

    def __contains__(self, name: str) -> bool:
        return f"{name}.npy" in self._zip.NameToInfo

    def bytes_of(self, name: str, most: int) -> bytes:
        if (size := self._zip.getinfo(name).file_size) > most:
            raise ValueError(f"{name} has {size:,} bytes, and the limit is {most:,}")
        with self._zip.open(name) as member:
            return member.read(size + 1)  # past its end, so that the checksum is tested

    def array(
        self, name: str, kind: str, shape: tuple[int | range, ...], bounds: tuple[float, float] | None = None
    ) -> Array:
        """`shape` has each axis's length, or the lengths allowed. All values must lie within `bounds`."""
        return self.checked(name, kind, shape, bounds).copy(order="C")

    def checked(
        self, name: str, kind: str, shape: tuple[int | range, ...], bounds: tuple[float, float] | None = None
    ) -> Array:
        """The same, but read-only, which saves a copy."""
        with self._zip.open(f"{name}.npy") as member:
            start = member.read(_NPY_HEADER_BYTES)
        stated, is_fortran, dtype, offset = _header_of(start)
        allowed = [one if isinstance(one, range) else range(one, one + 1) for one in shape]
        if dtype != np.dtype(f"<{kind}"):
            raise ValueError(f"{name} has the type {dtype}, not {np.dtype(kind)}")
        if len(stated) != len(shape) or any(length not in one for length, one in zip(stated, allowed, strict=True)):
            wanted = ", ".join(f"{one[0]:,}" if len(one) == 1 else f"{one[0]} to {one[-1]:,}" for one in allowed)
            raise ValueError(f"{name} has the shape {stated}, not ({wanted})")
        data = self.bytes_of(f"{name}.npy", offset + math.prod(stated) * dtype.itemsize)
        array = np.frombuffer(data, dtype, offset=offset).reshape(stated, order="F" if is_fortran else "C")
        if bounds is not None and not ((array >= bounds[0]) & (array <= bounds[1])).all():
            raise ValueError(f"{name} has a value that is not from {bounds[0]:g} to {bounds[1]:g}")
        return array


def _header_of(start: bytes) -> tuple[tuple[int, ...], bool, np.dtype, int]:
    """An array's shape, order and type, and where its data begin. NumPy's own parser takes ten times as long."""
    length = 10 + int.from_bytes(start[8:10], "little")
    if start.startswith(b"\x93NUMPY\x01\x00") and (usual := _USUAL_HEADER.fullmatch(start[10:length])):
        return tuple(map(int, re.findall(rb"\d+", usual[2]))), False, np.dtype(usual[1].decode()), length
    header = io.BytesIO(start)
    read_header = npy.read_array_header_1_0 if npy.read_magic(header)[0] == 1 else npy.read_array_header_2_0
    return *read_header(header), header.tell()
