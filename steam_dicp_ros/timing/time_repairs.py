"""Point times that a driver left at zero, or whose counter wrapped within the scan. They may be in any unit."""

import math

import numpy as np

from steam_dicp_ros.runtime.arrays import Array

_SAMPLE_SIZE = 500  # points; enough to see a share of a few per cent
_LEAST_UNSET_SHARE = 0.01  # of the points; fewer zeros may be true times
_UNSET_EXCESS = 4.0  # times as many zeros as there are of any one time, which a column or a packet may share
_WRAP_GAP = 2.0  # times the span on both sides of it together
_STRAY_SHARE = 0.05  # of the points; no more beyond a gap are strays, not a wrap
# Where counters wrap: at a power of two or ten, or at a minute, an hour or a day in any unit.
_WRAP_POINTS = np.sort(
    np.concatenate([2.0 ** np.arange(16, 65), np.outer([1.0, 60.0, 3600.0, 86400.0], 10.0 ** np.arange(10)).ravel()])
)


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
