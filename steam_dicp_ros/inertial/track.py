"""An IMU's readings over some time, taken as linear between the samples."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel

RATE, FORCE = slice(0, 3), slice(3, 6)  # the columns of the readings
_GAP_PERIODS, _SHORTEST_GAP = 3.5, 0.035  # two lost samples in a row do no harm, nor does this long a pause (s)
HELD_PERIODS = 1.5  # the last sample stands for this long


class ImuTrack(NamedTuple):
    origin_ns: int
    times: Array  # s after the origin, rising
    readings: Array  # (N, 6), in the IMU's axes
    mount: Array  # T_lidar_imu
    period: float  # s between samples

    def seconds(self, stamp_ns: int) -> float:
        return (stamp_ns - self.origin_ns) * 1e-9

    def means(self, columns: slice, edges: Array) -> Array:
        """The mean rate or force between each two of the times `edges`, in the lidar's axes."""
        return interval_means(self.times, self.readings, edges)[:, columns] @ self.mount[:3, :3].T

    def between(self, start: float, end: float) -> slice:
        """The samples in that time, and the one before and the one after."""
        first, last = self.times.searchsorted((start, end))
        return slice(max(first - 1, 0), last + 1)

    def longest_gap(self, start: float, end: float) -> float:
        """In seconds, or 0 if there is none that matters. The last sample is taken to hold until `end`."""
        times = self.times[self.between(start, end)]
        longest = max(float((times[1:] - times[:-1]).max(initial=0.0)), times[0] - start, end - times[-1])
        return longest if longest > max(_GAP_PERIODS * self.period, _SHORTEST_GAP) else 0.0


@kernel
def interval_means(times: Array, values: Array, edges: Array) -> Array:
    """The means of `values` (N, k) between each two `edges`. Before and after all `times`, they stay as they are."""
    means, after, last = np.zeros((len(edges) - 1, values.shape[1])), len(times), len(times) - 1
    while after > 0 and times[after - 1] > edges[0]:
        after -= 1
    for interval in range(len(means)):
        start, end = edges[interval], edges[interval + 1]
        while start < end:
            while after <= last and times[after] <= start:
                after += 1
            stop, left, right = min(times[after], end) if after <= last else end, max(after - 1, 0), min(after, last)
            fraction = (0.5 * (start + stop) - times[left]) / (times[right] - times[left]) if right > left else 0.0
            share = (stop - start) / (end - edges[interval])
            for i in range(values.shape[1]):
                means[interval, i] += share * (values[left, i] + fraction * (values[right, i] - values[left, i]))
            start = stop
    return means
