"""A hint to the memory allocator."""

import numpy as np

_BYTES = 24 << 20  # about what a window of dense scans takes


def keep_freed_memory() -> None:
    """Stop glibc from handing each scan's temporaries back to the kernel, only to fault them in again.

    Freeing one large block raises its thresholds (mallopt(3), M_MMAP_THRESHOLD). The next block then stays in the
    heap, and writing to it spares the first scans their page faults. It is harmless elsewhere.
    """
    np.empty(_BYTES, np.uint8)
    np.ones(_BYTES - 1, np.uint8)
