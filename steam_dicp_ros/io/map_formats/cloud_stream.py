"""The positions in a PCD or PLY file of any size, a chunk at a time. The libraries that read scans load it whole."""

import re
import tempfile
import warnings
from collections.abc import Iterator
from itertools import islice
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.map_formats.lzf import inflate

_CHUNK_BYTES, _CHUNK_LINES, _MOST_HEADER_BYTES = 24_000_000, 200_000, 1_000_000
_PLY_TYPES = {"char": "i1", "uchar": "u1", "short": "i2", "ushort": "u2", "int": "i4", "uint": "u4"}
_PLY_TYPES |= {"float": "f4", "double": "f8"}
_PLY_ORDERS = {"ascii": "<", "binary_little_endian": "<", "binary_big_endian": ">"}


class _Layout(NamedTuple):
    encoding: str  # ascii, binary or binary_compressed
    count: int  # type: ignore[assignment]
    fields: list[tuple[str, np.dtype, int]]  # each one's name, type and number of values

    def start_of(self, name: str, in_bytes: bool = True) -> int:
        """Within a point's bytes, or among its values."""
        before = self.fields[: [field[0] for field in self.fields].index(name)] if name else self.fields
        return sum(count * (kind.itemsize if in_bytes else 1) for _, kind, count in before)

    def type_of(self, name: str) -> np.dtype:
        return next(kind for one, kind, _ in self.fields if one == name)


def read_in_chunks(path: Path, scratch: Path) -> Iterator[Array]:
    """Points (N, 3), not all of which need be finite. A compressed file is first unpacked in the folder `scratch`."""
    with path.open("rb") as file:
        try:
            layout, count = _layout_of(file), 0
            if not {"x", "y", "z"} <= set(names := [field[0] for field in layout.fields]):
                raise ValueError(f"it has no x, y and z; its fields are {', '.join(names)}")
            readers = {"ascii": _lines(file, layout), "binary": _records(file, layout)}
            readers["binary_compressed"] = _columns(file, layout, scratch)
            for chunk in readers[layout.encoding] if layout.count else ():
                count += len(chunk)
                yield chunk
            if count < layout.count:
                raise ValueError(f"it is cut off, with {count:,} points of {layout.count:,}")
        except (ValueError, KeyError, IndexError, TypeError, OverflowError) as error:
            cause = str(error)[:200] if type(error) is ValueError else f"its header is not understood, at {error}"
            raise InputError(f"cannot read {path}: {cause}") from None


def _layout_of(file: BinaryIO) -> _Layout:
    """It leaves the file where the points begin."""
    start = file.read(_MOST_HEADER_BYTES)
    if (end := re.search(rb"^(end_header|DATA[ \t]+\w+)[ \t]*\r?\n", start, re.MULTILINE)) is None:
        raise ValueError("it is no PCD or PLY file")
    file.seek(end.end())
    lines = [
        words for line in start[: end.end()].decode("utf-8-sig", "replace").splitlines() if (words := line.split())
    ]
    layout = _ply_layout(lines) if end[1] == b"end_header" else _pcd_layout({one[0]: one[1:] for one in lines})
    if layout.count < 0 or not all(0 < count < _MOST_HEADER_BYTES for _, _, count in layout.fields):
        raise ValueError("its header has a count that is negative, or huge")
    return layout


def _pcd_layout(header: dict[str, list[str]]) -> _Layout:
    names = header["FIELDS"]
    kinds = [np.dtype(f"<{kind.lower()}{size}") for kind, size in zip(header["TYPE"], header["SIZE"], strict=True)]
    count = int(header["POINTS"][0]) if "POINTS" in header else int(header["WIDTH"][0]) * int(header["HEIGHT"][0])
    fields = zip(names, kinds, map(int, header.get("COUNT", "1" * len(names))), strict=True)
    return _Layout(header["DATA"][0], count, list(fields))


def _ply_layout(lines: list[list[str]]) -> _Layout:
    encoding = next((words[1] for words in lines if words[0] == "format"), "format")
    order, fields, element, count = _PLY_ORDERS[encoding], list[tuple[str, np.dtype, int]](), "", 0
    for words in lines:
        if words[0] == "element":
            element = words[1]
            if element == "vertex":
                count = int(words[2])
            elif not fields and int(words[2]):
                raise ValueError(f"its vertices must come first, not its {element}")
        elif words[0] == "property" and element == "vertex":
            fields.append((words[-1], np.dtype(_PLY_TYPES.get(words[1], words[1])).newbyteorder(order), 1))  # type: ignore[arg-type]
    return _Layout("ascii" if encoding == "ascii" else "binary", count, fields)


def _lines(file: BinaryIO, layout: _Layout) -> Iterator[Array]:
    lines, columns = islice(filter(bytes.strip, file), layout.count), [layout.start_of(axis, False) for axis in "xyz"]
    while chunk := list(islice(lines, _CHUNK_LINES)):
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # of a chunk that has only comments
            points = np.loadtxt(chunk, usecols=columns, ndmin=2)
        yield points


def _records(file: BinaryIO, layout: _Layout) -> Iterator[Array]:
    size, formats, offsets = layout.start_of(""), list(map(layout.type_of, "xyz")), list(map(layout.start_of, "xyz"))
    record = np.dtype({"names": list("xyz"), "formats": formats, "offsets": offsets, "itemsize": size})
    for start in range(0, layout.count, step := _CHUNK_BYTES // max(size, 12) + 1):
        data = file.read(size * min(step, layout.count - start))
        if len(data) < size:
            return
        records = np.frombuffer(data, record, len(data) // size)
        yield np.column_stack([records[axis].astype(float) for axis in "xyz"])


def _columns(file: BinaryIO, layout: _Layout, scratch: Path) -> Iterator[Array]:
    """PCL packs one field after another, in one block."""
    with tempfile.TemporaryFile(dir=scratch) as plain:
        packed, size = np.frombuffer(file.read(8), "<u4").tolist()
        layout = layout._replace(fields=[field for field in layout.fields if field[0] != "_"])  # it drops its padding
        if size < layout.count * layout.start_of("") or inflate(file, packed, plain, size) != size:
            raise ValueError("its compressed points are cut off")

        def column(axis: str, start: int, count: int) -> Array:
            kind = layout.type_of(axis)
            plain.seek(layout.count * layout.start_of(axis) + start * kind.itemsize)
            return np.frombuffer(plain.read(count * kind.itemsize), kind).astype(float)

        for start in range(0, layout.count, step := _CHUNK_BYTES // 12):
            yield np.column_stack([column(axis, start, min(step, layout.count - start)) for axis in "xyz"])
