"""Writing a map as binary PLY or PCD."""

from pathlib import Path

import numpy as np

from steam_dicp_ros.runtime.arrays import Array


def write_map(path: Path, points: Array) -> None:
    """An earlier file is replaced only once the new one is complete. PCD is float32 by custom, so both are."""
    count = len(points)
    if path.suffix.lower() == ".pcd":
        lines = ["VERSION 0.7", "FIELDS x y z", "SIZE 4 4 4", "TYPE F F F", "COUNT 1 1 1", f"WIDTH {count}", "HEIGHT 1"]
        lines += ["VIEWPOINT 0 0 0 1 0 0 0", f"POINTS {count}", "DATA binary"]
    else:
        lines = ["ply", "format binary_little_endian 1.0", f"element vertex {count}"]
        lines += [*(f"property float {axis}" for axis in "xyz"), "end_header"]
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            file.write("\n".join([*lines, ""]).encode())
            file.write(np.ascontiguousarray(points, "<f4").reshape(-1).data)
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)
