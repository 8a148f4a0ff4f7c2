"""The lidar's period, from stamps that may scatter about it."""

import math
from collections import deque
from itertools import islice
from statistics import median

import numpy as np

_USUAL_RATES = (10.0, 20.0, 5.0)  # Hz, the likeliest first
_FITTED_INTERVALS, _RECENT_INTERVALS = 300, 20  # that give the period, and that show jitter
_ON_BEAT = 0.015  # periods: a spinning lidar's true stamps wander by about a packet
_JITTERY_SHARE = 0.3  # of the recent intervals are off the beat
_WIDEST_JITTER = 0.3  # periods, RMS: beyond it there is no beat to find
_NEW_RATE_INTERVALS, _NEW_RATE_AGREEMENT = 4, 0.005  # so many in a row, this nearly equal, set a new period
_ROUND_RATE_SIGMAS, _FEW_STAMPS_SIGMAS = 3.0, 30.0  # like Student's t: a few stamps may lie on a line by chance


def period_for(span: float) -> float:
    """The likeliest period of a lidar whose scan lasts this long. Most scan for nearly all of it."""
    rate = 1.0 / (0.98 * span) if span > 0.02 else _USUAL_RATES[0]
    return 1.0 / next((usual for usual in _USUAL_RATES if usual <= rate < 1.2 * usual), max(math.floor(rate), 1))


class Beat:
    """Times are in seconds."""

    def __init__(self, guess: float) -> None:
        self.period = guess
        self.jitter = 0.0  # RMS of the stamps about the beat; 0 while they keep it, or keep none
        self._lateness = 0.0  # of the last stamp
        self._intervals: deque[tuple[int, float]] = deque(maxlen=_FITTED_INTERVALS)  # periods, and seconds
        self._irregular = False

    @property
    def is_known(self) -> bool:
        return bool(self._intervals)

    def periods_in(self, interval: float) -> int:
        return max(round((interval + self._lateness) / self.period), 1)

    def is_irregular(self) -> bool:
        """Whether the stamps keep no beat, as those of key frames do. Then they are all there is to go by."""
        return self._irregular

    def restart(self, interval: float, expected: float = 0.0) -> None:
        """One interval cannot tell a late stamp from an unusual rate, so a period that is likely anyway comes first."""
        self._intervals.clear()
        self._intervals.append((1, interval))
        self.jitter, self._irregular = 0.0, False
        usual = (1.0 / rate for rate in _USUAL_RATES if abs(interval * rate - 1.0) < 0.3)
        self.period = expected or next(usual, interval)
        self._lateness = 0.5 * (interval - self.period)

    def forget_phase(self) -> None:
        self._lateness = 0.0

    def observe(self, periods: int, interval: float) -> None:
        self._intervals.append((periods, interval))
        recent = list(islice(reversed(self._intervals), _RECENT_INTERVALS))  # the newest first
        last = [seconds for _, seconds in recent[:_NEW_RATE_INTERVALS]]
        repeated = len(last) == _NEW_RATE_INTERVALS and max(last) - min(last) < _NEW_RATE_AGREEMENT * interval
        if repeated and abs(interval - self.period) > 2.0 * _ON_BEAT * self.period:
            self.restart(interval)
            self.observe(1, interval)
            return
        usual = median([seconds / count for count, seconds in recent])
        off_beat = sum([abs(seconds - count * usual) > _ON_BEAT * usual for count, seconds in recent])
        if off_beat >= max(2, _JITTERY_SHARE * len(recent)) or (
            self.jitter and (off_beat or len(recent) < _RECENT_INTERVALS)
        ):
            self._fit()
        else:
            self.period, self.jitter, self._lateness, self._irregular = usual, 0.0, 0.0, False

    def _fit(self) -> None:
        """A line through the stamps. Its slope is rounded to a whole rate for as long as they allow that."""
        beats, stamps = np.cumsum(np.array([(0, 0.0), *self._intervals]), axis=0).T
        beats, stamps = beats - beats.mean(), stamps - stamps.mean()
        slope = float(beats @ stamps / (beats @ beats))
        freedom = max(len(stamps) - 2, 1)
        noise = math.sqrt(float(np.sum((stamps - beats * slope) ** 2)) / freedom)
        tolerance = (_ROUND_RATE_SIGMAS + _FEW_STAMPS_SIGMAS / freedom**1.5) * noise / math.sqrt(beats @ beats)
        periods = (1.0 / rate for rate in (*_USUAL_RATES, max(round(1.0 / slope), 1)))
        self.period = next((one for one in periods if abs(one - slope) < min(tolerance, 0.25 * slope)), slope)
        residuals = stamps - beats * self.period
        scatter = math.sqrt(float(np.mean(residuals**2)))
        self._irregular = scatter > _WIDEST_JITTER * self.period
        self.jitter = 0.0 if self._irregular else scatter
        self._lateness = 0.0 if self._irregular else float(residuals[-1] - np.median(residuals[-9:]))
