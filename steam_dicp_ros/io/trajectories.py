"""Trajectories, and reading them from TUM, KITTI and Boreas files."""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from itertools import islice
from pathlib import Path

import numpy as np
from scipy.spatial.transform import Rotation, Slerp

from steam_dicp_ros.core.numerics.rotations import poses_from_quaternions
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.text import Row, Table, as_matrix

_TUM_NAMES: list[tuple[str, ...]] = [("t", "time", "stamp", "timestamp")]
_TUM_NAMES += [(axis, f"t{axis}", f"p{axis}") for axis in "xyz"] + [(f"q{axis}",) for axis in "xyzw"]
_BOREAS_COLUMNS = (10, 13)
_EDGE_NS = 1000  # stamps that went through a float are off by less


@dataclass(frozen=True, eq=False)
class Trajectory:
    poses: Array  # (N, 4, 4)
    stamps_ns: Array | None = None

    def covers(self, stamps_ns: Array) -> Array:
        assert self.stamps_ns is not None
        return (stamps_ns >= self.stamps_ns.min() - _EDGE_NS) & (stamps_ns <= self.stamps_ns.max() + _EDGE_NS)

    def at(self, stamps_ns: Array) -> Array:
        """Poses interpolated to times that it covers."""
        assert self.stamps_ns is not None
        known, rows = np.unique(self.stamps_ns, return_index=True)
        if len(known) == 1 or len(stamps_ns) == 0:
            return np.repeat(self.poses[:1], len(stamps_ns), axis=0)
        seconds, wanted = (known - known[0]) * 1e-9, (np.clip(stamps_ns, known[0], known[-1]) - known[0]) * 1e-9
        positions = np.column_stack([np.interp(wanted, seconds, axis) for axis in self.poses[rows, :3, 3].T])
        return poses_from_quaternions(
            positions, Slerp(seconds, Rotation.from_matrix(self.poses[rows, :3, :3]))(wanted).as_quat()
        )


def read_trajectory(path: Path) -> Trajectory:
    """The format follows from the number of columns."""
    table = Table(path)
    values = as_matrix(_in_tum_order(table))
    columns = values.shape[1]
    if columns == 8:
        lengths = np.linalg.norm(values[:, 4:], axis=1)
        _require(table, np.abs(lengths - 1.0) < 0.05, "the last four values are not a unit quaternion")
        stamps = np.fromiter((row.stamp_ns() for row in _in_tum_order(table)), np.int64)
        return Trajectory(poses_from_quaternions(values[:, 1:4], values[:, 4:]), stamps)
    if columns in (12, 16):
        return Trajectory(poses_from_matrices(table, values))
    if columns in _BOREAS_COLUMNS:
        rotations = Rotation.from_euler("XYZ", -values[:, 7:10])
        stamps = np.fromiter((row.stamp_ns(1000 if abs(values[0, 0]) < 1e17 else 1) for row in table), np.int64)
        return Trajectory(poses_from_quaternions(values[:, 1:4], rotations.as_quat()), stamps)
    raise InputError(f"{path} has {columns} columns; a trajectory has 8 (TUM), 12 (KITTI), or 10 or 13 (Boreas)")


def poses_from_matrices(rows: Iterable[Row], values: Array) -> Array:
    """From 3 x 4 matrices by row. Printed rotations are rounded, so they are made orthonormal again."""
    matrices = values[:, :12].reshape(-1, 3, 4)
    rotations = matrices[:, :, :3]
    excess = np.abs(rotations @ rotations.transpose(0, 2, 1) - np.eye(3)).max(axis=(1, 2))
    _require(
        rows, (excess < 0.05) & (np.linalg.det(np.clip(rotations, -2, 2)) > 0.0), "the values are not a 3 x 4 pose"
    )
    return poses_from_quaternions(matrices[:, :, 3], Rotation.from_matrix(rotations).as_quat())


def pose_from_fields(position: Mapping[str, float], quaternion: Mapping[str, float]) -> Array:
    """From the named coordinates of a JSON file. Raises `ValueError` if they are no pose."""
    values = np.array([*(position[axis] for axis in "xyz"), *(quaternion[axis] for axis in "xyzw")], float)
    if not (np.isfinite(values).all() and abs(np.linalg.norm(values[3:]) - 1.0) < 0.05):
        raise ValueError(f"{values.tolist()} is not a position and a unit quaternion")
    return poses_from_quaternions(values[:3], values[3:])


def _in_tum_order(table: Table) -> Iterator[Row]:
    """Where a header names TUM's columns, those alone, in TUM's order."""
    header = table.header
    columns = [next((index for index, name in enumerate(header) if name in names), -1) for names in _TUM_NAMES]
    is_named = -1 not in columns and len(table.first.cells) == len(header)
    for row in table:
        if is_named and len(row.cells) != len(header):
            raise InputError(f"{row.place}: {len(row.cells)} values, where the first line has {len(header)}")
        yield Row(row.place, [row.cells[column] for column in columns]) if is_named else row


def _require(rows: Iterable[Row], good: Array, complaint: str) -> None:
    if not good.all():
        raise InputError(f"{next(islice(rows, int(np.argmin(good)), None)).place}: {complaint}")
