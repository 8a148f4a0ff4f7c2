"""Taking columns of 4-byte values out of a table of bytes in one pass, where NumPy would take one for each."""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.intrinsics import word_at
from steam_dicp_ros.core.runtime.jit import kernel

_INFINITY, _MAGNITUDE = np.uint32(0x7F800000), np.uint32(0x7FFFFFFF)  # in a float32's bits; a NaN's are larger
_BLOCK = 512  # rows, which are tested while they are in the fastest cache
_ROOM = 16_384  # rows: memory is taken in such steps, so that a slightly larger scan fits where an old one was


@kernel
def gather_columns(table: Array, offsets: Array, chosen: Array) -> tuple[Array, bool]:
    """The uint32 at five `offsets` of a table (N, bytes) as rows, and whether all is plain. Any `chosen` alone count.

    All is plain if the first four are finite as float32, and no row has zero in all of the first three.
    """
    count, width = len(chosen) or len(table), np.uint64(table.shape[1])
    a, b, c = np.uint64(offsets[0]), np.uint64(offsets[1]), np.uint64(offsets[2])
    d, e = np.uint64(offsets[3]), np.uint64(offsets[4])
    rows = np.empty(5 * (count // _ROOM + 1) * _ROOM, np.uint32)[: 5 * count].reshape(5, count)
    largest, least = np.uint32(0), _MAGNITUDE
    for first in range(0, count, _BLOCK):
        start, stop = np.uint64(first), np.uint64(min(first + _BLOCK, count))
        for n in range(start, stop):
            at = (np.uint64(chosen[n]) if len(chosen) else n) * width
            rows[0, n], rows[1, n], rows[2, n] = word_at(table, at + a), word_at(table, at + b), word_at(table, at + c)
            rows[3, n], rows[4, n] = word_at(table, at + d), word_at(table, at + e)
        for n in range(start, stop):
            farthest = max(rows[0, n] & _MAGNITUDE, max(rows[1, n] & _MAGNITUDE, rows[2, n] & _MAGNITUDE))
            largest, least = max(largest, max(farthest, rows[3, n] & _MAGNITUDE)), min(least, farthest)
    return rows, bool(largest < _INFINITY and least > 0)
