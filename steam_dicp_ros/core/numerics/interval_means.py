"""Means of samples that are taken as linear between their times."""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel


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
