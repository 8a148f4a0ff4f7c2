"""A hint to the memory allocator."""

import numpy as np


def keep_freed_memory() -> None:
    """Stop glibc from handing each scan's temporaries back to the kernel, only to fault them in again.

    Freeing one large block raises its thresholds (mallopt(3), M_MMAP_THRESHOLD). It is harmless elsewhere.
    """
    np.empty(24 << 20, np.uint8)
