"""The lidars after the first, as a sensor: their mounts, their tests, and what their scans add to the window."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.estimate import DopplerState, LidarHealth, LidarState
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.doppler.sensor import Doppler
from steam_dicp_ros.sensors.frame import Epoch, Frame, Samples
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.geometry.rigid_alignment import FIRM_SUPPORT
from steam_dicp_ros.sensors.mount import MountEstimate
from steam_dicp_ros.sensors.rig.epochs import LidarFinding
from steam_dicp_ros.sensors.rig.mount import LidarMount
from steam_dicp_ros.sensors.rig.mount_check import MountCheck
from steam_dicp_ros.sensors.sensor import ScanContext, Sensor, SensorFactor, SensorHealth, SolvedScan

_INITIAL_SCANS = 5  # of the primary lidar, in which another need not have been heard
_SPARE_INTERVAL_NS = 950_000_000  # at least, between the scans that are used of a lidar that is not needed
_NEEDED_FOR_NS = 1_000_000_000  # after a weak scan: those that follow may be firm only by the other lidars' points
_ARRIVAL_FAULTS = {
    LidarState.SILENT: "is silent, or its stamps are over a second from the others'",
    LidarState.COVERED: "has almost no usable points",
    LidarState.LATE: "is late: its scans come after the poses that they belong to",
}


class Part(NamedTuple):
    """What a further scan measured in a segment's time. Its times count from the stamp of the segment's own scan."""

    keypoints: Samples
    map_points: Samples
    factors: list[SensorFactor]
    mount: Array | None  # T_reference_lidar


class FurtherLidars(Sensor):
    def __init__(self, config: Config, doppler: Doppler) -> None:
        self._doppler = doppler
        super().__init__(config)

    def restart(self) -> None:
        further = range(1, len(self._config.lidars))
        self._mounts = {index: LidarMount() for index in further if self._config.calibrate}
        self._checks = {index: MountCheck(self._config, self._mounts.get(index)) for index in further}
        self.biases, self._scans = list(self._mounts.values()), 0
        self._used_ns: dict[int, int] = {}  # the end of each lidar's last scan that was used
        self._needed_ns = 0  # when a scan was last weak
        self._last: dict[int, tuple[Frame, Array]] = {}  # each lidar's last scan, and its pose then

    def prepare(self, epoch: Epoch) -> None:
        self._scans += 1

    def thinned(self, epoch: Epoch, scans: Sequence[SolvedScan]) -> Epoch:
        """While planes fix every motion firmly in each scan, a proven lidar adds little, and is used less often."""
        if not epoch.others:
            return epoch
        if min((one.planes.constraints.support for one in scans), default=0) < FIRM_SUPPORT:
            self._needed_ns = epoch.frame.end_ns
        if abs(epoch.frame.end_ns - self._needed_ns) < _NEEDED_FOR_NS:
            return epoch
        others = []
        for other in epoch.others:
            is_recent = 0 < other.end_ns - self._used_ns.get(other.lidar, 0) < _SPARE_INTERVAL_NS
            if not (is_recent and other.lidar > 0 and self._is_proven(other)):
                self._used_ns[other.lidar] = other.end_ns
                others.append(other)
        return epoch._replace(others=tuple(others))

    def place(self, epoch: Epoch, are_needed: bool) -> Epoch:
        """Apply the mounts and clocks found so far. Their keypoints `are_needed` if some motion hangs on them."""
        if not self._mounts:
            return epoch
        frame, *others = (
            self._mounts[one.lidar].place_scan(one, one is epoch.frame, are_needed) if one.lidar else one
            for one in (epoch.frame, *epoch.others)
        )
        return epoch._replace(frame=frame, others=tuple(others))

    def is_misaligned(self, frame: Frame) -> bool:
        return frame.lidar > 0 and self._checks[frame.lidar].state is LidarState.MISALIGNED

    def test_before(self, epoch: Epoch, scans: Sequence[SolvedScan]) -> None:
        """Test each one's Doppler, and its mount by that, before the epoch's scans are used."""
        if epoch.frame.mount is not None:
            self._test_field(epoch.frame, scans[-1])
        if epoch.frame.lidar:
            self._checks[epoch.frame.lidar].admit()
        for other in epoch.others:
            self._test_field(other, scan := _scan_at(other, scans))
            if other.lidar and other.has_geometry and scan.planes.is_matched:
                # Planes alone may be following the traffic.
                is_comparable = bool(scan.measured[self._doppler]) and self._doppler.is_in(other)
                self._checks[other.lidar].test_doppler(other, scan.curve, is_comparable)

    def usable(self, epoch: Epoch) -> list[Frame]:
        """What the tests so far allow of the scans that come with a primary scan."""
        needs_doppler = not self._doppler.is_in(epoch.frame)
        usable = (self._checks[one.lidar].usable(one, needs_doppler) if one.lidar else one for one in epoch.others)
        return list(filter(None, usable))

    def parts(self, others: Sequence[Frame], context: ScanContext, curves: Sequence[Curve]) -> list[Part]:
        """What `others` measured in the context's timeline. The `curves` are the window's."""
        parts, frame, timeline = [], context.frame, context.timeline
        for other in others:
            if other.end_ns <= timeline.start_ns or other.start_ns > timeline.end_ns:
                continue
            piece = other.during(timeline.start_ns, timeline.end_ns)
            keypoints, map_points = piece.keypoints.copy(), piece.map_points.copy()
            for samples in (keypoints, map_points):
                samples.times += seconds_between(frame.stamp_ns, other.stamp_ns)
            factor = self._doppler.lidars[other.lidar].measure(context._replace(frame=piece))
            if factor is not None and other.lidar in self._mounts and frame.lidar == 0:
                self._mounts[other.lidar].couple(factor, piece, curves, self._doppler.is_in(frame))
            if len(keypoints) or factor is not None:
                parts.append(Part(keypoints, map_points, [] if factor is None else [factor], other.mount))
        return parts

    def measure(self, context: ScanContext) -> list[SensorFactor]:
        return [factor for mount in self._mounts.values() for factor in mount.take_factors()]

    def test_after(self, epoch: Epoch, scans: Sequence[SolvedScan], local_map: LocalMap) -> None:
        """Test each one's mount against `local_map`, and its clock, once the primary scan is solved."""
        for other in epoch.others:
            if other.lidar and other.has_geometry and (scan := _scan_at(other, scans)).planes.is_matched:
                check, curves = self._checks[other.lidar], [one.curve for one in scans]
                check.test_planes(other, curves, local_map)
                if self._doppler.is_in(other) and scan.frame.lidar == epoch.frame.lidar == 0:
                    check.test_clock(other, curves)

    def findings(self) -> dict[int, LidarFinding]:
        """What the rig needs to order the scans that are still to come."""
        return {
            index: LidarFinding(self._mounts[index].found_ns if self._mounts else 0, check.state is LidarState.ACTIVE)
            for index, check in self._checks.items()
        }

    def mount_estimates(self) -> dict[int, MountEstimate]:
        return {
            index: estimate
            for index, mount in self._mounts.items()
            if (estimate := mount.estimate(self._checks[index].state is LidarState.MISALIGNED))
        }

    def health(self, epoch: Epoch, is_solved: bool) -> SensorHealth:
        if not epoch.arrivals:
            return SensorHealth(message=epoch.frame.advice)
        frames = {lidar: last for lidar, (last, _) in self._last.items()} | {epoch.frame.lidar: epoch.frame}
        lidars = tuple(self._health_of(index, state, frames.get(index)) for index, state in enumerate(epoch.arrivals))
        return SensorHealth({"lidars": lidars}, "; ".join(one.message for one in lidars if one.message))

    def _is_proven(self, frame: Frame) -> bool:
        """Its Doppler is tested on scans that follow each other closely, so it has to have passed that test too."""
        state = self._doppler.lidars[frame.lidar].state_of(frame)
        return self._checks[frame.lidar].is_proven and state is not DopplerState.UNVERIFIED and not state.is_rejection

    def _test_field(self, frame: Frame, scan: SolvedScan) -> None:
        own, pose = frame.own or frame, scan.curve.knots.poses[-1] @ (np.eye(4) if frame.mount is None else frame.mount)
        last, self._last[frame.lidar] = self._last.get(frame.lidar), (own, pose)
        if last is not None and 0 < own.end_ns - last[0].end_ns < 1e9 * self._config.max_gap:
            self._doppler.lidars[frame.lidar].test(*last, own, pose)

    def _health_of(self, index: int, state: LidarState, last: Frame | None) -> LidarHealth:
        name, check, doppler = self._config.lidars[index], self._checks.get(index), self._doppler.lidars[index]
        if state is LidarState.SILENT and last is None and self._scans <= _INITIAL_SCANS:
            state = LidarState.TESTING
        message = _ARRIVAL_FAULTS.get(state, "")
        if check is not None and check.state is not LidarState.ACTIVE and state in (LidarState.ACTIVE, LidarState.LATE):
            state, message = check.state, ""
        if check is not None and state is LidarState.MISALIGNED:
            message = f"is left out: {check.message}. Check its mount against that of {self._config.lidars[0]}"
        advice = doppler.check.advice() or ("" if last is None else last.advice)
        parts = [f"the lidar {name} {message}" * bool(message), f"the lidar {name}: {advice}" * bool(advice)]
        doppler_state = DopplerState.ABSENT if last is None else doppler.state_of(last)
        return LidarHealth(name, state, doppler_state, "; ".join(filter(None, parts)))


def _scan_at(frame: Frame, scans: Sequence[SolvedScan]) -> SolvedScan:
    """The one whose segment holds the frame's middle, or else the newest."""
    middle_ns = (frame.start_ns + frame.end_ns) // 2
    return next((one for one in scans if middle_ns <= one.frame.end_ns), scans[-1])
