"""Putting the scans of one lidar among several on the clock of the rest."""

from dataclasses import replace

from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.runtime.notices import log

FAR_NS = 10**9  # between the newest scans of two lidars: no transport delays one by more
_PATIENCE = 4  # scans in a row that are far off; a looped bag's lidars begin again within fewer


class CommonClock:
    """As a rule the lidars share a clock, and then their steady clocks agree, even after a step in one of them."""

    def __init__(self, name: str) -> None:
        self._name = name
        self.set_offset(0)

    def set_offset(self, offset_ns: int, by_arrival: bool = False) -> None:
        self._offset_ns, self._by_arrival, self._far_scans = offset_ns, by_arrival, 0

    def is_near(self, frame: Frame, newest: Frame) -> bool:
        """Whether the frame ends near the newest one of any lidar. If several in a row do not, they are moved there."""
        self._far_scans = 0 if abs(frame.end_ns + self._offset_ns - newest.end_ns) < FAR_NS else self._far_scans + 1
        if self._far_scans < _PATIENCE:
            return self._far_scans == 0
        if abs(frame.end_ns - frame.clock_lead_ns + newest.clock_lead_ns - newest.end_ns) < FAR_NS:
            self.set_offset(newest.clock_lead_ns - frame.clock_lead_ns)  # it missed a step that the others followed
        elif frame.scan.arrival_ns is not None and newest.scan.arrival_ns is not None:
            later_ns = round(frame.scan.arrival_ns - newest.scan.arrival_ns, -3)
            self.set_offset(newest.end_ns + min(max(later_ns, 0), FAR_NS // 10) - frame.end_ns, by_arrival=True)
            log.warning(
                f"the stamps of the lidar {self._name} are {-1e-9 * self._offset_ns:+.2f} s from the others', so its "
                "scans are placed by their time of arrival. One clock for all lidars, as from PTP, is more accurate."
            )
        return self._far_scans == 0

    def shifted(self, frame: Frame, others_lead_ns: int) -> Frame:
        """A pose for a scan that was placed by its arrival is stamped on the others' clock."""
        offset_ns = self._offset_ns
        if self._by_arrival:
            scan = replace(frame.scan, stamp_ns=frame.stamp_ns + offset_ns - others_lead_ns)
            return replace(frame, scan=scan, clock_lead_ns=others_lead_ns, start_lead_ns=others_lead_ns)
        if offset_ns == 0:
            return frame
        return replace(
            frame, clock_lead_ns=frame.clock_lead_ns + offset_ns, start_lead_ns=frame.start_lead_ns + offset_ns
        )
