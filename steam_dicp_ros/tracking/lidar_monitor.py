"""The verdicts on each lidar's Doppler and mount, and which of their scans may join the window."""

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import DopplerState, LidarHealth, LidarState
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.rig.epochs import Epoch
from steam_dicp_ros.sensors.rig.mount_check import MountCheck
from steam_dicp_ros.tracking.scan_segment import ScanSegment
from steam_dicp_ros.tracking.tracker import Tracker

_INITIAL_SCANS = 5  # of the primary lidar, in which another need not have been heard
_ARRIVAL_FAULTS = {
    LidarState.SILENT: "is silent, or its stamps are over a second from the others'",
    LidarState.COVERED: "has almost no usable points",
    LidarState.LATE: "is late: its scans come after the poses that they belong to",
}


class LidarMonitor:
    def __init__(self, config: Config, tracker: Tracker, local_map: LocalMap) -> None:
        self._config, self._tracker, self._map = config, tracker, local_map
        self._mount_checks = {index: MountCheck(config) for index in range(1, len(tracker.dopplers))}
        self._last: dict[int, tuple[Frame, Array]] = {}  # each lidar's last scan, and its pose then
        self._scans = 0

    def may_be_primary(self, frame: Frame) -> bool:
        check = self._mount_checks.get(frame.lidar)
        return check is None or check.state is not LidarState.MISALIGNED

    def trusted(self, epoch: Epoch) -> list[Frame]:
        """Those of the scans that come with a primary scan whose lidars have passed their tests so far."""
        return [other for other in epoch.others if self._is_trusted(other)]

    def admitted(self, epoch: Epoch) -> list[Frame]:
        """Test the scans that come with a primary scan, and give those that are to be used."""
        frame, segments, admitted = epoch.frame, self._tracker.segments, []
        if frame.mount is not None:
            self._check_doppler(frame, segments[-1])
        if frame.lidar:
            self._mount_checks[frame.lidar].admit()
        for other in epoch.others:
            middle_ns = (other.start_ns + other.end_ns) // 2
            segment = next((one for one in segments if middle_ns <= one.frame.end_ns), segments[-1])
            self._check_doppler(other, segment)
            check = self._mount_checks.get(other.lidar)
            if check is not None and other.has_geometry and segment.is_matched:
                velocity_known = segment.doppler is not None  # planes alone may be following the traffic
                check.update(
                    other, segment.curve, self._map, velocity_known and self._tracker.ego_of(other) is not None
                )
            if self._is_trusted(other):
                admitted.append(other)
        return admitted

    def health(self, epoch: Epoch) -> tuple[LidarHealth, ...]:
        """Call it once for each primary scan."""
        self._scans += 1
        frames = {lidar: last for lidar, (last, _) in self._last.items()} | {epoch.frame.lidar: epoch.frame}
        return tuple(self._health_of(index, arrival, frames.get(index)) for index, arrival in enumerate(epoch.arrivals))

    def _is_trusted(self, frame: Frame) -> bool:
        check = self._mount_checks.get(frame.lidar)
        return check is None or (check.state is LidarState.ACTIVE and not check.is_suspect)

    def _check_doppler(self, frame: Frame, segment: ScanSegment) -> None:
        pose = segment.knots.poses[-1] @ (np.eye(4) if frame.mount is None else frame.mount)
        last, self._last[frame.lidar] = self._last.get(frame.lidar), (frame.own or frame, pose)
        if last is not None and 0 < frame.end_ns - last[0].end_ns < 1e9 * self._config.max_gap:
            self._tracker.dopplers[frame.lidar].review(*last, frame.own or frame, pose)

    def _health_of(self, index: int, state: LidarState, last: Frame | None) -> LidarHealth:
        name, check = self._config.lidars[index], self._mount_checks.get(index)
        if state is LidarState.SILENT and last is None and self._scans <= _INITIAL_SCANS:
            state = LidarState.TESTING
        message = _ARRIVAL_FAULTS.get(state, "")
        if check is not None and check.state is not LidarState.ACTIVE and state in (LidarState.ACTIVE, LidarState.LATE):
            state, message = check.state, ""
        if check is not None and state is LidarState.MISALIGNED:
            message = f"is left out: {check.message}. Check its mount against that of {self._config.lidars[0]}"
        doppler = DopplerState.ABSENT if last is None else self._tracker.dopplers[index].state_of(last)
        advice = self._tracker.dopplers[index].check.advice() or ("" if last is None else last.advice)
        parts = [f"the lidar {name} {message}" * bool(message), f"the lidar {name}: {advice}" * bool(advice)]
        return LidarHealth(name, state, doppler, "; ".join(filter(None, parts)))
