"""Scans as the clouds of real drivers."""

from dataclasses import replace

import numpy as np

from steam_dicp_ros.io.cloud import Cloud, Field

CODES = {"i1": 1, "u1": 2, "i2": 3, "u2": 4, "i4": 5, "u4": 6, "f4": 7, "f8": 8}


def make_cloud(stamp_ns, columns, offsets=None, step=None, order="<", frame="lidar"):
    """`columns` maps each field's name to its type and values."""
    layout = {"names": list(columns), "formats": [order + kind for kind, _ in columns.values()]}
    dtype = np.dtype(layout | ({"offsets": offsets, "itemsize": step} if offsets else {}))
    records = np.zeros(len(columns["x"][1]), dtype)
    for name, (_, values) in columns.items():
        records[name] = values
    fields = tuple(Field(name, dtype.fields[name][1], CODES[kind]) for name, (kind, _) in columns.items())
    size = dtype.itemsize
    return Cloud(stamp_ns, frame, fields, len(records), 1, size, size * len(records), order == ">", records.tobytes())


def xyz(scan, kind="f4"):
    return {axis: (kind, values) for axis, values in zip("xyz", scan.points.T, strict=True)}


def nanoseconds(scan):
    return np.rint(scan.time_offsets.astype(float) * 1e9)


def aeva(scan, frame="lidar", **changes):
    columns = xyz(scan) | {
        "intensity": ("f4", 1.0),
        "velocity": ("f4", scan.doppler),
        "time_offset_ns": ("i4", nanoseconds(scan)),
    }
    return make_cloud(scan.stamp_ns, {name: value for name, value in (columns | changes).items() if value}, frame=frame)


def organised(cloud, height, padding):
    width = cloud.width // height
    row = width * cloud.point_step
    data = b"".join(cloud.data[n * row : (n + 1) * row] + b"\xff" * padding for n in range(height))
    return replace(cloud, width=width, height=height, row_step=row + padding, data=data)


def point_time_ns(scan):
    return scan.stamp_ns + np.rint(scan.time_offsets.astype(float) * 1e6).astype(np.int64) * 1000
