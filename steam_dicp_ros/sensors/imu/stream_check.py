"""What an IMU's samples show by themselves: their noise, and whether they cover a scan with usable readings."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.interval_means import interval_means
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.estimate import ImuState
from steam_dicp_ros.sensors.imu.samples import FORCE, RATE, ImuTrack

_OTHER_CLOCK = 1.0  # s; no transport delays a sample by more
_LONGEST_SEGMENT_NS = 10**9  # after a longer pause, a scan begins a new window
_CLIPPED_SAMPLES = 3  # of a scan at the very same largest value; noise leaves one
_LEAST_RANGE = 0.1  # rad/s; slower, equal values come from coarse steps, not from a limit
# Noise is measured on means over short bins, at the frequencies that the window integrates away.
_BIN, _BINS, _BAND = 0.01, 128, slice(4, 26)  # s; a count; 3 to 20 Hz
_SHAKING = 16  # the first of those above 12 Hz
_QUIET_SHARE = 0.25  # of that band is taken to hold neither motion nor vibration
_NOISE_PERIOD_NS = 10**9


class ImuNoise(NamedTuple):
    """The power of white noise, and the vibration."""

    rate: float  # rad^2/s
    force: float  # m^2/s^3
    vibration: float = 0.0  # (rad/s)^2, the variance of the rate at higher frequencies than the trajectory follows


_LEAST_NOISE = ImuNoise(1e-4**2, 5e-3**2)  # a sensor that filters its readings looks quieter than it is


class ImuFinding(NamedTuple):
    state: ImuState
    message: str = ""  # the cause, and the cure


class ScanImu(NamedTuple):
    """The IMU as one scan finds it."""

    track: ImuTrack | None
    fault: ImuFinding | None = None
    noise: ImuNoise = _LEAST_NOISE


class StreamCheck:
    def __init__(self) -> None:
        self._newest_ns: int | None = None
        self._peaks, self._last_end_ns = np.zeros((3, 2)), 0
        self._noise, self._measured_ns = _LEAST_NOISE, -_NOISE_PERIOD_NS

    def examine(self, track: ImuTrack | None, start_ns: int, end_ns: int) -> ScanImu:
        """For a scan from `start_ns` to `end_ns`. The time since the scan before belongs to it."""
        if 0 < end_ns - self._last_end_ns < _LONGEST_SEGMENT_NS:
            start_ns = self._last_end_ns
        self._last_end_ns = end_ns
        if track is None:
            return ScanImu(None, ImuFinding(ImuState.ABSENT, "the IMU is absent: no samples have come"))
        start, end = track.seconds(start_ns), track.seconds(end_ns)
        if fault := self._about_times(track, start, end):
            return ScanImu(track if fault.state is ImuState.LATE else None, fault)  # its offset may yet be found
        rates = track.readings[track.between(start, end), RATE]
        changes, clipped = _survey(track.readings, len(rates), self._peaks)
        if clipped:
            return ScanImu(None, ImuFinding(ImuState.SATURATED, f"the IMU saturates at {clipped:.3g} rad/s"))
        if not changes:
            return ScanImu(None, ImuFinding(ImuState.ABSENT, "the IMU is frozen: its rates do not change"))
        if abs(end_ns - self._measured_ns) >= _NOISE_PERIOD_NS or track.times[-1] - track.times[0] < _BIN * _BINS:
            self._noise, self._measured_ns = noise_floor(track), end_ns
        return ScanImu(track, None, self._noise)

    def _about_times(self, track: ImuTrack, start: float, end: float) -> ImuFinding | None:
        newest_ns = track.origin_ns + round(track.times[-1] * 1e9)
        alive, self._newest_ns, behind = newest_ns != self._newest_ns, newest_ns, end - track.times[-1]
        if (alive and behind > _OTHER_CLOCK) or track.times[0] - end > _OTHER_CLOCK:
            message = f"the IMU's stamps are {-behind:+.1f} s from the lidar's. Put both on one clock"
            return ImuFinding(ImuState.LATE, message)
        if behind > track.harmless_gap:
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

    `peaks` are the largest rates so far about each axis, either way round, and are updated. The two limits differ.
    """
    changes, limit, first = count < 2 * _CLIPPED_SAMPLES, 0.0, len(readings) - count
    for axis in range(3):
        for n in range(first, len(readings)):
            changes |= readings[n, axis] != readings[first, axis]
        for side in range(2):
            sign, at_peak = 1.0 - 2.0 * side, 0
            for n in range(first, len(readings)):
                peaks[axis, side] = max(peaks[axis, side], sign * readings[n, axis])
            for n in range(first, len(readings)):
                at_peak += sign * readings[n, axis] == peaks[axis, side]
            if at_peak >= _CLIPPED_SAMPLES and peaks[axis, side] >= _LEAST_RANGE:
                limit = peaks[axis, side]
    return changes, limit


def noise_floor(track: ImuTrack) -> ImuNoise:
    """From the quietest part of the recent readings' spectrum: vibration fills narrow lines, and motion the low end."""
    bins = min(int((track.times[-1] - track.times[0]) / _BIN), _BINS)
    if bins < _BINS // 16:
        return _LEAST_NOISE
    means, taper = (
        interval_means(track.times, track.readings, track.times[-1] + _BIN * np.arange(-bins, 1)),
        np.hanning(bins),
    )
    spectrum = np.abs(np.fft.rfft(taper[:, None] * (means - means.mean(axis=0)), _BINS, axis=0)) ** 2
    powers = _BIN * spectrum[_BAND] / (taper @ taper) / -np.log(1.0 - _QUIET_SHARE)  # that of noise is exponential
    floors = (np.sort(powers[:, part], axis=None)[int(_QUIET_SHARE * 3 * len(powers))] for part in (RATE, FORCE))
    rate, force = (max(float(floor), least) for floor, least in zip(floors, _LEAST_NOISE[:2], strict=True))
    return ImuNoise(rate, force, 2.0 * float(spectrum[_SHAKING:, RATE].sum()) / (3 * _BINS * float(taper @ taper)))
