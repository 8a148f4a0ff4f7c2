"""The present, on the clock of the scans' stamps: the time that a prediction is for."""

from logging import WARNING

from steam_dicp_ros.core.runtime.notices import Notices

# Of a scan's arrival after its end. Beyond them, it was stamped on another clock than the node's.
_EARLIEST_NS, _LATEST_NS = -50_000_000, 1_000_000_000
_PROMPT_NS, _LATE_SCANS = 150_000_000, 5  # so many in a row that take longer are worth a warning
_LONGEST_TICK_NS = 30_000_000  # /clock may tick less often than predictions are due; longer, it is paused


class PredictionClock:
    def __init__(self, period: float) -> None:
        self._period_ns, self._notices = round(1e9 * period), Notices()
        self._offset_ns = 0  # of the node's clock over the header's
        self._end_ns = self._published_ns = self._late_scans = 0

    def follow(self, end_ns: int, arrival_ns: int) -> None:
        """Take a scan that ended and arrived at these times."""
        if end_ns < self._end_ns:  # a loop, or the header's clock has stepped back
            self._published_ns = 0
        latency_ns, self._end_ns = arrival_ns - end_ns, end_ns
        # Once the clocks are known to differ, only a prompt scan shows that they agree again.
        is_same_clock = _EARLIEST_NS < latency_ns < (_PROMPT_NS if self._offset_ns else _LATEST_NS)
        self._offset_ns = 0 if is_same_clock else latency_ns
        self._late_scans = self._late_scans + 1 if is_same_clock and latency_ns > _PROMPT_NS else 0
        if self._late_scans == _LATE_SCANS:
            self._notices.once(
                WARNING,
                f"scans arrive {1e-6 * latency_ns:.0f} ms after their last point, so predictions reach that much "
                "further, and stop beyond max_gap. Check the driver's and the network's delay, and that the lidar "
                "and this computer share a clock.",
                "late",
            )

    def next_stamp(self, now_ns: int) -> int | None:
        """For the node's time. It is later than the last one published, or None while the clock has to catch up."""
        now_ns -= self._offset_ns
        stamp_ns = now_ns if now_ns > self._published_ns else self._published_ns + self._period_ns
        return stamp_ns if stamp_ns - now_ns <= _LONGEST_TICK_NS else None

    def published(self, stamp_ns: int) -> None:
        self._published_ns = stamp_ns
