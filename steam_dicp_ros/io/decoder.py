"""The one decoder from clouds to scans, for live messages, bags and data sets."""

from collections.abc import Callable
from copy import copy
from functools import lru_cache
from logging import WARNING
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.golden_ratio import golden_indices
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.io.cloud import Cloud, Field
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.sensors.clock.point_times import PointTimes, TimeConvention

DOPPLER_NAMES = ("velocity", "range_rate", "radial_velocity", "doppler", "v", "radial_vel")
TIME_NAMES = (
    *("time_offset_ns", "time_stamp", "timestamp_nsecs", "t", "time", "timestamp", "offset_time", "timestamps"),
    *("nanosecs_since_frame", "timestamp_nanosecs"),
)
_VALID_DROP_REASON = 1  # Voyant's code for a return that was not dropped
_SAMPLE, _TOLERANCE = (
    500,
    1.1,
)  # points, which show the valid share; a factor on that, so that a few gaps change nothing
_ALL_POINTS = np.empty(0, np.int64)


def find_field(cloud: Cloud, known: tuple[str, ...], chosen: str = "", parameter: str = "") -> str | None:
    """The chosen field, which must exist, or else the first of the known names, in any case."""
    names = cloud.field_names
    if chosen and chosen not in names:
        raise ScanError(f"{parameter} is {chosen!r}, but the cloud's fields are {', '.join(names)}")
    return chosen or next((name for wanted in known for name in names if name.lower() == wanted), None)


def _evenly(count: int, most: int) -> Array:
    """The indices of up to `most` of `count` points. Empty for all of them."""
    if not 0 < most < count:
        return _ALL_POINTS
    stride = -(-count // most)
    return _one_in_each(stride, 1 << most.bit_length())[: count // stride]


@lru_cache(maxsize=16)
def _one_in_each(stride: int, count: int) -> Array:
    """At irregular steps: a fixed one could meet the same few beams every time."""
    runs = np.arange(count)
    return runs * stride + golden_indices(runs, stride)


def _column(cloud: Cloud, name: str, chosen: Array) -> Array:
    return cloud.column(name)[chosen] if len(chosen) else cloud.column(name)


def _valid(cloud: Cloud, chosen: Array, coordinates: Array) -> Array:
    valid = np.isfinite(coordinates).all(axis=0) & (coordinates != 0.0).any(axis=0)
    if "drop_reason" in cloud.field_names:
        valid &= _column(cloud, "drop_reason", chosen) == _VALID_DROP_REASON
    return valid


def _share(flags: Array) -> float:
    return np.count_nonzero(flags) / len(flags)


class _Layout(NamedTuple):
    """Where a stream keeps what. It is looked up once, since the clouds of a stream all have the same fields."""

    fields: tuple[Field, ...]
    point_step: int
    doppler: str | None
    time: str | None
    offsets: Array | None  # of x, y, z, Doppler and time in a point, if the first four are float32
    time_kind: str  # empty unless the time has four bytes too
    may_drop: bool  # whether points that look valid may be invalid


class Decoder:
    def __init__(self, config: Config, for_odometry: bool = False) -> None:
        """One `for_odometry` keeps to `max_points`. It is faster too, but loads Numba."""
        self._config, self._notices = config, Notices()
        self._layout: _Layout | None = None
        self._gather: Callable[[Array, Array, Array], tuple[Array, bool]] | None = None
        self._max_points = config.max_points if for_odometry else 0
        if for_odometry:
            from steam_dicp_ros.core.numerics.columns import gather_columns

            self._gather = gather_columns
        self._point_times = PointTimes(config.time_unit, config.time_origin)
        self._last_stamp_ns: int | None = None
        self._valid_share: float | None = None  # of the last cloud's points
        self._is_thinned = False
        self.kept: Array | None = None  # the indices of the last cloud's points that are in its scan; None if all are

    @property
    def time_convention(self) -> TimeConvention | None:
        return self._point_times.convention

    def decode(self, cloud: Cloud) -> Scan:
        """The cloud's valid points. Raises `ScanError` if it is malformed."""
        return self._decode(cloud, self._stamp(cloud))

    def whole(self, cloud: Cloud, scan: Scan) -> tuple[Scan, Array | None]:
        """The last cloud and its scan, without regard to `max_points`, and what is `kept` of that. Nothing changes."""
        if not self._is_thinned:
            return scan, self.kept
        twin = copy(self)
        twin._max_points, twin._point_times = 0, copy(self._point_times)
        return twin._decode(cloud, scan.stamp_ns), twin.kept

    def _decode(self, cloud: Cloud, stamp_ns: int) -> Scan:
        self.kept, self._is_thinned, layout = None, False, self._layout_of(cloud)
        if cloud.grid("x").size == 0:
            return Scan(stamp_ns, np.empty((0, 3)), arrival_ns=cloud.arrival_ns, sensor=cloud.sensor)
        chosen = self._chosen(cloud)
        with np.errstate(all="ignore"):
            coordinates, doppler, raw_times, plain = self._columns(cloud, layout, chosen)
            if self._config.point_scale != 1.0:
                coordinates *= np.float32(self._config.point_scale)
            doppler = self._doppler(cloud, doppler, plain) if self._config.use_doppler else None
            valid = None if plain and not layout.may_drop else _valid(cloud, chosen, coordinates)
            times = (
                self._times(cloud, layout.time, raw_times, stamp_ns, valid) if self._config.use_point_times else None
            )
            if times is not None and self._point_times.has_strays:
                valid = ~np.isnan(times) if valid is None else valid & ~np.isnan(times)
        self.kept, self._is_thinned = chosen if len(chosen) else None, len(chosen) > 0
        self._valid_share = 1.0 if valid is None else _share(valid)
        if valid is not None and self._valid_share < 1.0:
            self.kept = chosen[valid] if len(chosen) else np.flatnonzero(valid)
            coordinates = np.array([row[valid] for row in coordinates])
            times, doppler = (None if values is None else values[valid] for values in (times, doppler))
        return Scan(stamp_ns, coordinates.T, times, doppler, cloud.arrival_ns, cloud.sensor)

    def _chosen(self, cloud: Cloud) -> Array:
        """An organised cloud may be mostly empty, so more of it is taken if the last one was."""
        count = cloud.width * cloud.height
        if not 0 < self._max_points < count:
            return _ALL_POINTS
        if self._valid_share is None:
            sample = _evenly(count, _SAMPLE)
            self._valid_share = _share(_valid(cloud, sample, np.array([_column(cloud, xyz, sample) for xyz in "xyz"])))
        return _evenly(count, int(self._max_points / max(min(_TOLERANCE * self._valid_share, 1.0), 1e-3)))

    def _layout_of(self, cloud: Cloud) -> _Layout:
        config, layout = self._config, self._layout
        if layout is not None and (layout.fields, layout.point_step) == (cloud.fields, cloud.point_step):
            return layout
        if missing := [axis for axis in "xyz" if axis not in cloud.field_names]:
            raise ScanError(f"the cloud has no field {missing[0]!r}; its fields are {', '.join(cloud.field_names)}")
        doppler = (
            find_field(cloud, DOPPLER_NAMES, config.doppler_field, "doppler_field") if config.use_doppler else None
        )
        time = find_field(cloud, TIME_NAMES, config.time_field, "time_field") if config.use_point_times else None
        time_kind = cloud.kind_of(time) if time and cloud.kind_of(time).endswith("4") else ""
        names = ["x", "y", "z", doppler or "x", time if time and time_kind else "x"]
        offsets = cloud.offsets_of(names) if all(cloud.kind_of(name) == "f4" for name in names[:4]) else None
        may_drop = "drop_reason" in cloud.field_names or not config.point_scale == config.doppler_scale == 1.0
        self._layout = _Layout(cloud.fields, cloud.point_step, doppler, time, offsets, time_kind, may_drop)
        return self._layout

    def _columns(self, cloud: Cloud, layout: _Layout, chosen: Array) -> tuple[Array, Array | None, Array | None, bool]:
        """The coordinates (3, N), the Doppler, the raw times, and whether the first two are known to be valid."""
        doppler, time = layout.doppler, layout.time
        if self._gather is None or layout.offsets is None or (table := cloud.table()) is None:
            return (
                np.array([_column(cloud, axis, chosen) for axis in "xyz"], np.float32),
                _column(cloud, doppler, chosen).astype(np.float32) if doppler else None,
                _column(cloud, time, chosen) if time else None,
                False,
            )
        rows, plain = self._gather(table, layout.offsets, chosen)
        floats = rows.view(np.float32)
        times = rows[4].view(layout.time_kind) if layout.time_kind else _column(cloud, time, chosen) if time else None
        return floats[:3], floats[3] if doppler else None, times, plain

    def _stamp(self, cloud: Cloud) -> int:
        """One stamp of zero may be a time. From the second in a row, the driver has set none."""
        unset, self._last_stamp_ns = cloud.stamp_ns == 0 == self._last_stamp_ns, cloud.stamp_ns
        if not unset or cloud.arrival_ns is None:
            return cloud.stamp_ns
        self._notices.once(
            WARNING,
            "the header stamps are zero, so the time of recording or of arrival serves. Have the driver set them.",
        )
        return cloud.arrival_ns

    def _doppler(self, cloud: Cloud, doppler: Array | None, is_finite: bool) -> Array | None:
        if doppler is not None and (is_finite or np.isfinite(doppler).any()):
            factor = self._config.doppler_sign * self._config.doppler_scale
            return doppler if factor == 1.0 else doppler * np.float32(factor)
        self._notices.once(
            WARNING,
            f"no Doppler in the fields {', '.join(cloud.field_names)}: running as STEAM-ICP, on geometry alone. "
            "Name the field in doppler_field, or set use_doppler to false.",
            "no Doppler",
        )
        return None

    def _times(
        self, cloud: Cloud, name: str | None, raw: Array | None, stamp_ns: int, valid: Array | None
    ) -> Array | None:
        valid, offsets = None if valid is None or valid.all() else valid, None
        if valid is not None and not valid.any():
            return None
        if name is not None and raw is not None:
            offsets = self._point_times.offsets(raw if valid is None else raw[valid], stamp_ns, name)
        if offsets is None:
            cause = "no per-point time" if name is None else f"all times in {name!r} are equal"
            self._notices.once(
                WARNING,
                f"{cause} (fields: {', '.join(cloud.field_names)}): scans are taken as instantaneous. "
                "If another field holds the time, name it in time_field.",
                "no time",
            )
            return None
        if valid is None:
            return offsets
        times = np.zeros(len(valid), np.float32)
        times[valid] = offsets
        return times
