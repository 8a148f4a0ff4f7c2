"""Unpacking LZF, as in PCL's compressed files, from file to file. The libraries for it need both ends in memory."""

from typing import BinaryIO

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel

_WINDOW, _LONGEST_RUN, _BUFFER = 8192, 264, 1 << 22  # bytes: how far back a run may be copied from; of one run


def inflate(source: BinaryIO, size: int, target: BinaryIO, most: int) -> int:
    """Unpack `size` bytes, and give the number written. It stops beyond `most`. Raises `ValueError` on damage."""
    packed, plain, kept, written = b"", np.empty(_WINDOW + _BUFFER, np.uint8), 0, 0
    while written <= most:
        more = source.read(min(size, _BUFFER - len(packed)))
        packed, size = packed + more, size - len(more)
        used, end = _inflate(np.frombuffer(packed, np.uint8), plain, kept)
        if used < 0:
            raise ValueError("its compressed points are damaged")
        if used == 0:
            break
        packed, written = packed[used:], written + target.write(plain[kept:end].tobytes())
        kept = min(end, _WINDOW)
        plain[:kept] = plain[end - kept : end].copy()
    return written


@kernel
def _inflate(packed: Array, plain: Array, end: int) -> tuple[int, int]:
    """Append whole runs from `end` on. Gives the bytes used, or -1, and the new end."""
    at = 0
    while at < len(packed) and end + _LONGEST_RUN <= len(plain):
        control = int(packed[at])
        length = control >> 5
        size = control + 2 if length == 0 else 2 + (length == 7)
        if at + size > len(packed):
            break
        if length == 0:
            for i in range(size - 1):
                plain[end + i] = packed[at + 1 + i]
            end += size - 1
        else:
            length += 2 + (int(packed[at + 1]) if length == 7 else 0)
            back = ((control & 31) << 8) + int(packed[at + size - 1]) + 1
            if back > end:
                return -1, end
            for i in range(length):
                plain[end + i] = plain[end + i - back]
            end += length
        at += size
    return at, end
