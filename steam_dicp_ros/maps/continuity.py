"""Whether the odometry's newest poses follow on from the scans that have settled."""

from collections import deque
from statistics import median

from steam_dicp_ros.estimate import Estimate, TrackingState
from steam_dicp_ros.settled_scan import SettledScan

_SHORTEST_GAP, _GAP_PERIODS = 1.0, 8.0  # s, and usual periods: the vehicle cannot get far unseen in less
_USUAL_PERIODS = 20
_LONGEST_DOUBT = 30  # scans, for an estimate that never settles
_BREAKS = TrackingState.LOST, TrackingState.RECOVERING, TrackingState.STARTING


class Gaps:
    """Pauses in a stream of scans."""

    def __init__(self) -> None:
        self._last_ns: int | None = None
        self._periods: deque[float] = deque(maxlen=_USUAL_PERIODS)

    def before(self, stamp_ns: int) -> float:
        """The seconds since the stamp before, if they are a gap or go backwards. Otherwise 0."""
        last_ns, self._last_ns = self._last_ns, stamp_ns
        if last_ns is None:
            return 0.0
        seconds, usual = (stamp_ns - last_ns) * 1e-9, median(self._periods or [0.0])
        self._periods.append(abs(seconds))
        return seconds if seconds < 0.0 or seconds > max(_SHORTEST_GAP, _GAP_PERIODS * usual) else 0.0


class Continuity:
    """A break shows in an estimate half a second before its scan settles. Until then, no pose in a map holds.

    Estimates and settled scans may come from two threads.
    """

    def __init__(self) -> None:
        self._gaps, self._doubted_ns, self._scans_left = Gaps(), 0, 0

    @property
    def is_doubted(self) -> bool:
        return self._scans_left > 0

    def note_estimate(self, estimate: Estimate) -> None:
        if self._gaps.before(estimate.stamp_ns) or estimate.health.restarted or estimate.health.state in _BREAKS:
            self.note_break(estimate.stamp_ns)

    def note_break(self, stamp_ns: int | None = None) -> None:
        """At that estimate. Without a stamp, the odometry is about to start again."""
        self._doubted_ns, self._scans_left = stamp_ns or 0, _LONGEST_DOUBT

    def note_settled(self, scan: SettledScan) -> None:
        """Once the scan has had its effect."""
        is_awaited = scan.stamp_ns == self._doubted_ns or (scan.is_first and not self._doubted_ns)
        self._scans_left = 0 if is_awaited else max(self._scans_left - 1, 0)
