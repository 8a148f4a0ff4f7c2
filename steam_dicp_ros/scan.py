"""One sweep of the lidar."""

from dataclasses import dataclass
from numbers import Integral

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import ScanError

MAX_POINTS = 5_000_000
LONGEST_SCAN = 1.2  # s
_USUAL_HALF_SCAN = 0.3  # s; times further from the middle are strays, unless most are
_FLOAT32 = np.dtype(np.float32)


@dataclass(frozen=True, eq=False)
class Scan:
    """Points in the sensor's frame, as measured. One whose position or time is not finite is ignored."""

    stamp_ns: int
    points: Array  # (N, 3), m
    time_offsets: Array | None = None  # (N,), s after the stamp
    doppler: Array | None = None  # (N,), m/s, positive when receding; NaN for a point that has none
    arrival_ns: int | None = None  # when it was received or recorded, on any clock; it tells clock steps from gaps
    sensor: str = ""  # which of the configuration's `lidars` it is from

    def __post_init__(self) -> None:
        if not isinstance(self.stamp_ns, Integral):
            raise ScanError(f"stamp_ns must be an integer number of nanoseconds, not {self.stamp_ns!r}")
        object.__setattr__(self, "stamp_ns", int(self.stamp_ns))
        for name in ("points", "time_offsets", "doppler"):
            values = getattr(self, name)
            if (name == "points" or values is not None) and not _is_stored_as_is(values):
                try:
                    with np.errstate(over="ignore", invalid="ignore"):
                        object.__setattr__(self, name, np.require(values, np.float32, "FAWE"))
                except (TypeError, ValueError) as error:
                    raise ScanError(f"{name} must be an array of numbers: {error}") from None
        if self.points.ndim != 2 or self.points.shape[1] != 3:
            raise ScanError(f"points must have the shape (N, 3), not {self.points.shape}")
        check_point_count(len(self.points))
        for name, values in (("time_offsets", self.time_offsets), ("doppler", self.doppler)):
            if values is not None and values.shape != (len(self.points),):
                raise ScanError(f"{name} must have the shape ({len(self.points)},), not {values.shape}")

    @property
    def coordinates(self) -> Array:
        """The points as contiguous rows of x, y and z, which is how they are stored so that kernels vectorise."""
        return self.points.T

    def time_span(self) -> tuple[float, float]:
        """The first and the last time offset, leaving out strays. (0, 0) without times."""
        times = self.time_offsets
        if times is None or len(times) == 0:
            return 0.0, 0.0
        first, last = float(times.min()), float(times.max())
        if last - first <= _USUAL_HALF_SCAN:
            return first, last
        times = times[np.isfinite(times)]
        if len(times) == 0:
            return 0.0, 0.0
        low, middle, high = np.quantile(times, (0.1, 0.5, 0.9))
        reach = min(max(high - low, _USUAL_HALF_SCAN), LONGEST_SCAN)
        times = times[np.abs(times.astype(float) - middle) <= reach]
        if len(times) == 0:
            return 0.0, 0.0
        return float(times.min()), float(times.max())


def _is_stored_as_is(values: object) -> bool:
    return (
        type(values) is np.ndarray and values.dtype == _FLOAT32 and values.flags.f_contiguous and values.flags.behaved
    )


def seconds_between(start_ns: int, end_ns: int) -> float:
    """To the microsecond, so that stamps which once passed through a float give the very same estimates."""
    return (end_ns - start_ns + 500) // 1000 * 1000 * 1e-9


def check_point_count(count: int) -> None:
    if count > MAX_POINTS:
        raise ScanError(f"the scan has {count:,} points; the limit is {MAX_POINTS:,}")
