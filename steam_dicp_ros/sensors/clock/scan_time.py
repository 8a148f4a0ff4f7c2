"""When a scan was measured, on the header's clock and on the estimator's."""

from typing import NamedTuple

_GAP_PERIODS, _GAP_DURATIONS, _LONGEST_INTERVAL = 3.0, 1.5, 5.0  # the last in s


class ScanTime(NamedTuple):
    """When a scan was measured. The estimator's time is the header's, without its clock's steps and jitter."""

    header_ns: int  # the stamp as given
    first: float  # the first and the last point time, s after the stamp
    last: float
    step_ns: int = 0  # added to take out the steps of the clock, for all sensors on it
    dejitter_ns: int = 0  # added to take out the jitter of this stamp
    period: float = 0.0  # s, usual between this lidar's scans

    @property
    def stamp_ns(self) -> int:
        """In the estimator's time, as are `start_ns` and `end_ns`."""
        return self.header_ns + self.step_ns + self.dejitter_ns

    @property
    def start_ns(self) -> int:
        return self.stamp_ns + 1000 * round(self.first * 1e6)

    @property
    def end_ns(self) -> int:
        """The time of the scan's pose, to the microsecond, so that float32 rounding of offsets does not show."""
        return self.stamp_ns + 1000 * round(self.last * 1e6)

    @property
    def header_end_ns(self) -> int:
        """The stamp of the scan's pose."""
        return self.end_ns - self.step_ns - self.dejitter_ns

    @property
    def duration(self) -> float:
        return self.last - self.first

    def longest_interval(self, max_gap: float) -> float:
        """Since the scan before, that is no gap. A slow stream of keyframes, or a long scan, makes none by itself."""
        return max(max_gap, min(_GAP_PERIODS * self.period, _LONGEST_INTERVAL), _GAP_DURATIONS * self.duration)
