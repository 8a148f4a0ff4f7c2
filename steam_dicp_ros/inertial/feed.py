"""Handing each scan its share of the IMU, on the estimator's clock."""

from steam_dicp_ros.inertial.buffer import ImuBuffer
from steam_dicp_ros.inertial.stream_check import ScanImu, StreamCheck
from steam_dicp_ros.inertial.track import ImuTrack

_CLOCK_STEP_NS = 50_000_000  # a smaller change of the lidar's clock lead is jitter, which the IMU does not share
_LONGEST_SEGMENT_NS = 10**9  # after a longer pause, a scan begins a new window


class ImuFeed:
    def __init__(self, buffer: ImuBuffer) -> None:
        self._buffer, self._check = buffer, StreamCheck()
        self._lead_ns, self._last_end_ns = 0, 0

    def for_scan(self, start_ns: int, end_ns: int, clock_lead_ns: int) -> ScanImu:
        """The times are on the lidar's steady clock, which leads that of the stamps by `clock_lead_ns`."""
        if abs(clock_lead_ns - self._lead_ns) > _CLOCK_STEP_NS:
            self._lead_ns = clock_lead_ns
        if 0 < end_ns - self._last_end_ns < _LONGEST_SEGMENT_NS:
            start_ns = self._last_end_ns
        self._last_end_ns = end_ns
        return self._check.examine(self.track(end_ns), start_ns, end_ns)

    def track(self, end_ns: int) -> ImuTrack | None:
        lead_ns = self._lead_ns
        track = self._buffer.track(end_ns - lead_ns)
        return None if track is None else track._replace(origin_ns=track.origin_ns + lead_ns)
