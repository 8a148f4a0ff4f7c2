"""What a lidar's times of arrival show: that its clock is not the first lidar's, or that its scans come late.

A scan's *latency* is its arrival less the stamp of its end. A long one means a slow driver, or a clock behind.
"""

from collections import deque

from steam_dicp_ros.sensors.frame import ClockOffset, Frame

_SCANS = 3  # the least latency of so many is free of a passing delay
_ALIKE_NS = 50_000_000  # by which two drivers' latencies may differ with no surprise
_LONGEST_DELAY_NS = 350_000_000  # of one lidar against another; a scan that came later would miss the window
PLACED_DEVIATION = 0.04  # s, of an offset that makes the latencies equal


class Latency:
    def __init__(self) -> None:
        self._recent: deque[int] = deque(maxlen=_SCANS)

    @property
    def least_ns(self) -> int | None:
        """Of the last few scans, without what the estimate has added. None until enough have a time of arrival."""
        return min(self._recent) if len(self._recent) == _SCANS else None

    def add(self, frame: Frame) -> None:
        if frame.scan.arrival_ns is not None:
            self._recent.append(frame.scan.arrival_ns - frame.time.header_end_ns + frame.offset.found_ns)

    def clear(self) -> None:
        self._recent.clear()


def offset_by_arrival(latency_ns: int, first_latency_ns: int) -> ClockOffset:
    """Its stamps are believed unless no delay could explain them. If either may be, the estimate has to tell."""
    later_ns = round(latency_ns - first_latency_ns, -3)
    if abs(later_ns) < _ALIKE_NS:
        return ClockOffset()
    arrives_before_its_end = latency_ns < -0.5 * _ALIKE_NS and 0 <= first_latency_ns < _LONGEST_DELAY_NS
    is_first_late = _LONGEST_DELAY_NS > latency_ns >= 0
    if arrives_before_its_end or (abs(later_ns) > _LONGEST_DELAY_NS and not is_first_late):
        return ClockOffset(later_ns, PLACED_DEVIATION)
    return ClockOffset(0, 0.7e-9 * abs(later_ns))
