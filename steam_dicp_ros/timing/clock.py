"""The sensor's steady clock behind the header stamps.

The estimator runs on this clock. While the stamps keep a beat, the two are the same. Where they do not, the scans are
counted instead, and each frame carries the difference, which takes its results back to the header's clock.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import replace
from logging import WARNING
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.runtime.notices import Notices, log
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.timing.beat import Beat, period_for
from steam_dicp_ros.timing.witness import Testimony, UsualMotion, doppler_motion, motion_between, testify

_LEAST_INTERVAL = 1e-3  # s; less is a repeat
_LARGEST_OVERLAP = 0.45  # of a scan's duration. Arrival stamps feign a quarter
_SLIGHT = 0.05  # periods: one stamp that is off the beat by less is believed
_CLEARLY_APART = 0.4  # periods between two durations
_SHORT = 0.55  # periods: a shorter interval is another rate, unless the stamps jitter
_AFTER_UNSET_STAMP = 10.0  # s; a longer jump from the stamp zero shows that zero was no time
_ARRIVALS_COMPARED = 5  # intervals in a row, before times of arrival are trusted
_LONGEST_LOOK_BACK = 1.0  # s; an older motion says nothing of the present one
_LOGGED_STEPS = 10  # a clock that keeps stepping must not flood the log


class TimeWentBack(Exception):
    """The recording has begun again, with these scans."""

    def __init__(self, *scans: Scan) -> None:
        self.scans = scans


class _Times(NamedTuple):
    """Of one scan."""

    scan: Scan
    first: float  # s after the stamp
    last: float


class _Jump(NamedTuple):
    """A scan whose stamp is in doubt, until the next one comes."""

    frame: Frame
    interval: float  # s since the last frame, by the stamps
    counted: float  # the same, if no scan was lost
    testimony: Testimony  # on `counted`


class SteadyClock:
    def __init__(self, config: Config, prepare: Callable[[Scan, float, float, int], Frame]) -> None:
        """`prepare` makes a frame from a scan, its time span, and the steady clock's lead over its stamp (ns)."""
        self._config, self._prepare, self._notices = config, prepare, Notices()
        self._frames: deque[Frame] = deque(maxlen=2)  # the last ones that were believed
        self._beat = Beat(period_for(0.0))
        self._opening: tuple[int, bytes] | None = None  # what identifies the first scan
        self._jump: _Jump | None = None
        self._refused: list[_Times] = []  # since the last frame
        self._arrivals_agree = 0  # for so many intervals in a row, with the steady clock
        self._steps, self._last_step = 0, 0.0  # the second is the last frame's interval, if that was a step

    @property
    def period(self) -> float:
        return self._beat.period

    def frame_of(self, scan: Scan) -> Frame:
        """Raises `ScanError` for a stamp that repeats or comes too early, and `TimeWentBack` for a loop."""
        # A scan without points has no times, but ends when its neighbours do.
        known = len(scan.points) or not self._frames
        times = _Times(scan, *(scan.time_span() if known else _times_of(self._frames[-1])[1:]))
        if not self._frames:
            self._opening, self._beat = _identity(scan), Beat(period_for(times.last - times.first))
            self._frames.append(self._prepare(*times, 0))
            return self._frames[-1]
        jump, self._jump = self._jump, None
        if jump is None:
            return self._follow(times)
        if self._agrees(jump, times):
            return self._confirm(jump, times)
        self._refused = [*self._refused[-100:], _times_of(jump.frame)]
        wild = f"one stamp is {jump.interval - jump.counted:+.3f} s off, and the next scan does not agree with it"
        return replace(self._follow(times), abandoned=wild)

    def _follow(self, times: _Times, prepared: Frame | None = None) -> Frame:
        last, beat = self._frames[-1], self._beat
        interval, counted = self._interval(_times_of(last), times), (1 + len(self._refused)) * beat.period
        went_back = interval < -self._config.restart_jump
        if went_back and (_identity(times.scan) == self._opening or not self._config.repair_stamps):
            raise TimeWentBack(times.scan)
        if not went_back and (cause := _why_too_early(_times_of(last), times, self._config.repair_stamps)):
            return self._refuse(times, cause, interval, counted)

        stamped = self._on_the_beat(interval, times) if self._config.repair_stamps and not went_back else interval
        frame = prepared or self._prepare(*times, last.clock_lead_ns + round((stamped - interval) * 1e9))
        if not self._config.repair_stamps or abs(stamped - counted) < _CLEARLY_APART * beat.period:
            if not beat.is_known:
                beat.restart(interval, stamped if stamped != interval else 0.0)
            return self._believe(frame, interval, stamped)
        if last.scan.stamp_ns == 0 and interval > _AFTER_UNSET_STAMP:
            log.warning("the stamp of the scan before was zero: it is taken to lie one period before this one")
            return self._believe(frame, interval, counted)
        if 0.0 < self._last_step < _LONGEST_LOOK_BACK and abs(interval / self._last_step - 1.0) < _CLEARLY_APART:
            beat.restart(interval)  # no clock steps alike twice in a row: it is the period that was wrong
            return self._believe(frame, interval, interval)

        testimony = self._testimony(self._usual_motion(frame), frame, counted, stamped)
        if testimony is Testimony.CONTRADICTS and went_back:
            raise TimeWentBack(times.scan)
        short = 0.0 < stamped <= self._config.max_gap
        if testimony is Testimony.CONTRADICTS or (short and testimony is not Testimony.CONFIRMS):
            return self._lost_scans(testimony, frame, interval, stamped)
        self._jump = _Jump(frame, interval, counted, testimony)
        seconds = counted if went_back or testimony is Testimony.CONFIRMS else stamped
        doubt = f"the stamp jumps by {interval:.2f} s, and the next scan has yet to agree"
        return replace(self._at(frame, interval, seconds), doubt=doubt)

    def _on_the_beat(self, interval: float, times: _Times) -> float:
        """The time since the last frame without the stamps' jitter. The beat learns from it."""
        beat, span = self._beat, times.last - times.first
        periods = beat.periods_in(interval)
        if not beat.is_known:
            round_rate = abs(interval * round(1.0 / interval) - 1.0) < 0.005
            fills_the_period = span > 0.85 * beat.period and abs(interval / beat.period - 1.0) < 0.45
            return beat.period if fills_the_period and not (round_rate or 0.98 < interval / span < 1.06) else interval
        if periods > 1 + len(self._refused) or (interval < _SHORT * beat.period and not beat.jitter):
            return periods * beat.period if beat.jitter and interval < self._config.max_gap else interval
        beat.observe(periods, interval)
        periods = periods if beat.jitter else beat.periods_in(interval)
        off = interval - periods * beat.period
        if beat.is_irregular() or (abs(off) < _SLIGHT * beat.period and not beat.jitter):
            return interval
        self._notices.once(
            WARNING,
            f"the stamps miss the lidar's beat, here by {1e3 * off:+.0f} ms, as when scans are stamped on arrival or "
            "the clock is adjusted. The sensor's steady clock is recovered from them, and outputs keep the header's "
            "clock. If the stamps are true, set repair_stamps to false.",
            "jitter",
        )
        return periods * beat.period

    def _refuse(self, times: _Times, cause: str, interval: float, counted: float) -> Frame:
        """Unless it is the second scan in a row on a clock that has stepped back."""
        if self._refused and self._config.repair_stamps and self._is_next(self._refused[-1], times):
            frame = self._prepare(*times, self._frames[-1].clock_lead_ns + round((counted - interval) * 1e9))
            if self._testimony(self._usual_motion(frame), frame, counted, interval) is Testimony.CONFIRMS:
                return self._step(frame, interval, counted)
        self._refused = [*self._refused[-100:], times]
        raise ScanError(cause)

    def _agrees(self, jump: _Jump, times: _Times) -> bool:
        """Whether a scan lies on the clock that the jump led to."""
        on_the_old_clock = jump.interval < 0.0 < self._interval(_times_of(self._frames[-1]), times)
        return not on_the_old_clock and not _why_too_early(_times_of(jump.frame), times, True)

    def _confirm(self, jump: _Jump, times: _Times) -> Frame:
        frame, interval, counted, testimony = jump
        period, prepared = self._interval(_times_of(frame), times), None
        if not self._beat.is_known and period < _LONGEST_LOOK_BACK:
            # Only now are there two scans that show the period and the motion.
            self._beat.restart(period)
            counted, prepared = (1 + len(self._refused)) * self._beat.period, self._prepare(*times, frame.clock_lead_ns)
            testimony = Testimony.CONTRADICTS
            if abs(interval - counted) > _CLEARLY_APART * counted:
                testimony = self._testimony(motion_between(frame, prepared, period), frame, counted, interval)
        if testimony is Testimony.CONFIRMS:
            held = self._step(frame, interval, counted)
        elif interval < 0.0:
            raise TimeWentBack(frame.scan, times.scan)
        else:
            held = self._lost_scans(testimony, frame, interval, interval)
        return replace(self._follow(times, prepared), held=(held,))

    def _testimony(self, motion: UsualMotion | None, frame: Frame, counted: float, stamped: float) -> Testimony:
        """On the time `counted`, against the stamps. Where the scene cannot tell, the times of arrival may."""
        last = self._frames[-1]
        testimony = testify(motion, last, frame, counted, stamped, self._beat.period)
        undecided = testimony in (Testimony.CANNOT_TELL, Testimony.STANDING)
        # A looped bag arrives without a pause too.
        if undecided and stamped > -self._config.restart_jump and self._arrived_after(frame, counted):
            return Testimony.CONFIRMS if self._arrivals_agree >= _ARRIVALS_COMPARED else testimony
        return testimony

    def _usual_motion(self, frame: Frame) -> UsualMotion | None:
        if len(self._frames) == 1:
            return doppler_motion(frame)
        before, last = self._frames
        seconds = (last.end_ns - before.end_ns) * 1e-9
        return motion_between(before, last, seconds) if seconds < _LONGEST_LOOK_BACK else None

    def _lost_scans(self, testimony: Testimony, frame: Frame, interval: float, seconds: float) -> Frame:
        """Believe stamps that differ from the count of scans: some were lost, or the rate is another."""
        beat = self._beat
        if testimony is Testimony.CANNOT_TELL and beat.is_known and not self._arrived_after(frame, seconds):
            self._notices.once(
                WARNING,
                f"{seconds:.2f} s lie between two stamps, and the scene cannot tell lost scans from a step of the "
                "clock. The stamps are believed; if the clock stepped, the path is off by the travel in that time.",
                "lost scans",
            )
        if not beat.is_known or seconds < _SHORT * beat.period:
            beat.restart(interval)
        elif beat.periods_in(interval) > 1 + len(self._refused) and interval <= self._config.max_gap:
            beat.observe(beat.periods_in(interval), interval)
        return self._believe(frame, interval, seconds)

    def _step(self, frame: Frame, interval: float, counted: float) -> Frame:
        self._steps += 1
        if self._steps <= _LOGGED_STEPS:
            log.warning(
                f"the clock of the stamps stepped by {interval - counted:+.3f} s, and no scan was lost: "
                "the path carries on, and outputs follow the new clock"
            )
        self._beat.forget_phase()
        frame, self._last_step = self._believe(frame, interval, counted), interval
        return frame

    def _believe(self, frame: Frame, interval: float, seconds: float) -> Frame:
        """Take the frame to lie `seconds` after the last one."""
        frame = self._at(frame, interval, seconds)
        self._arrivals_agree = self._arrivals_agree + 1 if self._arrived_after(frame, seconds) else 0
        self._frames.append(frame)
        self._refused, self._last_step = [], 0.0
        return frame

    def _at(self, frame: Frame, interval: float, seconds: float) -> Frame:
        earlier_lead = self._frames[-1].clock_lead_ns
        lead = earlier_lead + 1000 * round((seconds - interval) * 1e6)
        adjoining = abs(seconds - interval) < 0.5 * self._beat.period
        if lead == earlier_lead == frame.clock_lead_ns == frame.start_lead_ns:
            return frame
        return replace(frame, clock_lead_ns=lead, start_lead_ns=earlier_lead if adjoining else lead)

    def _interval(self, earlier: _Times, later: _Times) -> float:
        """Seconds between two scans. A stamp may mark either end, and a view may hide one: the steadiest counts."""
        by_stamp = (later.scan.stamp_ns - earlier.scan.stamp_ns) * 1e-9
        readings = [by_stamp, by_stamp + later.last - earlier.last]
        # A spinning lidar's turns differ in length, but each starts where the last one ended.
        uneven = abs(later.last - later.first - (earlier.last - earlier.first)) > _LEAST_INTERVAL
        if uneven and abs(by_stamp + later.first - earlier.last) < _LEAST_INTERVAL and self._beat.is_known:
            readings.append(self._beat.period)
        return min(readings, key=lambda reading: abs(reading - self._beat.periods_in(reading) * self._beat.period))

    def _is_next(self, earlier: _Times, later: _Times) -> bool:
        return abs(self._interval(earlier, later) - self._beat.period) < _CLEARLY_APART * self._beat.period

    def _arrived_after(self, frame: Frame, seconds: float) -> bool:
        """Whether the frame arrived about that long after the last one."""
        before, now = self._frames[-1].scan.arrival_ns, frame.scan.arrival_ns
        if before is None or now is None:
            return False
        return abs((now - before) * 1e-9 - seconds) < _CLEARLY_APART * self._beat.period


def _times_of(frame: Frame) -> _Times:
    return _Times(frame.scan, frame.first, frame.last)


def _identity(scan: Scan) -> tuple[int, bytes]:
    return scan.stamp_ns, np.ascontiguousarray(scan.points[:16]).tobytes()


def _why_too_early(earlier: _Times, later: _Times, refuse_overlap: bool) -> str:
    by_stamp = (later.scan.stamp_ns - earlier.scan.stamp_ns) * 1e-9
    step, overlap = min(by_stamp, by_stamp + later.last - earlier.last), earlier.last - by_stamp - later.first
    if step < _LEAST_INTERVAL:
        relation = "repeats" if step > -_LEAST_INTERVAL else f"is {-step:.3f} s before"
        return f"the stamp {relation} that of the previous scan"
    if refuse_overlap and overlap > _LARGEST_OVERLAP * (later.last - later.first) > 0.0:
        return (
            f"the scan overlaps the previous one by {1e3 * overlap:.0f} ms: its stamp is early, or two lidars share "
            "the topic and the frame. Give each lidar a topic of its own"
        )
    return ""
