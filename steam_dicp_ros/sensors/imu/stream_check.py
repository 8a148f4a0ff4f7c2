"""What an IMU's samples show by themselves: their noise, and whether they cover a scan with usable readings."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.estimate import ImuState
from steam_dicp_ros.sensors.imu.samples import HELD_PERIODS, RATE, ImuTrack

_OTHER_CLOCK = 1.0  # s; no transport delays a sample by more
_LONGEST_SEGMENT_NS = 10**9  # after a longer pause, a scan begins a new window
_CLIPPED_SAMPLES = 3  # of a scan at the very same largest value; noise leaves one
_LEAST_RANGE = 0.1  # rad/s; slower, equal values come from coarse steps, not from a limit
_NOISE_SAMPLES, _NOISE_GAIN = 12, 0.1  # the last ones measure the noise, at this weight in its running mean
_LEAST_NOISE = 1e-4  # rad/sqrt(s); a gyroscope that filters its readings looks quieter than it is


class ImuFinding(NamedTuple):
    state: ImuState
    message: str = ""  # the cause, and the cure


class ScanImu(NamedTuple):
    """The IMU as one scan finds it."""

    track: ImuTrack | None  # None if there is a fault
    fault: ImuFinding | None = None
    noise_power: float = 0.0  # rad^2/s


class StreamCheck:
    def __init__(self) -> None:
        self._newest_ns: int | None = None
        self._peaks, self._noise_power, self._last_end_ns = np.zeros(3), 0.0, 0

    def examine(self, track: ImuTrack | None, start_ns: int, end_ns: int) -> ScanImu:
        """For a scan from `start_ns` to `end_ns`. The time since the scan before belongs to it."""
        if 0 < end_ns - self._last_end_ns < _LONGEST_SEGMENT_NS:
            start_ns = self._last_end_ns
        self._last_end_ns = end_ns
        if track is None:
            return ScanImu(None, ImuFinding(ImuState.ABSENT, "the IMU is absent: no samples have come"))
        start, end = track.seconds(start_ns), track.seconds(end_ns)
        if fault := self._about_times(track, start, end):
            return ScanImu(None, fault)
        rates = track.readings[track.between(start, end), RATE]
        changes, clipped = _survey(track.readings, len(rates), self._peaks)
        if clipped:
            return ScanImu(None, ImuFinding(ImuState.SATURATED, f"the IMU saturates at {clipped:.3g} rad/s"))
        if not changes:
            return ScanImu(None, ImuFinding(ImuState.ABSENT, "the IMU is frozen: its rates do not change"))
        power = _white_variance(track.readings) * track.period
        self._noise_power += (_NOISE_GAIN if self._noise_power else 1.0) * (power - self._noise_power)
        return ScanImu(track, None, max(self._noise_power, _LEAST_NOISE**2))

    def _about_times(self, track: ImuTrack, start: float, end: float) -> ImuFinding | None:
        newest_ns = track.origin_ns + round(track.times[-1] * 1e9)
        alive, self._newest_ns, behind = newest_ns != self._newest_ns, newest_ns, end - track.times[-1]
        if (alive and behind > _OTHER_CLOCK) or track.times[0] - end > _OTHER_CLOCK:
            message = f"the IMU's stamps are {-behind:+.1f} s from the lidar's. Put both on one clock"
            return ImuFinding(ImuState.LATE, message)
        if behind > HELD_PERIODS * track.period:
            if alive:
                message = f"the IMU is late: its newest sample is {1e3 * behind:.0f} ms older than the scan's end"
                return ImuFinding(ImuState.LATE, message)
            return ImuFinding(ImuState.ABSENT, f"the IMU has dropped out: no sample for {behind:.1f} s")
        if gap := track.longest_gap(start, end):
            return ImuFinding(ImuState.ABSENT, f"the IMU has dropped out: no sample for {gap:.2f} s")
        return None


@kernel
def _survey(readings: Array, count: int, peaks: Array) -> tuple[bool, float]:
    """Whether the last `count` rates change at all, and the limit at which they are clipped, or 0.

    `peaks` are the largest rates so far, and are updated.
    """
    changes, limit, first = count < 2 * _CLIPPED_SAMPLES, 0.0, len(readings) - count
    for axis in range(3):
        at_peak = 0
        for n in range(first, len(readings)):
            changes |= readings[n, axis] != readings[first, axis]
            peaks[axis] = max(peaks[axis], abs(readings[n, axis]))
        for n in range(first, len(readings)):
            at_peak += abs(readings[n, axis]) == peaks[axis]
        if at_peak >= _CLIPPED_SAMPLES and peaks[axis] >= _LEAST_RANGE:
            limit = peaks[axis]
    return changes, limit


@kernel
def _white_variance(readings: Array) -> float:
    """Of one rate on its quietest axis, from third differences: those of white noise have 20 times its variance."""
    first, least = max(len(readings) - _NOISE_SAMPLES, 3), np.inf
    for axis in range(3):
        rates, total = readings[:, axis], 0.0
        for n in range(first, len(readings)):
            total += (rates[n] - 3.0 * rates[n - 1] + 3.0 * rates[n - 2] - rates[n - 3]) ** 2
        least = min(least, total / (20.0 * max(len(readings) - first, 1)))
    return least
