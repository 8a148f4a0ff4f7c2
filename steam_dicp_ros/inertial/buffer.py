"""The recent samples of an IMU. One thread may add to them while others read."""

import threading

import numpy as np

from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.inertial.track import ImuTrack
from steam_dicp_ros.runtime.arrays import Array

_HISTORY = 15.0  # s before the newest scan: longer than a gap that is worth bridging
_FIRST_CAPACITY, _MOST_SAMPLES = 4096, 1_000_000  # the second bounds the memory while no scans come
_RESTART_JUMP = 1.0  # s back in time: a looped bag, a step of the clock, or the end of a wild stamp
_PERIOD_SAMPLES = 16  # the median of their spacing is the period, even if some were lost


class ImuBuffer:
    """Rows are only ever appended, and a full array is replaced, so a track is a view that never changes."""

    def __init__(self, mount: Array) -> None:
        self.mount = mount  # T_lidar_imu
        self._lock = threading.Lock()
        self.clear()

    def clear(self) -> None:
        with self._lock:
            self._origin_ns, self._count, self._needed_from = 0, 0, -np.inf
            self._times, self._readings = np.empty(0), np.empty((0, 6))

    def add(self, sample: ImuSample) -> None:
        """A sample that repeats a stamp, is out of order or has no finite rate is dropped."""
        if (readings := sample.readings()) is None:
            return
        with self._lock:
            time = (sample.stamp_ns - self._origin_ns) * 1e-9
            step = time - self._times[self._count - 1] if self._count else np.inf
            if step < -_RESTART_JUMP or step > _HISTORY:
                self._origin_ns, self._needed_from, time = sample.stamp_ns, -np.inf, 0.0
                self._keep_from(self._count)
            elif step <= 0.0:
                return
            elif self._count == len(self._times):
                self._keep_from(max(int(self._times.searchsorted(self._needed_from)), self._count - _MOST_SAMPLES))
            self._times[self._count], self._readings[self._count] = time, readings
            self._count += 1

    def newest_ns(self) -> int | None:
        with self._lock:
            return self._origin_ns + round(self._times[self._count - 1] * 1e9) if self._count else None

    def track(self, end_ns: int, step_ns: int = 0) -> ImuTrack | None:
        """Up to the first sample at or after that time, so that it does not matter how many more have come.

        Its times, and `end_ns`, are the stamps plus `step_ns`.
        """
        with self._lock:
            origin_ns, times, readings = self._origin_ns + step_ns, self._times[: self._count], self._readings
            self._needed_from = (end_ns - origin_ns) * 1e-9 - _HISTORY
            first, last = times.searchsorted((self._needed_from, self._needed_from + _HISTORY))
        if len(times) < 2:
            return None
        last = min(max(last + 1, 2), len(times))
        times, readings = times[min(first, last - 2) : last], readings[min(first, last - 2) : last]
        recent = times[-_PERIOD_SAMPLES:]
        steps = sorted((recent[1:] - recent[:-1]).tolist())
        return ImuTrack(origin_ns, times, readings, self.mount, steps[len(steps) // 2])

    def _keep_from(self, first: int) -> None:
        kept = self._count - first
        times, readings = np.empty(_FIRST_CAPACITY + 2 * kept), np.empty((_FIRST_CAPACITY + 2 * kept, 6))
        times[:kept], readings[:kept] = self._times[first : self._count], self._readings[first : self._count]
        self._times, self._readings, self._count = times, readings, kept
