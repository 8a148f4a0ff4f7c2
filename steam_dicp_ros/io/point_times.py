"""Per-point times of any unit and origin, as seconds after the stamp."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.errors import ScanError

SECONDS = {"s": 1.0, "ms": 1e-3, "us": 1e-6, "ns": 1e-9}
_LONGEST_SCAN = 0.5  # s
_FARTHEST_FROM_STAMP = 1.0  # s


class TimeConvention(NamedTuple):
    unit: str
    origin: str  # stamp; absolute; or foreign, a clock other than the header's

    def __str__(self) -> str:
        meaning = {
            "stamp": "counted from the header stamp",
            "absolute": "absolute",
            "foreign": "on another clock than the header; the scan is taken to start at the header stamp",
        }
        return f"in {self.unit}, {meaning[self.origin]}"


def to_offsets(
    raw: Array, stamp_ns: int, unit: str = "auto", origin: str = "auto", earlier: TimeConvention | None = None
) -> tuple[Array, TimeConvention] | None:
    """Float32 seconds after the stamp, NaN for strays, and the convention found. None if the times are all equal.

    Offsets are rounded to microseconds, so that one recording gives one result in whichever unit it is stored.
    """
    sample = np.sort(raw[:: 1 + 2 * (len(raw) // 1000)].astype(float))
    sample = sample[np.isfinite(sample)]
    if len(sample) == 0:
        return None
    low, middle, high = (
        float(sample[index]) for index in (len(sample) // 20, len(sample) // 2, -1 - len(sample) // 20)
    )
    if low == high:
        return None

    candidates = [unit] if unit != "auto" else ([earlier.unit] if earlier else []) + list(SECONDS)
    fitting = [name for name in candidates if (high - low) * SECONDS[name] <= _LONGEST_SCAN]
    if not fitting:
        raise ScanError(
            f"the point times spread over {high - low:g}, which is longer than a scan in "
            f"{'any unit' if unit == 'auto' else unit}; check time_field and time_unit"
        )
    scale, stamp = SECONDS[fitting[0]], stamp_ns * 1e-9
    if origin == "auto":
        # A stamp marks a scan's start, middle or end. The margin settles ties, which occur just after time zero.
        marks = [value * scale for value in (low, middle, high)]
        nearer = min(abs(mark - stamp) for mark in marks) + 0.02 < min(abs(mark) for mark in marks)
        origin = "absolute" if nearer else "stamp"
    if abs(middle * scale - (stamp if origin == "absolute" else 0.0)) > _FARTHEST_FROM_STAMP:
        origin = "foreign"

    if origin == "stamp":
        microseconds = raw.astype(np.float32)
        centre = middle * scale * 1e6
    else:
        centred = raw.astype(float) - middle
        if origin == "absolute":  # whole seconds first: float64 cannot hold an epoch in nanoseconds
            centre = (middle - stamp_ns // 10**9 * round(1.0 / scale)) * scale * 1e6 - stamp_ns % 10**9 * 1e-3
        else:
            centre = -float(centred[np.abs(centred) * scale <= _LONGEST_SCAN].min()) * scale * 1e6
        microseconds = (centred + centre / (scale * 1e6)).astype(np.float32)
    microseconds *= np.float32(scale * 1e6)
    np.rint(microseconds, out=microseconds)
    reach = 1.5 * (high - low) * scale * 1e6 + 1e4
    if not (centre - reach <= microseconds.min() and microseconds.max() <= centre + reach):
        microseconds[~(np.abs(microseconds - centre) <= reach)] = np.nan
    microseconds *= np.float32(1e-6)
    return microseconds, TimeConvention(fitting[0], origin)
