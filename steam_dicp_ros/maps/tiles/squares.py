"""A cloud that need not fit in memory: sorted on disk into squares, which are read back one at a time."""

import tempfile
from pathlib import Path

import numpy as np

from steam_dicp_ros.core.numerics.voxel_table import VoxelTable
from steam_dicp_ros.core.runtime.arrays import Array

_CHUNK_POINTS = 1_000_000
_MOST_VOXELS, _COARSER = 2_000_000, 1.5  # of a square; the factor by which they grow if there would be more
Square = tuple[int, int]  # its column and row


class Squares(tempfile.TemporaryDirectory[str]):
    """A context, whose files are gone at its end. They take 12 bytes for each point."""

    def __init__(self, size: float, beside: Path) -> None:
        """The files go to a folder in `beside`, since the system's temporary one may be in memory."""
        super().__init__(prefix=".squares-", dir=beside)
        self.size, self.counts = size, dict[Square, int]()

    def add(self, points: Array) -> None:
        """Finite points (N, 3)."""
        squares = np.floor(points[:, :2] / self.size).astype(np.int64)
        keys = squares[:, 0] << 32 | squares[:, 1] & 0xFFFFFFFF
        order = np.argsort(keys, kind="stable")
        for part in np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(order) else ():
            square = int(squares[part[0], 0]), int(squares[part[0], 1])
            with self.file_of(square).open("ab") as file:
                file.write((points[part] - self.corner_of(square)).astype(np.float32).tobytes())
            self.counts[square] = self.counts.get(square, 0) + len(part)

    def corner_of(self, square: Square) -> Array:
        return self.size * np.array([*square, 0.0])

    def file_of(self, square: Square) -> Path:
        return Path(self.name, "{}_{}".format(*square))

    def averaged(self, square: Square, voxel_size: float) -> Array:
        """The mean (3, N) of each voxel's points, from the square's corner."""
        table, sums = VoxelTable(voxel_size, 1), np.zeros((4, 0))
        for start in range(0, self.counts[square], _CHUNK_POINTS):
            values = np.fromfile(self.file_of(square), np.float32, 3 * _CHUNK_POINTS, offset=12 * start)
            points = np.ascontiguousarray(values.reshape(-1, 3).T, float)
            rows = table.claim(points)[0]
            if table.count > _MOST_VOXELS:
                del table, sums
                return self.averaged(square, _COARSER * voxel_size)
            sums = np.pad(sums, ((0, 0), (0, table.count - sums.shape[1])))
            sums += [np.bincount(rows, weights, table.count) for weights in (*points, None)]
        return sums[:3] / sums[3]
