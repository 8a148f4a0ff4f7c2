"""From a lidar's stamps to the estimator's time, which only moves forwards.

    time = stamp + step + dejitter

`step` takes out the steps of the header's clock, and is the same for all sensors on that clock. `dejitter` puts a stamp
on its lidar's phase, and averages zero, so no sensor drifts from another. With true stamps both are zero.

A stamp that is not one period after the last is a *jump*. If the stream has a steady period, the scene or the times of
arrival may show that no scan was lost, and the jump is then a step. Any other jump is believed.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from logging import WARNING
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.notices import Notices, log
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.sensors.clock.period_filter import PeriodFilter, period_for
from steam_dicp_ros.sensors.clock.scan_time import ScanTime
from steam_dicp_ros.sensors.clock.scene_motion import SceneMotion
from steam_dicp_ros.sensors.doppler.ego_velocity import reachable_change
from steam_dicp_ros.sensors.frame import Frame

_LEAST_INTERVAL = 1e-3  # s; less is a repeat
_LARGEST_OVERLAP = 0.45  # of a scan's duration; stamps on arrival make it look like a quarter
_FULL_SCAN = 0.85  # periods: a scan that lasts this long gives its lidar's rate away
_NOTICEABLE = 0.1  # periods of jitter, from which on the user is told
_AFTER_UNSET_STAMP = 10.0  # s; a longer jump from the stamp zero shows that zero was no time
_ARRIVALS_COMPARED = 5  # intervals in a row, or all so far, before times of arrival are trusted
_LOGGED_STEPS = 10  # a clock that keeps stepping must not flood the log


class TimeWentBack(Exception):
    """The recording has begun again, with these scans."""

    def __init__(self, *scans: Scan) -> None:
        self.scans = scans


class Pending(NamedTuple):
    """A scan whose stamp jumped, at the time that it has if the next scan confirms it."""

    frame: Frame
    cause: str


class Clocked(NamedTuple):
    """What the clock makes of a scan."""

    frames: tuple[Frame, ...]  # with their final times: the scan's own, after one that was pending
    pending: Pending | None = None
    abandoned: str = ""  # why the scan before was given up


class _Jump(NamedTuple):
    """A pending scan, until the next one comes."""

    frame: Frame
    interval: float  # s since the last frame, by the stamps
    is_step: bool | None  # None if nothing tells


class LidarClock:
    def __init__(self, config: Config, prepare: Callable[[Scan, ScanTime], Frame], step_ns: int = 0) -> None:
        """`prepare` makes the frame of a scan. `step_ns` is that of the other sensors on this clock."""
        self.step_ns = step_ns
        self._config, self._prepare, self._notices = config, prepare, Notices()
        self._filter = PeriodFilter(period_for(0.0))
        self._frames: deque[Frame] = deque(maxlen=2)  # the last ones that were believed
        self._beginnings: set[tuple[int, bytes]] = set()  # the scans at which a looped recording may begin again
        self._jump: _Jump | None = None
        self._skipped, self._last_skipped = 0, ScanTime(0, 0.0, 0.0)  # scans since the last frame
        self._punctual_arrivals, self._steps = _ARRIVALS_COMPARED, 0

    @property
    def period(self) -> float:
        return self._filter.period

    def take(self, scan: Scan) -> Clocked:
        """Raises `ScanError` for a stamp that repeats or comes too early, and `TimeWentBack` for a loop."""
        if not self._frames:
            return Clocked((self._begin(scan),))
        # A scan without points has no times, but ends when its neighbours do.
        last = self._frames[-1].time
        time = ScanTime(scan.stamp_ns, *(scan.time_span() if len(scan.points) else (last.first, last.last)))
        jump, self._jump = self._jump, None
        if jump is None:
            return self._follow(scan, time)
        back_on_the_old_clock = jump.interval < -self._config.restart_jump and self._interval(last, time) > 0.0
        if not back_on_the_old_clock and not _why_too_early(jump.frame.time, time, True):
            return self._settle(jump, scan, time)
        miss = self._filter.miss(jump.interval, 1 + self._skipped)
        self._skipped, self._last_skipped = self._skipped + 1, jump.frame.time
        cause = f"one stamp is {miss:+.3f} s off, and the next scan does not agree with it"
        return self._follow(scan, time)._replace(abandoned=cause)

    def _begin(self, scan: Scan) -> Frame:
        time = ScanTime(scan.stamp_ns, *scan.time_span(), self.step_ns)
        period = period_for(time.duration)
        self._filter = PeriodFilter(period, is_sure=_FULL_SCAN * period < time.duration < 0.98 * period)
        self._beginnings.add(_identity(scan))
        self._frames.append(self._prepare(scan, time._replace(period=period)))
        return self._frames[-1]

    def _follow(self, scan: Scan, time: ScanTime, frame: Frame | None = None) -> Clocked:
        """Take a scan while none is pending. `frame` is given if the scan has been prepared already."""
        config, last, periods = self._config, self._frames[-1].time, 1 + self._skipped
        interval = self._interval(last, time)
        went_back = interval < -config.restart_jump
        if went_back and (_identity(scan) in self._beginnings or not config.repair_stamps):
            raise TimeWentBack(scan)
        too_early = "" if went_back else _why_too_early(last, time, config.repair_stamps)
        # The second such scan in a row may be on a clock that has stepped back.
        if too_early and not (config.repair_stamps and self._skipped and self._is_next(self._last_skipped, time)):
            raise self._skip(time, too_early)
        if not config.repair_stamps or (not too_early and self._filter.periods_in(interval) == periods):
            return Clocked((self._accept(scan, time, interval, frame),))

        is_short = 0.0 < interval <= last.longest_interval(config.max_gap)
        frame = frame or self._prepare(
            scan, self._timed(time, interval, interval if is_short else periods * self.period)
        )
        if last.header_ns == 0 and interval > _AFTER_UNSET_STAMP:
            log.warning("the stamp of the scan before was zero: it is taken to lie one period before this one")
            return Clocked((self._accept(scan, time, interval, frame, is_step=True),))
        is_step = self._is_step(self._recent_motion(frame), frame, interval)
        if too_early and not is_step:
            raise self._skip(time, too_early)
        if went_back and is_step is False:
            raise TimeWentBack(scan)
        scans_were_lost = is_step is False and self._filter.is_steady
        if scans_were_lost or (is_short and not is_step):
            return Clocked((self._accept(scan, time, interval, frame),))
        self._jump = _Jump(frame, interval, is_step)
        elapsed = periods * self.period if is_step or went_back else interval
        cause = f"the stamp jumps by {interval:.2f} s, and the next scan has yet to agree"
        return Clocked((), Pending(replace(frame, time=self._timed(time, interval, elapsed)), cause))

    def _settle(self, jump: _Jump, scan: Scan, time: ScanTime) -> Clocked:
        """Take the scan that follows a pending one."""
        jumped, interval, is_step = jump
        after, frame = self._interval(jumped.time, time), None
        if not self._filter.periods_in(after) or abs(after - self.period) > abs(after - interval):
            is_step = is_step and self._arrived_on_time(jumped.scan)  # after one step, the period would go on
        elif not self._filter.is_measured:  # only now are there two scans that show the motion
            frame = self._prepare(scan, time._replace(step_ns=jumped.time.step_ns))
            is_step = self._is_step(SceneMotion.between(jumped, frame, after), jumped, interval)
        if not is_step and _why_too_early(self._frames[-1].time, jumped.time, False):
            if interval < -self._config.restart_jump:
                raise TimeWentBack(jumped.scan, scan)
            self._skip(jumped.time, "")
            return self._follow(scan, time, frame)._replace(abandoned="its stamp is before that of the previous scan")
        if is_step and interval < -self._config.restart_jump:
            self._beginnings.add(_identity(jumped.scan))  # if it comes again, it was a loop after all
        if is_step and (steps := self._steps + 1) <= _LOGGED_STEPS:
            self._steps, miss = steps, self._filter.miss(interval, 1 + self._skipped)
            log.warning(
                f"the clock of the stamps stepped by {miss:+.3f} s, and no scan was lost: "
                "the path carries on, and outputs follow the new clock"
            )
        held = self._accept(jumped.scan, jumped.time, interval, jumped, bool(is_step))
        clocked = self._follow(scan, time, frame)
        return clocked._replace(frames=(held, *clocked.frames))

    def _is_step(self, motion: SceneMotion | None, frame: Frame, interval: float) -> bool | None:
        """Whether no scan was lost before a jump. Where the scene cannot tell, the times of arrival may."""
        if not self._filter.is_steady:
            return False
        counted = (1 + self._skipped) * self.period
        is_step = None if motion is None else motion.confirms(self._frames[-1], frame, counted, interval, self.period)
        if is_step is not None:
            return is_step
        if interval < -self._config.restart_jump:
            # A looped bag arrives without a pause too. But it keeps its stamps' beat, and seldom its velocity.
            return (self._filter.is_off_beat(interval) and _keeps_velocity(self._frames[-1], frame, counted)) or None
        if self._arrived_on_time(frame.scan):
            return True
        matters = self._filter.is_measured and (motion is None or motion.shows(interval - counted, frame.voxel_size))
        if matters and interval > counted + 0.5 * self.period and not self._arrived_after(frame.scan, interval):
            self._notices.once(
                WARNING,
                f"{interval:.2f} s lie between two stamps, and the scene cannot tell lost scans from a step of the "
                "clock. The stamps are believed; if the clock stepped, the path is off by the travel in that time.",
                "lost scans",
            )
        return None

    def _recent_motion(self, frame: Frame) -> SceneMotion | None:
        if len(self._frames) == 1 or not self._filter.is_steady:
            return SceneMotion.from_doppler(frame)
        before, last = self._frames
        seconds = (last.end_ns - before.end_ns) * 1e-9
        return SceneMotion.between(before, last, seconds) if seconds < last.time.longest_interval(1.0) else None

    def _accept(self, scan: Scan, time: ScanTime, interval: float, frame: Frame | None, is_step: bool = False) -> Frame:
        """Make the scan the last frame, with its final time."""
        if is_step:
            step_us = round(-1e6 * self._filter.miss(interval, 1 + self._skipped))
            self.step_ns, interval = self.step_ns + 1000 * step_us, interval + 1e-6 * step_us
        elapsed = self._filter.advance(interval)
        if not self._config.repair_stamps:
            elapsed = interval
        if abs(interval - elapsed) > _NOTICEABLE * elapsed:
            self._notices.once(
                WARNING,
                f"the stamps jitter about the lidar's period, here by {1e3 * (interval - elapsed):+.0f} ms, as when "
                "scans are stamped on arrival or the clock is adjusted. The estimator filters them, and outputs keep "
                "the header's stamps. If the stamps are true, set repair_stamps to false.",
                "jitter",
            )
        time = self._timed(time, interval, elapsed)
        self._punctual_arrivals = self._punctual_arrivals + 1 if self._arrived_after(scan, elapsed) else 0
        self._frames.append(self._prepare(scan, time) if frame is None else replace(frame, time=time))
        self._skipped = 0
        return self._frames[-1]

    def _timed(self, time: ScanTime, interval: float, elapsed: float) -> ScanTime:
        """For a scan that is stamped `interval` after the last frame, and lies `elapsed` after it."""
        last = self._frames[-1].time
        dejitter_ns = last.dejitter_ns + 1000 * round((elapsed - interval) * 1e6)
        time = time._replace(step_ns=self.step_ns, dejitter_ns=dejitter_ns, period=self.period)
        too_early_ns = last.end_ns + round(1e9 * _LEAST_INTERVAL) - time.end_ns
        return time._replace(dejitter_ns=dejitter_ns + too_early_ns) if too_early_ns > 0 else time

    def _skip(self, time: ScanTime, cause: str) -> ScanError:
        self._skipped, self._last_skipped = self._skipped + 1, time
        return ScanError(cause)

    def _interval(self, earlier: ScanTime, later: ScanTime) -> float:
        """Seconds between two scans. A stamp may mark either end, and a view may hide one: the steadiest counts."""
        by_stamp = (later.header_ns - earlier.header_ns) * 1e-9
        readings = [by_stamp, by_stamp + later.last - earlier.last]
        # A spinning lidar's turns differ in length, but each starts where the last one ended.
        is_uneven = abs(later.duration - earlier.duration) > _LEAST_INTERVAL
        if is_uneven and abs(by_stamp + later.first - earlier.last) < _LEAST_INTERVAL and self._filter.is_measured:
            readings.append(self.period)
        return min(readings, key=lambda one: abs(one - max(round(one / self.period), 1) * self.period))

    def _is_next(self, earlier: ScanTime, later: ScanTime) -> bool:
        return abs(self._interval(earlier, later) - self.period) < self._filter.tolerance

    def _arrived_on_time(self, scan: Scan) -> bool:
        """Whether regular times of arrival show that no scan was lost since the last frame."""
        is_regular = self._filter.is_measured and self._punctual_arrivals >= _ARRIVALS_COMPARED
        return is_regular and self._arrived_after(scan, (1 + self._skipped) * self.period)

    def _arrived_after(self, scan: Scan, seconds: float) -> bool:
        """Whether the scan arrived about that long after the last frame's."""
        before, now = self._frames[-1].scan.arrival_ns, scan.arrival_ns
        return before is not None and now is not None and abs((now - before) * 1e-9 - seconds) < self._filter.tolerance


def _identity(scan: Scan) -> tuple[int, bytes]:
    return scan.stamp_ns, np.ascontiguousarray(scan.points[:16]).tobytes()


def _keeps_velocity(earlier: Frame, later: Frame, seconds: float) -> bool:
    """Whether Doppler shows a motion in both scans, and no more change than a vehicle makes in that time."""
    if earlier.ego is None or later.ego is None:
        return False
    change = later.ego.level_length(later.ego.velocity - earlier.ego.velocity)
    return change < reachable_change(seconds) < later.ego.level_speed


def _why_too_early(earlier: ScanTime, later: ScanTime, refuse_overlap: bool) -> str:
    by_stamp = (later.header_ns - earlier.header_ns) * 1e-9
    step, overlap = min(by_stamp, by_stamp + later.last - earlier.last), earlier.last - by_stamp - later.first
    if step < _LEAST_INTERVAL:
        relation = "repeats" if step > -_LEAST_INTERVAL else f"is {-step:.3f} s before"
        return f"the stamp {relation} that of the previous scan"
    if refuse_overlap and overlap > _LARGEST_OVERLAP * later.duration > 0.0:
        return (
            f"the scan overlaps the previous one by {1e3 * overlap:.0f} ms: its stamp is early, or two lidars share "
            "the topic and the frame. Give each lidar a topic of its own"
        )
    return ""
