"""Samples that are measured at a steady rate, but arrive in bursts and are stamped then.

The last of a burst has waited least, so it keeps its stamp, and the others are counted back from it.
"""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array

_RECENT = 512  # samples, from which the rate is taken
_WITHIN_BURST = 0.3  # of the mean step: a shorter one lies within a burst
_LEAST_SHARE = 0.4  # of the steps are that short, even with bursts of two
_LONGEST_PAUSE = 0.25  # s between two bursts; a longer one is a dropout


def spread_bursts(times: Array, count: int) -> Array | None:
    """Even times for the first `count` samples and the rest of their last burst. None if they come in no bursts."""
    recent = times[max(count - _RECENT, 0) : count]
    steps = recent[1:] - recent[:-1]
    steps = steps[steps < _LONGEST_PAUSE]
    short = _WITHIN_BURST * steps.sum() / max(len(steps), 1)
    pauses = np.flatnonzero(steps >= short)
    if not 2 <= len(pauses) < (1.0 - _LEAST_SHARE) * len(steps):
        return None
    while count < len(times) and times[count] - times[count - 1] < short:
        count += 1
    ticks = steps[pauses[0] : pauses[-1]].mean() * np.arange(count)
    return ticks + np.minimum.accumulate((times[:count] - ticks)[::-1])[::-1]
