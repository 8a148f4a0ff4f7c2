"""The wheels' recent samples, and what they read over some time."""

import math
import threading
from bisect import bisect_left
from operator import sub
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.interval_means import interval_means
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.wheels import WheelSample

_LONGEST_PAUSE_NS = 250_000_000  # across which readings are interpolated or held
_BRIDGED_PAUSE_NS = 10**9  # within a longer time: one dropout must not end the poses of a blackout
_SMOOTHING = 0.1  # s to either side, over which the acceleration is taken
_RESTART_JUMP_NS, _MARGIN_NS = 10**9, 5 * 10**9  # back in time, as in a looped bag; kept beyond the longest blackout
_TRIMMED_AT, _MOST_SAMPLES = 4096, 200_000  # the second bounds the memory while no scans come
_LARGEST_VALUE = 1e6


class Readings(NamedTuple):
    """Means over equal intervals, times `wheel_scale`."""

    speeds: Array
    accelerations: Array
    yaw_rates: Array  # zeros if there are none
    sideways_speeds: Array
    stated_variances: tuple[float, float]  # of the speed and of the yaw rate, which is huge if there is none
    is_constant: bool  # whether all samples have the very same speed


class WheelBuffer:
    def __init__(self, config: Config) -> None:
        self._scale, self._offset_ns = config.wheel_scale, round(1e9 * config.wheel_time_offset)
        self._history_ns, self._lock = round(1e9 * config.longest_coast) + _MARGIN_NS, threading.Lock()
        self.clear()

    def clear(self) -> None:
        with self._lock:
            self._stamps_ns: list[int] = []
            self._rows: list[tuple[float, ...]] = []
            self._needed_ns: int | None = None

    def add(self, sample: WheelSample) -> None:
        """One that is out of order, or has no usable speed, is dropped."""
        if not math.hypot(sample.speed, sample.sideways_speed) < _LARGEST_VALUE:
            return
        has_rate, scale = abs(sample.yaw_rate) < _LARGEST_VALUE, self._scale
        stated = abs(scale) * sample.speed_deviation, sample.yaw_rate_deviation if has_rate else _LARGEST_VALUE
        row = scale * sample.speed, sample.yaw_rate if has_rate else 0.0, scale * sample.sideways_speed
        stamp_ns = sample.stamp_ns + self._offset_ns
        variances = (min(one, _LARGEST_VALUE) ** 2 if one > 0.0 else 0.0 for one in stated)
        with self._lock:
            stamps_ns = self._stamps_ns
            if stamps_ns and stamp_ns <= stamps_ns[-1]:
                if stamp_ns > stamps_ns[-1] - _RESTART_JUMP_NS:
                    return
                del stamps_ns[:], self._rows[:]
            stamps_ns.append(stamp_ns)
            self._rows.append((*row, *variances))
            if len(stamps_ns) % _TRIMMED_AT == 0:
                unneeded = 0 if self._needed_ns is None else bisect_left(stamps_ns, self._needed_ns)
                count = min(max(unneeded, len(stamps_ns) - _MOST_SAMPLES), len(stamps_ns) - 1)
                del stamps_ns[:count], self._rows[:count]

    def newest_ns(self) -> int | None:
        with self._lock:
            return self._stamps_ns[-1] if self._stamps_ns else None

    def covers(self, start_ns: int, end_ns: int) -> bool:
        return self._around(start_ns, end_ns) is not None

    def read(self, start_ns: int, end_ns: int, intervals: int) -> Readings | None:
        """None if the samples have a gap in that time. Those after the first one beyond its end change nothing."""
        if (around := self._around(start_ns, end_ns)) is None:
            return None
        times, values = np.array([1e-9 * (one - start_ns) for one in around[0]]), np.array(around[1])
        edges = np.arange(intervals + 1) * (1e-9 * (end_ns - start_ns) / intervals)
        means, earlier = interval_means(times, values, edges), interval_means(times, values, edges - _SMOOTHING)
        speeds, last = means[:, 0], around[1][-1]
        is_constant = all(row[0] == last[0] for row in around[1])
        return Readings(
            speeds, (speeds - earlier[:, 0]) / _SMOOTHING, means[:, 1], means[:, 2], (last[3], last[4]), is_constant
        )

    def _around(self, start_ns: int, end_ns: int) -> tuple[list[int], list[tuple[float, ...]]] | None:
        """The samples from a little before that time on, with their stamps. None across a gap."""
        with self._lock:
            self._needed_ns = start_ns - self._history_ns
            first = max(bisect_left(self._stamps_ns, start_ns - round(2e9 * _SMOOTHING)) - 1, 0)
            last = bisect_left(self._stamps_ns, end_ns) + 1
            stamps_ns, rows = self._stamps_ns[first:last], self._rows[first:last]
        inside = stamps_ns[max(bisect_left(stamps_ns, start_ns) - 1, 0) :]
        if not inside or end_ns <= start_ns or max(inside[0] - start_ns, end_ns - inside[-1]) > _LONGEST_PAUSE_NS:
            return None
        bridged_ns = _LONGEST_PAUSE_NS if end_ns - start_ns < _BRIDGED_PAUSE_NS else _BRIDGED_PAUSE_NS
        return None if max(map(sub, inside[1:], inside), default=0) > bridged_ns else (stamps_ns, rows)
