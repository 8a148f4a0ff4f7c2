"""The mounts, clocks and pointing of a rig, as far as the drive has shown them."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

VALUE_NAMES = ("x", "y", "z", "roll", "pitch", "yaw", "time")


@dataclass(frozen=True)
class SensorCalibration:
    """One sensor against the first lidar. Tuples of seven follow `VALUE_NAMES`.

    Corrections and deviations are along and about the axes of the frame that `mount` is in, in m, rad and s.
    """

    name: str  # one of `lidars`, or "imu"
    mount: tuple[float, ...]  # as `lidar_mounts` or `imu_mount` takes it
    time_offset: float  # s, to be added to its stamps
    corrections: tuple[float, ...]  # to what was given
    deviations: tuple[float, ...]
    unobserved: tuple[str, ...]  # the values that are still little better known than they were given
    advice: str  # the motion that would show them
    times_moved: int = 0  # how often it stopped fitting a mount that had been confirmed


@dataclass(frozen=True)
class PointingCalibration:
    """The error in elevation that all of a lidar's beams share, in rad."""

    elevation_offset: float  # as the parameter takes it
    correction: float  # to what was given. It stays 0 while the drive shows no error
    deviation: float
    is_observed: bool  # whether the drive has shown it


@dataclass(frozen=True)
class WheelCalibration:
    scale: float  # as `wheel_scale` takes it
    time_offset: float  # s, as `wheel_time_offset` takes it
    scale_deviation: float
    time_deviation: float


@dataclass(frozen=True)
class Calibration:
    lidars: tuple[SensorCalibration, ...] = ()  # all but the first, once each has sent a scan
    imu: SensorCalibration | None = None
    settings: Mapping[str, Any] = field(default_factory=dict)  # the same as parameters, for `Config.updated`
    pointing: PointingCalibration | None = None  # of the first lidar
    wheels: WheelCalibration | None = None

    @property
    def sensors(self) -> tuple[SensorCalibration, ...]:
        return self.lidars if self.imu is None else (*self.lidars, self.imu)
