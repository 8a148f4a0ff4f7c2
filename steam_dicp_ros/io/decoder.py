"""The one decoder from clouds to scans, for live messages, bags and data sets."""

from logging import INFO, WARNING

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.point_times import TimeConvention, to_offsets
from steam_dicp_ros.notices import Notices
from steam_dicp_ros.scan import Scan

DOPPLER_NAMES = ("velocity", "range_rate", "radial_velocity", "doppler", "v")
TIME_NAMES = ("time_offset_ns", "time_stamp", "timestamp_nsecs", "t", "time", "timestamp", "offset_time", "timestamps")


def find_field(cloud: Cloud, known: tuple[str, ...], chosen: str = "", parameter: str = "") -> str | None:
    """The chosen field, which must exist, or else the first of the known names, in any case."""
    names = cloud.field_names
    if chosen and chosen not in names:
        raise ScanError(f"{parameter} is {chosen!r}, but the cloud's fields are {', '.join(names)}")
    return chosen or next((name for wanted in known for name in names if name.lower() == wanted), None)


def _valid(coordinates: Array, doppler: Array | None) -> Array:
    valid = np.isfinite(coordinates).all(axis=0) & (coordinates != 0.0).any(axis=0)
    return valid if doppler is None else valid & np.isfinite(doppler)


class Decoder:
    def __init__(self, config: Config) -> None:
        self._config, self._notices = config, Notices()
        self.time_convention: TimeConvention | None = None

    def decode(self, cloud: Cloud) -> Scan:
        """The cloud's valid points. Raises `ScanError` if it is malformed."""
        missing = [axis for axis in "xyz" if axis not in cloud.field_names]
        if missing:
            raise ScanError(f"the cloud has no field {missing[0]!r}; its fields are {', '.join(cloud.field_names)}")
        with np.errstate(all="ignore"):
            columns = [cloud.column(axis) for axis in "xyz"]
            coordinates = np.empty((3, len(columns[0])), np.float32)
            if coordinates.size == 0:
                return Scan(cloud.stamp_ns, coordinates.T)
            coordinates[0], coordinates[1], coordinates[2] = columns
            doppler = self._doppler(cloud)
            valid = _valid(coordinates, doppler)
            times = self._times(cloud, valid)
            if times is not None and np.isnan(times.min()):
                valid &= ~np.isnan(times)
        if not valid.all():
            coordinates = np.array([row[valid] for row in coordinates])
            times, doppler = (None if values is None else values[valid] for values in (times, doppler))
        return Scan(cloud.stamp_ns, coordinates.T, times, doppler)

    def _doppler(self, cloud: Cloud) -> Array | None:
        if not self._config.use_doppler:
            return None
        name = find_field(cloud, DOPPLER_NAMES, self._config.doppler_field, "doppler_field")
        if name is not None:
            doppler = cloud.column(name).astype(np.float32)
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

    def _times(self, cloud: Cloud, valid: Array) -> Array | None:
        config, found = self._config, None
        name = find_field(cloud, TIME_NAMES, config.time_field, "time_field")
        count = np.count_nonzero(valid)
        if count == 0:
            return None
        if name is not None:
            raw = cloud.column(name) if count == len(valid) else cloud.column(name)[valid]
            found = to_offsets(raw, cloud.stamp_ns, config.time_unit, config.time_origin, self.time_convention)
        if found is None:
            cause = "no per-point time" if name is None else f"all times in {name!r} are equal"
            self._notices.once(
                WARNING,
                f"{cause} (fields: {', '.join(cloud.field_names)}): scans are taken as instantaneous. "
                "If another field holds the time, name it in time_field.",
                "no time",
            )
            return None
        offsets, self.time_convention = found
        level = WARNING if self.time_convention.origin == "foreign" else INFO
        self._notices.once(level, f"point times are in the field {name!r}, {self.time_convention}")
        if count == len(valid):
            return offsets
        times = np.zeros(len(valid), np.float32)
        times[valid] = offsets
        return times
