"""A sensor's period and phase, from stamps that may jitter about them.

The model is stamp = phase + count x period + jitter: a line, which is fitted to the recent stamps. The stamps jitter if
they stay closer to that line than to each other. True but irregular stamps wander off any line, and are believed.
"""

import math
from collections import deque
from statistics import median_low

import numpy as np
from scipy.special import stdtrit

from steam_dicp_ros.core.runtime.arrays import Array

USUAL_RATES = (10.0, 20.0, 5.0)  # Hz, the likeliest first
_LINE_STAMPS, _RECENT_STAMPS = 300, 40  # that the line is fitted to, and that show whether they jitter now
_LARGEST_JITTER, _LARGEST_JITTER_SHARE = 0.04, 0.4  # s, and periods: no transport scatters a stamp by more
_LEAST_JITTER_SHARE = 0.015  # periods: a spinning lidar's true stamps wander by about a packet
# Stamps scatter about their mean by 0.7 of their intervals' scatter if they jitter, and by twice it if they wander.
_WANDERING = 1.3
_ROUND_RATE_CONFIDENCE = 0.995
_SLEW = 0.002  # s/s, at which the time is drawn to the phase: faster, it would read as a wrong speed


class PeriodFilter:
    """Times are in seconds."""

    def __init__(self, period: float, is_sure: bool = False) -> None:
        """`period` is a guess. If it `is_sure`, a first interval that is no whole rate is put down to jitter."""
        self.period, self._is_sure = period, is_sure
        self._likely_periods = [period] * is_sure + [1.0 / rate for rate in USUAL_RATES]
        self._line: deque[tuple[int, float]] = deque(maxlen=_LINE_STAMPS)  # each interval, in periods and in seconds
        self._intervals: deque[float] = deque(maxlen=5)
        self._counts = deque([1] * 10, maxlen=10)  # `periods_in` the last intervals
        self._lateness = 0.0  # of the last stamp, after the phase
        self._correction = 0.0  # the last time given out, minus its stamp
        self._exact_stamps = _RECENT_STAMPS  # in a row

    @property
    def is_measured(self) -> bool:
        return bool(self._intervals)

    @property
    def is_steady(self) -> bool:
        """Whether most recent stamps were one period apart, and nearly all a whole number of periods."""
        return self._counts.count(0) <= 1 and 2 * self._counts.count(1) > len(self._counts)

    @property
    def tolerance(self) -> float:
        """By how much jitter may move a stamp."""
        return min(_LARGEST_JITTER, _LARGEST_JITTER_SHARE * self.period)

    def periods_in(self, interval: float) -> int:
        """From the last stamp to one that is `interval` later. 0 if that is no whole number."""
        count = round((interval + self._lateness) / self.period)
        return count if count > 0 and abs(self.miss(interval, count)) < self.tolerance else 0

    def is_off_beat(self, interval: float) -> bool:
        """Whether the stamp `interval` after the last lies between the beats of stamps that do not jitter."""
        miss = self.miss(interval, round(interval / self.period))
        return self._exact_stamps >= _RECENT_STAMPS and abs(miss) > _LEAST_JITTER_SHARE * self.period

    def miss(self, interval: float, periods: int) -> float:
        """How late the stamp is that comes `interval` after the last, if so many periods have passed."""
        return interval + self._lateness - periods * self.period

    def advance(self, interval: float) -> float:
        """Take the next stamp. Returns the time that has really passed since the last one."""
        count = self.periods_in(interval)
        self._counts.append(count)
        self._intervals.append(interval)
        if count != 1 and abs((usual := median_low(self._intervals)) - self.period) > self.tolerance:
            self.period, count = usual, 0  # the rate has changed
        jitters = False
        if count:
            jitters = self._fit(count, interval) and self.is_steady
        else:
            self._line.clear()
        if not jitters:
            self._lateness = 0.0
        elapsed = count * self.period if jitters else interval
        elapsed += _within(interval - self._lateness - self._correction - elapsed, _SLEW * elapsed)
        before, self._correction = self._correction, _within(self._correction + elapsed - interval, self.tolerance)
        return interval + self._correction - before

    def _fit(self, count: int, interval: float) -> bool:
        """Update the period and the phase. Returns whether the stamps jitter."""
        self._line.append((count, interval))
        is_exact = abs(interval - count * self.period) < _LEAST_JITTER_SHARE * self.period
        self._exact_stamps = self._exact_stamps + 1 if is_exact else 0
        if self._exact_stamps >= _RECENT_STAMPS:  # the usual case needs no fit
            self.period += (interval / count - self.period) / min(len(self._line), _RECENT_STAMPS)
            return False
        if len(self._line) == 1:
            is_first = len(self._intervals) == 1
            jitters = is_first and self._is_sure and abs(interval * round(1.0 / interval) - 1.0) > _LEAST_JITTER_SHARE
            self._lateness = 0.5 * (interval - count * self.period)
            self.period = interval / count if is_first and not jitters else self.period
            return jitters
        counts, stamps = np.cumsum(np.array([(0, 0.0), *self._line]), axis=0).T
        counts, stamps = counts - counts.mean(), stamps - stamps.mean()
        slope = float(counts @ stamps / (counts @ counts))
        residuals = stamps - slope * counts
        self.period = _rounded(slope, residuals, counts, self._likely_periods)
        recent = (stamps - self.period * counts)[-_RECENT_STAMPS:]
        self._lateness = float(residuals[-1] if len(residuals) > _RECENT_STAMPS else recent[-1])
        interval_scatter = math.sqrt(float(np.mean(np.diff(recent) ** 2)))
        return interval_scatter > _LEAST_JITTER_SHARE * self.period and recent.std() < _WANDERING * interval_scatter


def period_for(duration: float) -> float:
    """The likeliest period of a lidar whose scan lasts this long. Most scan for nearly all of it."""
    rate = 1.0 / (0.98 * duration) if duration > 0.02 else USUAL_RATES[0]
    return 1.0 / next((usual for usual in USUAL_RATES if usual <= rate < 1.2 * usual), max(math.floor(rate), 1))


def _within(value: float, limit: float) -> float:
    return min(max(value, -limit), limit)


def _rounded(slope: float, residuals: Array, counts: Array, likely: list[float]) -> float:
    """The period of a whole rate, for as long as Student's t-test cannot tell the line's slope from it."""
    freedom = len(counts) - 2
    deviation = math.sqrt(float(residuals @ residuals) / freedom / float(counts @ counts))
    tolerance = min(float(stdtrit(freedom, _ROUND_RATE_CONFIDENCE)) * deviation, 0.25 * slope, _LARGEST_JITTER / 2)
    periods = (*likely, 1.0 / max(round(1.0 / slope), 1))
    return next((period for period in periods if abs(period - slope) < tolerance), slope)
