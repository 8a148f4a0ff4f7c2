"""Samples that are measured at a steady rate, but arrive in bursts and are stamped then.

The last of a burst has waited least, so it keeps its stamp, and the others are counted back from it.
"""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel

_RECENT = 512  # samples, from which the rate is taken
_WITHIN_BURST = 0.3  # of the mean step: a shorter one lies within a burst
_LEAST_SHARE = 0.4  # of the steps are that short, even with bursts of two
_LONGEST_PAUSE = 0.25  # s between two bursts; a longer one is a dropout


@kernel
def _is_even(times: Array) -> bool:
    """A quick test, which nearly every IMU passes: few steps are short, even against the mean with all dropouts."""
    count, short = 0, _WITHIN_BURST * (times[-1] - times[0]) / max(len(times) - 1, 1)
    for n in range(1, len(times)):
        count += times[n] - times[n - 1] < short
    return count < 0.5 * _LEAST_SHARE * len(times)


def spread_bursts(times: Array, count: int) -> Array | None:
    """Even times for the first `count` samples and the rest of their last burst. None if they come in no bursts."""
    recent = times[max(count - _RECENT, 0) : count]
    if _is_even(recent):
        return None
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
