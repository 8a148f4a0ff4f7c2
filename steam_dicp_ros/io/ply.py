"""Reading the vertices of a binary PLY file."""

from pathlib import Path

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.scan import check_point_count

_NAMES = {
    "char": "i1",
    "uchar": "u1",
    "short": "i2",
    "ushort": "u2",
    "int": "i4",
    "uint": "u4",
    "float": "f4",
    "double": "f8",
}
_TYPES = _NAMES | {np.dtype(code).name: code for code in _NAMES.values()}
_ORDERS = {"binary_little_endian": "<", "binary_big_endian": ">"}
_LONGEST_HEADER = 1 << 16


def read_ply(path: Path) -> Array:
    with path.open("rb") as file:
        head = file.read(_LONGEST_HEADER)
    end = head.find(b"end_header")
    if not head.startswith(b"ply") or end < 0 or b"\n" not in head[end:]:
        raise ScanError(f"{path.name} has no PLY header")
    order, elements, properties = "", [], {}
    for words in (line.split() for line in head[:end].decode("latin-1").splitlines()):
        if words[:1] == ["format"]:
            order = _ORDERS.get("".join(words[1:2]), "")
        elif words[:1] == ["element"]:
            elements.append(words[1:])
        elif words[:1] == ["property"] and len(elements) == 1:
            if len(words) != 3 or words[1] not in _TYPES or words[2] in properties:
                raise ScanError(f"{path.name} has the unsupported line {' '.join(words)!r}")
            properties[words[2]] = order + _TYPES[words[1]]
    if not order:
        raise ScanError(f"{path.name} is not a binary PLY file")
    if (
        not elements
        or len(elements[0]) != 2
        or not elements[0][1].isdecimal()
        or not {"x", "y", "z"} <= set(properties)
    ):
        raise ScanError(f"{path.name} does not begin with vertices that have x, y and z")

    count, record, start = int(elements[0][1][:20]), np.dtype(list(properties.items())), head.index(b"\n", end) + 1
    check_point_count(count)
    if path.stat().st_size - start < count * record.itemsize:
        raise ScanError(f"{path.name} is shorter than its header says")
    return np.fromfile(path, record, count, offset=start)
