"""Writing a map as binary PLY or PCD."""

from pathlib import Path

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.whole_file import replacing

_SINGLE_PRECISION_RANGE = 16_384.0  # m, within which float32 rounds by less than half a millimetre
_CHUNK_POINTS = 1 << 16


def write_map(path: Path, points: Array, is_single: bool = False) -> None:
    """In float32, which every viewer reads, or in float64 where that would lose millimetres, as in UTM coordinates.

    `is_single` forces the first.
    An earlier file is replaced only once the new one is complete.
    """
    count = len(points)
    size = 8 if count and not is_single and max(points.max(), -points.min()) >= _SINGLE_PRECISION_RANGE else 4
    if path.suffix.lower() == ".pcd":
        lines = ["VERSION 0.7", "FIELDS x y z", f"SIZE {size} {size} {size}", "TYPE F F F", "COUNT 1 1 1"]
        lines += [f"WIDTH {count}", "HEIGHT 1", "VIEWPOINT 0 0 0 1 0 0 0", f"POINTS {count}", "DATA binary"]
    else:
        lines = ["ply", "format binary_little_endian 1.0", f"element vertex {count}"]
        lines += [*(f"property {'float' if size == 4 else 'double'} {axis}" for axis in "xyz"), "end_header"]
    with replacing(path) as file:
        file.write("\n".join([*lines, ""]).encode())
        for start in range(0, count, _CHUNK_POINTS):
            file.write(np.asarray(points[start : start + _CHUNK_POINTS], f"<f{size}").tobytes())
