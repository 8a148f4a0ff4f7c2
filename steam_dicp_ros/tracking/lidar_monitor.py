"""The verdicts on each lidar's Doppler and mount, and which of their scans may join the window."""

from dataclasses import replace

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import DopplerState, LidarHealth, LidarState
from steam_dicp_ros.sensors.frame import LIGHT_COUNT, Frame
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.mount_estimate import MountEstimate
from steam_dicp_ros.sensors.rig.epochs import Epoch, LidarFinding
from steam_dicp_ros.sensors.rig.mount_check import MountCheck
from steam_dicp_ros.tracking.scan_segment import ScanSegment, best_informed
from steam_dicp_ros.tracking.tracker import Tracker
from steam_dicp_ros.tracking.traffic_vote import TrafficVote

_INITIAL_SCANS = 5  # of the primary lidar, in which another need not have been heard
_TIME_STEP_NS = 8_000_000  # of a clock offset: at a usual acceleration, it mimics a Doppler bias
_ARRIVAL_FAULTS = {
    LidarState.SILENT: "is silent, or its stamps are over a second from the others'",
    LidarState.COVERED: "has almost no usable points",
    LidarState.LATE: "is late: its scans come after the poses that they belong to",
}


class LidarMonitor:
    def __init__(self, config: Config, tracker: Tracker, local_map: LocalMap) -> None:
        """Mounts are tested against `local_map`."""
        self._config, self._tracker, self._map = config, tracker, local_map
        further = range(1, len(tracker.dopplers))
        self._mount_checks = {index: MountCheck(config, tracker.mounts.get(index)) for index in further}
        self._last: dict[int, tuple[Frame, Array]] = {}  # each lidar's last scan, and its pose then
        self._scans, self._vote = 0, TrafficVote()
        self._found_ns: dict[int, int] = {}  # each lidar's clock offset, as its Doppler bias last knew it

    def may_be_primary(self, frame: Frame) -> bool:
        check = self._mount_checks.get(frame.lidar)
        return check is None or check.state is not LidarState.MISALIGNED

    def placed(self, epoch: Epoch) -> Epoch:
        """With the mounts and clock offsets that have been found, and with the weight that its keypoints deserve."""
        if not self._mount_checks:
            return epoch
        mounts, segments = self._tracker.mounts, self._tracker.segments
        is_needed = bool(segments) and best_informed(segments).planes.needs_light
        frame, *others = (
            mounts[one.lidar].placed(one, one is epoch.frame, is_needed) if one.lidar in mounts else one
            for one in (epoch.frame, *epoch.others)
        )
        for index, mount in mounts.items():
            if abs(mount.found_ns - self._found_ns.get(index, 0)) > _TIME_STEP_NS:
                self._found_ns[index] = mount.found_ns
                self._tracker.dopplers[index].doubt_bias()
        if self._vote.is_outvoted and self._tracker.ego_of(frame) is None:
            frame = replace(frame, keypoints=frame.keypoints.counting_for(LIGHT_COUNT))
        return epoch._replace(frame=frame, others=tuple(others))

    def usable(self, epoch: Epoch) -> list[Frame]:
        """What the tests so far allow of the scans that come with a primary scan."""
        if not epoch.others:
            return []
        checks, needs_doppler = self._mount_checks, self._tracker.ego_of(epoch.frame) is None
        usable = (checks[one.lidar].usable(one, needs_doppler) if one.lidar else one for one in epoch.others)
        return list(filter(None, usable))

    def admitted(self, epoch: Epoch) -> list[Frame]:
        """Test the Doppler of the scans that come with a primary scan, and give what is to be used of them."""
        frame, segments = epoch.frame, self._tracker.segments
        if frame.mount is not None:
            self._check_doppler(frame, segments[-1])
        if frame.lidar:
            self._mount_checks[frame.lidar].admit()
        for other in epoch.others:
            self._check_doppler(other, segment := self._segment_of(other))
            if other.lidar and other.has_geometry and segment.is_matched:
                self._mount_checks[other.lidar].test_doppler(other, segment.curve, self._is_comparable(other))
        return self.usable(epoch)

    def review(self, epoch: Epoch) -> None:
        """Test the other scans against the window, once the primary scan is solved."""
        self._vote.next_scan()
        for other in epoch.others:
            segment, ego = self._segment_of(other), self._tracker.ego_of(other)
            check = self._mount_checks.get(other.lidar)
            if segment.doppler is None and ego is not None:
                self._vote.cast(other, ego, segment.curve, check is None or check.is_trusted)
            if check is not None and self._vote.is_outvoted:
                check.admit()
            elif check is not None and other.has_geometry and segment.is_matched:
                curves = [one.curve for one in self._tracker.segments]
                check.test_planes(other, curves, self._map)
                if ego is not None and segment.frame.lidar == epoch.frame.lidar == 0:
                    check.test_clock(other, curves)

    def findings(self) -> dict[int, LidarFinding]:
        """For the rig."""
        mounts = self._tracker.mounts
        return {
            index: LidarFinding(mounts[index].found_ns if mounts else 0, check.state is LidarState.ACTIVE)
            for index, check in self._mount_checks.items()
        }

    def mount_estimates(self) -> dict[int, MountEstimate]:
        return {
            index: estimate
            for index, mount in self._tracker.mounts.items()
            if (estimate := mount.estimate(self._mount_checks[index].state is LidarState.MISALIGNED))
        }

    def health(self, epoch: Epoch) -> tuple[LidarHealth, ...]:
        """Call it once for each primary scan."""
        self._scans += 1
        frames = {lidar: last for lidar, (last, _) in self._last.items()} | {epoch.frame.lidar: epoch.frame}
        return tuple(self._health_of(index, arrival, frames.get(index)) for index, arrival in enumerate(epoch.arrivals))

    def _is_comparable(self, frame: Frame) -> bool:
        """Whether its Doppler can be held against the trajectory. Planes alone may be following the traffic."""
        return self._segment_of(frame).doppler is not None and self._tracker.ego_of(frame) is not None

    def _segment_of(self, frame: Frame) -> ScanSegment:
        middle_ns, segments = (frame.start_ns + frame.end_ns) // 2, self._tracker.segments
        return next((one for one in segments if middle_ns <= one.frame.end_ns), segments[-1])

    def _check_doppler(self, frame: Frame, segment: ScanSegment) -> None:
        pose = segment.knots.poses[-1] @ (np.eye(4) if frame.mount is None else frame.mount)
        last, self._last[frame.lidar] = self._last.get(frame.lidar), (frame.own or frame, pose)
        if last is not None and 0 < (frame.own or frame).end_ns - last[0].end_ns < 1e9 * self._config.max_gap:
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
