"""Steps of the golden ratio, which spread a sample evenly and meet every beam however the beams are interleaved."""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array

GOLDEN_STEP = 0.6180339887


def golden_indices(draws: Array, count: int) -> Array:
    """For each of the numbered `draws`, an index below `count`."""
    turns = draws * GOLDEN_STEP
    return ((turns - np.floor(turns)) * count).astype(np.int64)  # many times faster than NumPy's remainder
