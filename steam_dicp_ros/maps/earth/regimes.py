"""How fixes go wrong: the regimes that a receiver may be in, and how it passes from one to another.

In each regime, a fix's error is white noise plus an error that lasts, both in multiples of the stated deviation. Fixes
may be *noisy*, as among buildings. Or they may be as steady as they state but *offset*, as when RTK has fixed the
wrong cycles or a receiver's own filter holds on to a reflection.
"""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array

ERROR_TIME = 40.0  # s, in which the lasting error forgets itself
WHITE_SHARE = 0.35  # of the deviation
# For each regime: the size of its noise, and of its error as a whole; its share of all time; how long it lasts (s).
NOISES, SIZES, SHARES, _DURATIONS = np.array(
    [
        [1.0, 1.0, 0.6, 100.0],  # as stated
        [3.0, 3.0, 0.1, 30.0],
        [10.0, 10.0, 0.03, 20.0],
        [40.0, 40.0, 0.01, 10.0],
        [1.0, 5.0, 0.1, 30.0],
        [1.0, 30.0, 0.01, 10.0],
        [1.0, 300.0, 0.001, 10.0],
        [1.0, 1e4, 0.0003, 10.0],
    ]
).T
SHARES = SHARES / SHARES.sum()
FIRST_SHARES = SHARES * np.where(SIZES > 10.0 * NOISES, 0.3, 1.0)  # so that of two steady runs, the first leads a while


def is_believed(shares: Array) -> Array:
    """Of the regimes' probabilities: whether the fixes are most likely about as good as they state."""
    return shares @ (SIZES < 10.0) > 0.5


def transitions(seconds: float) -> Array:
    """For each regime before (rows), the probability that a run of each (columns) has begun since."""
    ended, entries = -np.expm1(-seconds / _DURATIONS), SHARES / _DURATIONS
    return np.outer(ended, entries / entries.sum())
