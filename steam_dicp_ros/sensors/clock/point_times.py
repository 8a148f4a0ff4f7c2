"""Per-point times of any unit and origin, as seconds after the stamp. One convention holds for a whole stream."""

import math
from collections import deque
from logging import INFO, WARNING
from statistics import median
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.scan import LONGEST_SCAN

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_FARTHEST_FROM_STAMP = 1.0  # s; times further off are on another clock
_USUAL_SCAN_END = 0.11  # s after the stamp, at 10 Hz
_SURELY_SECONDS = 0.5  # s; a longer span may as well be a fraction of the scan
_OVERLONG = 1.8  # periods: no scan lasts that long, even between stamps that jitter
_SCANS_TO_CHANGE_UNIT = 3  # in a row, so that one odd scan cannot
_ORIGINS = {
    "stamp": "counted from the header stamp",
    "absolute": "absolute",
    "foreign": "on another clock than the header, such as time since power-on; each scan is moved to its header stamp",
}

_SAMPLE_SIZE = 500  # points; enough to see a share of a few per cent
_LEAST_UNSET_SHARE = 0.01  # of the points; fewer zeros may be true times
_UNSET_EXCESS = 4.0  # times as many zeros as there are of any one time, which a column or a packet may share
_WRAP_GAP = 2.0  # times the span on both sides of it together
_STRAY_SHARE = 0.05  # of the points; no more beyond a gap are strays, not a wrap
# Where counters wrap: at a power of two or ten, or at a minute, an hour or a day in any unit.
_WRAP_POINTS = np.sort(
    np.concatenate([2.0 ** np.arange(16, 65), np.outer([1.0, 60.0, 3600.0, 86400.0], 10.0 ** np.arange(10)).ravel()])
)


class TimeConvention(NamedTuple):
    unit: str
    origin: str  # stamp; absolute; or foreign, a clock other than the header's
    stretched: bool = False  # the times give the order within the scan, not seconds

    def __str__(self) -> str:
        if self.stretched:
            return (
                "but they span more than the time between scans, as times scaled to 0..1 do. They are stretched over "
                "the scan period; if the cloud is undistorted already, set use_point_times to false"
            )
        return f"in {self.unit}, {_ORIGINS[self.origin]}"


class _Span(NamedTuple):
    """Of a scan's times without strays."""

    low: float
    middle: float
    high: float

    @classmethod
    def of(cls, sample: Array) -> "_Span":
        margin = len(sample) // 20
        return cls(sample.item(margin), sample.item(len(sample) // 2), sample.item(-1 - margin))

    @property
    def width(self) -> float:
        return self.high - self.low

    def is_nearer_to(self, stamp: float) -> bool:
        """Than to zero. A stamp marks a scan's start, middle or end. The margin settles ties just after time zero."""
        return min(abs(mark - stamp) for mark in self) + 0.02 < min(abs(mark) for mark in self)

    def scaled(self, factor: float) -> "_Span":
        return _Span(self.low * factor, self.middle * factor, self.high * factor)


class PointTimes:
    def __init__(self, unit: str = "auto", origin: str = "auto") -> None:
        self.convention: TimeConvention | None = None
        self._given_unit, self._given_origin, self._notices = unit, origin, Notices()
        self._intervals: deque[float] = deque(maxlen=15)  # s, between header stamps
        self._last_stamp_ns: int | None = None
        self._last_span: _Span | None = None  # s
        self._usual_start = 0.0  # s after the stamp
        self._scans_in_other_unit = 0
        self._announced: tuple[str, TimeConvention] | None = None
        self.has_strays = False  # whether the last offsets may hold a NaN

    def offsets(self, raw: Array, stamp_ns: int, field: str) -> Array | None:
        """Float32 seconds after the stamp, NaN for strays. None if the times are all equal."""
        interval = self._interval_before(stamp_ns)
        counter = self.convention is not None and self.convention.origin == "foreign"
        raw, sample, repair = repaired(raw, sorted_sample(raw), counter)
        if len(sample) == 0 or (raw_span := _Span.of(sample)).width == 0.0:
            return None
        if repair:
            self._notices.once(WARNING, f"point times in the field {field!r} {repair}")
        unit = self._unit(raw_span)
        span = raw_span.scaled(SECONDS[unit])
        convention = TimeConvention(unit, self._origin(span, stamp_ns, interval), self._is_stretched(span))
        self.convention, self._last_span = convention, span
        if self._announced != (field, convention):
            level = WARNING if convention.origin == "foreign" or convention.stretched else INFO
            self._notices.once(level, f"point times are in the field {field!r}, {convention}")
            self._announced = field, convention
        return self._placed(raw, raw_span, stamp_ns, convention)

    def _interval_before(self, stamp_ns: int) -> float:
        interval = 0.0 if self._last_stamp_ns is None else (stamp_ns - self._last_stamp_ns) * 1e-9
        self._last_stamp_ns = stamp_ns
        if 0.0 < interval < 2.0 * LONGEST_SCAN:
            self._intervals.append(interval)
        return interval

    def _unit(self, span: _Span) -> str:
        """The coarsest unit in which the times fit in a scan."""
        fitting = [name for name, seconds in SECONDS.items() if span.width * seconds <= LONGEST_SCAN]
        unit = self._given_unit
        if unit == "auto" and fitting:
            unit = fitting[0] if self.convention is None else self.convention.unit
            self._scans_in_other_unit = 0 if unit == fitting[0] else self._scans_in_other_unit + 1
            if self._scans_in_other_unit >= _SCANS_TO_CHANGE_UNIT:
                unit, self.convention, self._last_span = fitting[0], None, None
        if unit not in fitting:
            raise ScanError(
                f"the point times spread over {span.width:g}, which is longer than a scan in "
                f"{'any unit' if unit == 'auto' else unit}; check time_field and time_unit"
            )
        return unit

    def _origin(self, span: _Span, stamp_ns: int, interval: float) -> str:
        stamp = stamp_ns * 1e-9
        if self.convention is None:
            near_stamp = span.is_nearer_to(stamp)
            origin = self._given_origin if self._given_origin != "auto" else "absolute" if near_stamp else "stamp"
            starts_late = span.high > _USUAL_SCAN_END and span.low > 0.25 * span.width
            counts_on = origin == "stamp" and self._given_origin == "auto" and starts_late
            return "foreign" if counts_on or not _is_near(span, stamp, origin) else origin
        if self.convention.origin == "stamp" and self._given_origin == "auto" and self._last_span is not None:
            # A clock that starts at zero looks like an offset in its first scan. Then it runs on with the stamps.
            last = self._last_span
            advance = min(span.low - last.low, span.middle - last.middle, span.high - last.high)
            if interval > 0.0 and advance > max(0.7 * interval, 0.5 * span.width) and span.low > 0.0:
                return "absolute" if span.is_nearer_to(stamp) else "foreign"
        return self.convention.origin

    def _is_stretched(self, span: _Span) -> bool:
        if span.width <= _SURELY_SECONDS:
            return False
        if not self._intervals:
            raise ScanError(f"the point times span {span.width:.1f} s; the next stamp will tell if that is real time")
        return span.width > _OVERLONG * median(self._intervals)

    def _placed(self, raw: Array, span: _Span, stamp_ns: int, convention: TimeConvention) -> Array:
        """Rounded to microseconds, so that one recording gives one result in whichever unit it is stored."""
        scale = SECONDS[convention.unit]
        on_header_clock = _is_near(span.scaled(scale), stamp_ns * 1e-9, convention.origin)
        if on_header_clock and convention.origin == "stamp":
            seen, centre = raw, span.middle * scale * 1e6
        else:
            centred, centre = raw.astype(float) - span.middle, 0.0
            if on_header_clock:  # whole seconds first: float64 cannot hold an epoch in nanoseconds
                centre = (span.middle - stamp_ns // 10**9 * round(1.0 / scale)) * scale * 1e6 - stamp_ns % 10**9 * 1e-3
            seen = centred + centre / (scale * 1e6)
        microseconds = np.multiply(seen, scale * 1e6, dtype=np.float32)
        reach, start = 1.5 * span.width * scale * 1e6 + 1e4, float(microseconds.min())
        self.has_strays = not (centre - reach <= start and microseconds.max() <= centre + reach)
        if self.has_strays:
            microseconds[~(np.abs(microseconds - centre) <= reach)] = np.nan
            start = float(np.nanmin(microseconds))
        if convention.stretched:
            microseconds -= np.float32(start)
            microseconds *= np.float32(1e6 * median(self._intervals) / np.nanmax(microseconds))
        elif on_header_clock:
            self._usual_start = 1e-6 * start
        else:
            microseconds += np.float32(1e6 * self._usual_start - start)
        np.rint(microseconds, out=microseconds)
        microseconds *= np.float32(1e-6)
        return microseconds


def _is_near(span: _Span, stamp: float, origin: str) -> bool:
    """Whether times of this origin lie near the stamp, as they must."""
    return origin != "foreign" and abs(span.middle - (stamp if origin == "absolute" else 0.0)) <= _FARTHEST_FROM_STAMP


def sorted_sample(raw: Array) -> Array:
    """At an odd stride, so that it meets every beam."""
    sample = raw[:: 1 + 2 * (len(raw) // (2 * _SAMPLE_SIZE))].astype(float)
    sample.sort()
    return sample if len(sample) and math.isfinite(sample.item(-1) - sample.item(0)) else sample[np.isfinite(sample)]


def repaired(raw: Array, sample: Array, is_counter: bool) -> tuple[Array, Array, str]:
    """The times, NaN where unset; their sorted sample; and what was wrong, if anything."""
    repairs = []
    if _has_unset_times(sample):
        raw, sample = np.where(raw == 0, np.nan, raw.astype(float)), sample[sample != 0.0]
        repairs.append("are partly zero: those points are dropped")
    if wrap := _wrap(sample, is_counter):
        raw = np.where(raw < 0.5 * sample[-1], raw.astype(float) + wrap, raw)
        sample = sorted_sample(raw)
        repairs.append(f"wrap around at {wrap:g}: they are unwrapped")
    return raw, sample, ", and ".join(repairs)


def _has_unset_times(sample: Array) -> bool:
    if len(sample) < 3 or sample.item(2) > 0.0 or sample.item(-3) < 0.0:
        return False  # there is no room for three zeros
    zeros = sample.searchsorted(0.0, "right") - sample.searchsorted(0.0)
    if zeros <= max(_LEAST_UNSET_SHARE * len(sample), 2) or zeros == len(sample):
        return False
    counts = np.unique(sample[sample != 0.0], return_counts=True)[1]
    far_from_zero = sample[zeros] > sample[-1] - sample[zeros]
    return bool(len(counts) > 1 and (far_from_zero or zeros > _UNSET_EXCESS * counts.max()))


def _wrap(sample: Array, is_counter: bool) -> float:
    """The value at which the times start again from zero, or 0."""
    if len(sample) < 3 or sample[0] < 0.0:
        return 0.0
    low, middle, high = sample.item(0), sample.item(len(sample) // 2), sample.item(-1)
    if high - middle <= _WRAP_GAP * (middle - low) and middle - low <= _WRAP_GAP * (high - middle):
        return 0.0  # neither half has room for such a gap
    gaps = sample[1:] - sample[:-1]
    split = int(gaps.argmax())
    after, before = sample[split], sample[-1] - sample[split + 1]
    # Unless the clock is known to run on, a few late times are strays.
    few = min(split + 1, len(gaps) - split) < _STRAY_SHARE * len(sample)
    if gaps[split] <= _WRAP_GAP * (after + before) or after + before == 0.0 or (few and not is_counter):
        return 0.0
    wrap = float(_WRAP_POINTS[min(np.searchsorted(_WRAP_POINTS, sample[-1]), len(_WRAP_POINTS) - 1)])
    if wrap - sample[-1] < after + before:
        return wrap
    return 0.0 if few else float(sample[-1])
