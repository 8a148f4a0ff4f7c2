"""The one decoder from clouds to scans, for live messages, bags and data sets."""

from logging import WARNING

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.notices import Notices
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.timing.point_times import PointTimes, TimeConvention

DOPPLER_NAMES = ("velocity", "range_rate", "radial_velocity", "doppler", "v", "radial_vel")
TIME_NAMES = (
    *("time_offset_ns", "time_stamp", "timestamp_nsecs", "t", "time", "timestamp", "offset_time", "timestamps"),
    *("nanosecs_since_frame", "timestamp_nanosecs"),
)
_VALID_DROP_REASON = 1  # Voyant's code for a return that was not dropped


def find_field(cloud: Cloud, known: tuple[str, ...], chosen: str = "", parameter: str = "") -> str | None:
    """The chosen field, which must exist, or else the first of the known names, in any case."""
    names = cloud.field_names
    if chosen and chosen not in names:
        raise ScanError(f"{parameter} is {chosen!r}, but the cloud's fields are {', '.join(names)}")
    return chosen or next((name for wanted in known for name in names if name.lower() == wanted), None)


def _valid(cloud: Cloud, coordinates: Array, doppler: Array | None) -> Array:
    valid = np.isfinite(coordinates).all(axis=0) & (coordinates != 0.0).any(axis=0)
    if "drop_reason" in cloud.field_names:
        valid &= cloud.column("drop_reason") == _VALID_DROP_REASON
    return valid if doppler is None else valid & np.isfinite(doppler)


class Decoder:
    def __init__(self, config: Config, compiled: bool = False) -> None:
        """A `compiled` one gives the same scans faster, but loads Numba."""
        self._config, self._compiled, self._notices = config, compiled, Notices()
        self._point_times = PointTimes(config.time_unit, config.time_origin)
        self._last_stamp_ns: int | None = None
        self.kept: Array | None = None  # which points of the last cloud are in its scan; None if all are

    @property
    def time_convention(self) -> TimeConvention | None:
        return self._point_times.convention

    def decode(self, cloud: Cloud) -> Scan:
        """The cloud's valid points. Raises `ScanError` if it is malformed."""
        stamp_ns, self.kept = self._stamp(cloud), None
        missing = [axis for axis in "xyz" if axis not in cloud.field_names]
        if missing:
            raise ScanError(f"the cloud has no field {missing[0]!r}; its fields are {', '.join(cloud.field_names)}")
        with np.errstate(all="ignore"):
            if len(cloud.column("x")) == 0:
                return Scan(stamp_ns, np.empty((0, 3)), arrival_ns=cloud.arrival_ns, sensor=cloud.sensor)
            coordinates, columns, plain = self._columns(cloud)
            if self._config.point_scale != 1.0:
                coordinates *= np.float32(self._config.point_scale)
            doppler = self._doppler(cloud, columns)
            valid = None if plain else _valid(cloud, coordinates, doppler)
            times = self._times(cloud, columns, stamp_ns, valid) if self._config.use_point_times else None
            if times is not None and np.isnan(times.min()):
                valid = ~np.isnan(times) if valid is None else valid & ~np.isnan(times)
        if valid is not None and not valid.all():
            self.kept = valid
            coordinates = np.array([row[valid] for row in coordinates])
            times, doppler = (None if values is None else values[valid] for values in (times, doppler))
        return Scan(stamp_ns, coordinates.T, times, doppler, cloud.arrival_ns, cloud.sensor)

    def _columns(self, cloud: Cloud) -> tuple[Array, dict[str, Array], bool]:
        """The coordinates (3, N), copies of some other fields, and whether every point is known to be valid."""
        config = self._config
        doppler = config.use_doppler and find_field(cloud, DOPPLER_NAMES, config.doppler_field, "doppler_field")
        time = config.use_point_times and find_field(cloud, TIME_NAMES, config.time_field, "time_field")
        names = ["x", "y", "z", doppler or "x", time if time and cloud.kind_of(time).endswith("4") else "x"]
        if self._compiled and all(cloud.kind_of(name) == "f4" for name in names[:4]) and (table := cloud.table(names)):
            from steam_dicp_ros.numerics.columns import gather_columns

            rows, plain = gather_columns(*table)
            columns = {name: row.view(cloud.kind_of(name)) for name, row in zip(names[3:], rows[3:], strict=True)}
            unscaled = config.point_scale == config.doppler_scale == 1.0
            return rows[:3].view(np.float32), columns, plain and unscaled and "drop_reason" not in cloud.field_names
        return np.array([cloud.column(axis) for axis in "xyz"], np.float32), {}, False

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

    def _doppler(self, cloud: Cloud, columns: dict[str, Array]) -> Array | None:
        if not self._config.use_doppler:
            return None
        name = find_field(cloud, DOPPLER_NAMES, self._config.doppler_field, "doppler_field")
        if name is not None:
            doppler = columns[name] if name in columns else cloud.column(name).astype(np.float32)
            if np.isfinite(doppler[0]) or np.isfinite(doppler).any():
                factor = self._config.doppler_sign * self._config.doppler_scale
                return doppler if factor == 1.0 else doppler * np.float32(factor)
        self._notices.once(
            WARNING,
            f"no Doppler in the fields {', '.join(cloud.field_names)}: running as STEAM-ICP, on geometry alone. "
            "Name the field in doppler_field, or set use_doppler to false.",
            "no Doppler",
        )
        return None

    def _times(self, cloud: Cloud, columns: dict[str, Array], stamp_ns: int, valid: Array | None) -> Array | None:
        name, offsets = find_field(cloud, TIME_NAMES, self._config.time_field, "time_field"), None
        valid = None if valid is None or valid.all() else valid
        if valid is not None and not valid.any():
            return None
        if name is not None:
            raw = columns[name] if name in columns else cloud.column(name)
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
