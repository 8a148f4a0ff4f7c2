"""Which scans give a pose, and which join the window with them.

The first lidar whose scans are usable and on time is the *primary*: each of its scans ends a segment of the window.
Another lidar's scan joins the first such scan that ends clearly after it. That depends on stamps alone, so nothing is
waited for, and live and offline runs agree unless a scan is late.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.estimate import LidarState
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.sensors.clock.lidar_clock import Clocked
from steam_dicp_ros.sensors.frame import ClockOffset, Epoch, Frame
from steam_dicp_ros.sensors.rig.arrivals import PLACED_DEVIATION, Latency, offset_by_arrival
from steam_dicp_ros.sensors.rig.epochs import LidarFinding, Prepared
from steam_dicp_ros.sensors.rig.lidar import Lidar, at_ray_origin

FAR_NS = 10**9  # between the newest scans of two lidars: no transport delays one by more
_FAR_SCANS = 4  # in a row show another clock; a looped bag's lidars begin again within fewer
_MARGIN_NS = 30_000_000  # between the ends of two scans; closer ones may arrive in either order
_SILENT_PERIODS = 2.2  # of a lidar's own: one lost scan is no silence
_INITIAL_WAIT_NS = 300_000_000  # for the first lidar, before another begins
_SHORTEST_SEGMENT_NS = 30_000_000  # when another lidar becomes the primary
_BEHIND_NS, _CAUGHT_UP_NS = 90_000_000, 50_000_000  # of delay; they differ, so that the primary does not flicker
_ALONE_SCANS = 3  # in a row with none from another lidar: then a jump in its stamps is a gap of them all


@dataclass(eq=False)
class _Member:
    lidar: Lidar
    mount: Sequence[float] | None  # in the base frame, as given
    offset: ClockOffset
    asks_arrivals: bool  # whether its times of arrival have yet to be compared with the first lidar's
    finding: LidarFinding
    first_stamp_ns: int | None = None
    heard_ns: int | None = None  # the rig's time when its last scan came
    late_ns: int | None = None  # the same for its last late scan
    covered: bool = False
    last: Frame | None = None
    far_scans: int = 0  # in a row
    is_behind: bool = False  # whether its scans come much later than those of a trusted lidar
    latency: Latency = field(default_factory=Latency)


class Rig:
    """Of the estimates it sees only a few findings, which may come late, so it can run ahead of the estimator."""

    def __init__(self, config: Config) -> None:
        self._config, self._names = config, [name.strip("/") for name in config.lidars]
        self.reference_mount = at_ray_origin(config.of_lidar(0), config.mount_of(0))
        reference = pose_from_mount(self.reference_mount)
        offsets = config.lidar_time_offsets
        self._members = [
            _Member(
                Lidar(config.of_lidar(index), index, reference),
                config.mount_of(index) if not index or config.lidar_mounts else None,
                ClockOffset(1000 * round(1e6 * offsets[index]) if offsets else 0),
                asks_arrivals=index > 0 and config.calibrate and not offsets,
                finding=LidarFinding(is_trusted=index == 0),
            )
            for index in range(len(config.lidars) or 1)
        ]
        self._restarts, self._sensor = 0, ""
        self._waiting: list[Frame] = []  # for a primary scan to join
        self._time_ns = 0  # it runs with the scans, but passes over a gap in them all
        self._begin()

    def mount(self, index: int, mount: Sequence[float]) -> None:
        self._members[index].lidar.mount_at(self._config.of_lidar(index), mount)
        self._members[index].mount = mount

    @property
    def mounts(self) -> list[Sequence[float] | None]:
        """As given, in the base frame. None for one that is not known yet."""
        return [member.mount for member in self._members]

    def follow(self, findings: Mapping[int, LidarFinding]) -> None:
        """Any thread may call it."""
        for index, finding in findings.items():
            self._members[index].finding = finding

    def config_of(self, frame: Frame) -> Config:
        return self._members[frame.lidar].lidar.config

    def take(self, scan: Scan) -> Prepared | None:
        """The epochs that the scan completes. None if it has to wait for a scan of the primary lidar."""
        member = self._member_of(scan)
        if member.offset.given_ns:
            scan = replace(scan, stamp_ns=scan.stamp_ns + member.offset.given_ns)
        if len(self._members) == 1:
            frames, pending, abandoned = member.lidar.take(scan)
            return Prepared(tuple(map(Epoch, frames)), pending, abandoned, member.lidar.restarts)
        if self._waits_for_the_first(member, scan) or (clocked := self._placed(member, scan)) is None:
            return None
        epochs: tuple[Epoch, ...] = ()
        if frames := clocked.frames:
            if self._finds_another_clock(member, frames[-1]):
                return None
            self._note(member, frames[-1])
            self._waiting = [*(one for one in self._waiting if abs(frames[-1].end_ns - one.end_ns) < FAR_NS), *frames]
            epochs = self._epochs_of(member) if member is self._first_in_line() else ()
        pending = clocked.pending if member is self._primary else None
        return Prepared(epochs, pending, clocked.abandoned, self._restarts) if epochs or pending else None

    def _begin(self) -> None:
        self._newest: Frame | None = None  # the scan that ends last, of any lidar
        self._primary: _Member | None = None
        self._pose_ns: int | None = None  # the end of the last primary scan
        self._waiting = []
        self._in_a_row = self._members[0], 0

    def _member_of(self, scan: Scan) -> _Member:
        name = scan.sensor.strip("/")
        if len(self._members) == 1:
            if name and self._sensor not in ("", name):
                raise ScanError(
                    f"scans come from {self._sensor!r} and from {name!r}: list both in the parameter lidars"
                )
            self._sensor = self._sensor or name
            return self._members[0]
        if name not in self._names:
            raise ScanError(
                f"the scan's sensor is {scan.sensor!r}, not one of lidars: {', '.join(self._config.lidars)}"
            )
        if (member := self._members[self._names.index(name)]).mount is None:
            raise ScanError(f"the lidar {scan.sensor} has no mount: set lidar_mounts")
        return member

    def _waits_for_the_first(self, member: _Member, scan: Scan) -> bool:
        if self._newest is not None or member is self._members[0]:
            return False
        member.first_stamp_ns = scan.stamp_ns if member.first_stamp_ns is None else member.first_stamp_ns
        return abs(scan.stamp_ns - member.first_stamp_ns) < _INITIAL_WAIT_NS

    def _placed(self, member: _Member, scan: Scan) -> Clocked | None:
        """What its clock makes of the scan. None if its time is far from the other lidars'."""
        newest, lidar = self._newest, member.lidar
        self._in_a_row = member, 1 + self._in_a_row[1] * (self._in_a_row[0] is member)
        if newest is not None and self._is_silent(member) and abs(scan.stamp_ns - newest.scan.stamp_ns) < FAR_NS:
            lidar.forget_clock(newest.time.step_ns)  # the others show that the time has passed
        restarts, clocked = lidar.restarts, self._clocked(member, scan)
        frame = clocked.frames[-1] if clocked.pending is None else clocked.pending.frame
        if lidar.restarts != restarts and member is self._primary:
            self._restarts, newest = self._restarts + 1, None
            self._begin()
            for one in self._members:
                one.heard_ns = one.late_ns = one.last = None
        if newest is None or member is self._primary or self._in_a_row[1] >= _ALONE_SCANS:
            return clocked
        if abs(frame.end_ns - newest.end_ns) >= FAR_NS:
            member.far_scans += 1
            if member.far_scans >= _FAR_SCANS:
                self._put_on_common_clock(member, scan, newest)
            return None
        member.far_scans, step_ns = 0, (self._primary or member).lidar.clock.step_ns
        if abs(step_ns - lidar.clock.step_ns) < 0.5e9 * lidar.clock.period:
            lidar.clock.step_ns = step_ns  # both saw the same step, through their own jitter
        return clocked

    def _clocked(self, member: _Member, scan: Scan) -> Clocked:
        """With the offset that has been found. The estimator makes up for small changes, so the order stays put."""
        clocked, found_ns = member.lidar.take(scan), member.finding.found_ns
        if member is not self._primary and abs(found_ns - member.offset.found_ns) > _MARGIN_NS // 3:
            member.offset = member.offset._replace(found_ns=found_ns)
        if not any(offset := member.offset):
            return clocked
        pending = clocked.pending and clocked.pending._replace(frame=clocked.pending.frame.with_offset(offset))
        return Clocked(tuple(frame.with_offset(offset) for frame in clocked.frames), pending, clocked.abandoned)

    def _finds_another_clock(self, member: _Member, frame: Frame) -> bool:
        """Once, from its first times of arrival."""
        member.latency.add(frame)
        first = self._members[0]
        if not member.asks_arrivals or member.latency.least_ns is None or first.latency.least_ns is None:
            return False
        member.asks_arrivals = False
        offset = offset_by_arrival(member.latency.least_ns, first.latency.least_ns)
        self._move_clock(member, offset.given_ns, offset.deviation)
        return any(offset)

    def _move_clock(self, member: _Member, later_ns: int, deviation: float) -> None:
        member.offset = ClockOffset(member.offset.given_ns + later_ns, deviation)
        self._waiting = [one for one in self._waiting if one.lidar != member.lidar.index]
        if later_ns:
            self._newest = self._members[0].last or self._newest
            member.finding = member.finding._replace(found_ns=0)
            member.latency.clear()
            log.warning(
                f"the stamps of the lidar {self._config.lidars[member.lidar.index]} are {-1e-9 * later_ns:+.2f} s from "
                "the others', so its scans are placed by their time of arrival. One clock for all lidars, as from "
                "PTP, is more accurate."
            )
            member.lidar.forget_clock(self._members[0].lidar.clock.step_ns)

    def _put_on_common_clock(self, member: _Member, scan: Scan, newest: Frame) -> None:
        """Its clock starts again with the others' steps. If its stamps are far from theirs, its arrival places it."""
        if abs(scan.stamp_ns - newest.scan.stamp_ns) >= FAR_NS:
            if scan.arrival_ns is None or newest.scan.arrival_ns is None:
                return
            later_ns = min(max(round(scan.arrival_ns - newest.scan.arrival_ns, -3), 0), FAR_NS // 10)
            end_ns = scan.stamp_ns + 1000 * round(1e6 * scan.time_span()[1])
            self._move_clock(member, newest.time.header_end_ns + later_ns - end_ns, PLACED_DEVIATION)
            member.asks_arrivals = False
        member.lidar.forget_clock(newest.time.step_ns)

    def _note(self, member: _Member, frame: Frame) -> None:
        if self._newest is None or frame.end_ns > self._newest.end_ns:
            self._time_ns += min(frame.end_ns - (self._newest or frame).end_ns, round(1e9 * member.lidar.clock.period))
            self._newest = frame
        member.last = frame
        member.heard_ns, member.covered = self._time_ns, not frame.has_geometry and frame.ego is None
        if member is not self._primary and self._pose_ns is not None and frame.end_ns <= self._pose_ns - _MARGIN_NS:
            member.late_ns = member.heard_ns
        sweep_ns = 0 if frame.is_timed else round(1e9 * member.lidar.clock.period)  # its stamp may be that of its start
        member.is_behind = self._delay_ns(member, frame) - sweep_ns > (
            _CAUGHT_UP_NS if member.is_behind else _BEHIND_NS
        )

    def _delay_ns(self, member: _Member, frame: Frame) -> int:
        """Of its scans against those of the most punctual lidar that could give the poses."""
        others = [
            one
            for one in self._members
            if one is not member and one.finding.is_trusted and not (one.covered or self._is_silent(one))
        ]
        # An offset is taken for a delay or not, whichever speaks for the member: a recording may be in stamps' order.
        latencies = [(one.latency.least_ns, one.offset) for one in others if one.latency.least_ns is not None]
        if latencies and member.latency.least_ns is not None:
            least_ns = min(latency_ns + max(offset.given_ns, -offset.found_ns) for latency_ns, offset in latencies)
            return member.latency.least_ns + min(member.offset.given_ns, -member.offset.found_ns) - least_ns
        if self._newest is None or self._members[self._newest.lidar] not in others:
            return 0
        return self._newest.end_ns - frame.end_ns - max(self._newest.offset.given_ns + self._newest.offset.found_ns, 0)

    def _is_silent(self, member: _Member) -> bool:
        return (
            member.heard_ns is None
            or self._time_ns - member.heard_ns > 1e9 * _SILENT_PERIODS * member.lidar.clock.period
        )

    def _first_in_line(self) -> _Member:
        return min(self._members, key=lambda member: (self._is_silent(member), member.covered, member.is_behind))

    def _epochs_of(self, member: _Member) -> tuple[Epoch, ...]:
        """One for each of its scans since the last pose, which makes it the primary lidar."""
        epochs = []
        self._waiting.sort(key=lambda one: (one.end_ns, one.lidar))
        for frame in [one for one in self._waiting if one.lidar == member.lidar.index]:
            least_step_ns = 0 if member is self._primary else _SHORTEST_SEGMENT_NS
            if self._pose_ns is not None and frame.end_ns <= self._pose_ns + least_step_ns:
                continue
            others = tuple(one for one in self._waiting if one.end_ns <= frame.end_ns - _MARGIN_NS and one is not frame)
            self._waiting = [one for one in self._waiting if one is not frame and one not in others]
            self._primary, self._pose_ns, member.asks_arrivals = member, frame.end_ns, False
            epochs.append(Epoch(frame, others, tuple(map(self._arrival_state, self._members))))
        return tuple(epochs)

    def _arrival_state(self, member: _Member) -> LidarState:
        if self._is_silent(member) or member.heard_ns is None:
            return LidarState.SILENT
        if member.covered:
            return LidarState.COVERED
        late = member.is_behind or (member.late_ns is not None and member.heard_ns - member.late_ns < FAR_NS)
        return LidarState.LATE if late and member is not self._primary else LidarState.ACTIVE
