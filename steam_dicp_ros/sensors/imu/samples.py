"""An IMU's samples: the buffer of recent ones, and the readings over some time, taken as linear between them."""

import math
import threading
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.interval_means import interval_means
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.sensors.imu.bursts import spread_bursts

RATE, FORCE = slice(0, 3), slice(3, 6)  # the columns of the readings
_GAP_PERIODS, _SHORTEST_GAP = 3.5, 0.035  # two lost samples in a row do no harm, nor does this long a pause (s)
HELD_PERIODS = 1.5  # the last sample stands for this long

_HISTORY = 15.0  # s before the newest scan: longer than a gap that is worth bridging
_FIRST_CAPACITY, _MOST_SAMPLES = 4096, 1_000_000  # the second bounds the memory while no scans come
_RESTART_JUMP = 1.0  # s back in time: a looped bag, a step of the clock, or the end of a wild stamp
_LONGEST_REPEAT = 0.0125  # s; a driver that polls faster than its sensor sends each reading several times
_SPIKE = 10.0  # times the usual change from one sample to the next
_PERIOD_SAMPLES = 16  # the median of their spacing is the period, even if some were lost


class ImuAlignment(NamedTuple):
    """What is done to the samples before they are used."""

    offset_ns: int = 0  # added to the stamps
    rate_scale: float = 1.0  # to rad/s
    rotation: Array | None = None  # in place of the mount's


class ImuTrack(NamedTuple):
    origin_ns: int
    times: Array  # s after the origin, rising
    readings: Array  # (N, 6), in the IMU's axes
    mount: Array  # T_lidar_imu
    period: float  # s between samples
    in_bursts: bool = False  # whether the stamps came in bursts, and were spread out
    is_planar: bool = False  # whether only the turn within one plane counts

    def seconds(self, stamp_ns: int) -> float:
        return (stamp_ns - self.origin_ns) * 1e-9

    def means(self, columns: slice, start: float, span: float, count: int = 1) -> Array:
        """The mean rate or force in each of `count` spans from `start` on, in the lidar's axes."""
        return _turned_means(self.times, self.readings, start, span, count, columns.start, self.mount)

    def in_plane(self, normal: Array) -> "ImuTrack":
        """For a fan of beams. Its points lie in its plane at any tilt, so the estimate cannot follow a road's slope."""
        mount = self.mount.copy()
        mount[:3, :3] = np.outer(normal, normal) @ mount[:3, :3]
        return self._replace(mount=mount, is_planar=True)

    def between(self, start: float, end: float) -> slice:
        """The samples in that time, and the one before and the one after."""
        first, last = self.times.searchsorted((start, end))
        return slice(max(first - 1, 0), last + 1)

    def longest_gap(self, start: float, end: float) -> float:
        """In seconds, or 0 if there is none that matters. The last sample is taken to hold until `end`."""
        longest = _longest_step(self.times, start, end)
        return longest if longest > self.harmless_gap else 0.0

    @property
    def harmless_gap(self) -> float:
        return max(_GAP_PERIODS * self.period, _SHORTEST_GAP)


@kernel
def _turned_means(
    times: Array, readings: Array, start: float, span: float, count: int, first: int, mount: Array
) -> Array:
    edges = np.empty(count + 1)
    for n in range(count + 1):
        edges[n] = start + span * n
    means, turned = interval_means(times, readings, edges), np.zeros((count, 3))
    for n in range(len(turned)):
        for i in range(3):
            for j in range(3):
                turned[n, i] += mount[i, j] * means[n, first + j]
    return turned


@kernel
def _longest_step(times: Array, start: float, end: float) -> float:
    """Among the samples that `ImuTrack.between` gives, or from them to either time."""
    last = len(times) - 1
    while last > 0 and times[last - 1] >= end:
        last -= 1
    longest, n = max(end - times[last], 0.0), last
    while n > 0 and times[n] >= start:
        longest, n = max(longest, times[n] - times[n - 1]), n - 1
    return max(longest, times[n] - start)


class ImuBuffer:
    """Rows are only ever appended, and a full array is replaced, so a track is a view that needs no lock."""

    def __init__(self, mount: Array, spreads_bursts: bool = True, longest_coast: float = 0.0) -> None:
        self._history = max(_HISTORY, longest_coast + 5.0)
        self.mount = mount  # T_lidar_imu, as given
        self.alignment, self._spreads_bursts = ImuAlignment(), spreads_bursts
        self._lock = threading.Lock()
        self.clear()

    def clear(self) -> None:
        with self._lock:
            self._origin_ns, self._count, self._needed_from = 0, 0, -np.inf
            self._times, self._readings = np.empty(0), np.empty((0, 6))
            self._before: tuple[float, ...] = ()  # the last two readings
            self._last: tuple[float, ...] = ()
            self._usual_jump = 0.0

    def add(self, sample: ImuSample) -> None:
        """A sample that repeats a stamp or a reading, is out of order or has no finite rate is dropped."""
        if (readings := sample.readings()) is None:
            return
        with self._lock:
            time = (sample.stamp_ns - self._origin_ns) * 1e-9
            step = time - self._times.item(self._count - 1) if self._count else np.inf
            if step < -_RESTART_JUMP or step > _HISTORY:
                self._origin_ns, self._needed_from, time = sample.stamp_ns, -np.inf, 0.0
                self._keep_from(self._count)
                self._before = self._last = readings
            elif step <= 0.0 or (step < _LONGEST_REPEAT and readings == self._last):
                return
            elif self._count == len(self._times):
                self._keep_from(max(int(self._times.searchsorted(self._needed_from)), self._count - _MOST_SAMPLES))
            self._times[self._count], self._readings[self._count] = time, readings
            self._count += 1
            self._smooth_spike(readings)

    def newest_ns(self) -> int | None:
        with self._lock:
            origin_ns = self._origin_ns + self.alignment.offset_ns
            return origin_ns + round(self._times[self._count - 1] * 1e9) if self._count else None

    def track(self, end_ns: int, step_ns: int = 0) -> ImuTrack | None:
        """Up to the first sample at or after that time, so that it does not matter how many more have come.

        Its times, and `end_ns`, are the aligned stamps plus `step_ns`.
        """
        offset_ns, rate_scale, rotation = self.alignment
        with self._lock:
            origin_ns, times = self._origin_ns + offset_ns + step_ns, self._times[: self._count]
            self._needed_from, readings = (end_ns - origin_ns) * 1e-9 - self._history, self._readings
            first, last = times.searchsorted((self._needed_from, self._needed_from + self._history))
        if len(times) < 2:
            return None
        last = min(max(last + 1, 2), len(times))
        first = min(first, last - 2)
        spread = spread_bursts(times[first:], last - first) if self._spreads_bursts else None
        times = times[first:last] if spread is None else spread
        readings, mount = readings[first : first + len(times)], self.mount
        if rate_scale != 1.0:
            readings = readings * np.repeat([rate_scale, 1.0], 3)
        if rotation is not None:
            mount = mount.copy()
            mount[:3, :3] = rotation
        steps = sorted(later - earlier for earlier, later in pairwise(times[-_PERIOD_SAMPLES:].tolist()))
        return ImuTrack(origin_ns, times, readings, mount, steps[len(steps) // 2], spread is not None)

    def _smooth_spike(self, after: tuple[float, ...]) -> None:
        """Replace the sample before the newest, if its rate lies far from both its neighbours' and they agree."""
        before, middle = self._before, self._last
        self._before, self._last = middle, after
        jump = min(math.dist(middle[:3], before[:3]), math.dist(middle[:3], after[:3]))
        usual = max(math.dist(before[:3], after[:3]), self._usual_jump)
        if jump > _SPIKE * usual and self._count > _PERIOD_SAMPLES:
            self._before = self._readings[self._count - 2] = tuple(
                0.5 * (a + b) for a, b in zip(before, after, strict=True)
            )
        self._usual_jump += (min(jump, _SPIKE * usual) - self._usual_jump) / _PERIOD_SAMPLES

    def _keep_from(self, first: int) -> None:
        kept = self._count - first
        times, readings = np.empty(_FIRST_CAPACITY + 2 * kept), np.empty((_FIRST_CAPACITY + 2 * kept, 6))
        times[:kept], readings[:kept] = self._times[first : self._count], self._readings[first : self._count]
        self._times, self._readings, self._count = times, readings, kept
