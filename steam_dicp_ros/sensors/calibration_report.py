"""From the estimates of mounts, clocks and pointing to the `Calibration` that users get, and to lines in the log."""

import math
from collections.abc import Mapping, Sequence
from functools import cache
from logging import WARNING
from typing import Any

import numpy as np

from steam_dicp_ros.calibration import (
    VALUE_NAMES,
    Calibration,
    PointingCalibration,
    SensorCalibration,
    WheelCalibration,
)
from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import mount_from_pose, pose_from_mount
from steam_dicp_ros.core.numerics.se3 import between, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.sensors.imu.sensor import Imu
from steam_dicp_ros.sensors.mount import MountEstimate

_LIDAR_NOTICEABLE, _IMU_NOTICEABLE = (0.25, math.radians(0.5), 0.01), (0.3, math.radians(2.0), 0.03)  # worth a warning
_OBSERVED = 0.5  # of the prior's deviation is left of a value that the drive has shown
_SIGMAS = np.array([5.0] * 6 + [3.0])  # of a correction, so that its size is known when it is told
_NOTICEABLE_SCALE = 0.1  # no tyre wears that much
_SPEED_UNITS = {"km/h": 3.6, "mph": 2.237, "cm/s": 100.0, "mm/s": 1000.0, "m/s with the sign turned": -1.0}
_CURE = "It is corrected while driving; the saved calibration starts from it"


class CalibrationReport:
    def __init__(self, config: Config, reference: Array) -> None:
        """`reference` is T_base_reference."""
        self.latest = Calibration()
        self._config, self._reference, self._notices = config, reference, Notices()
        self._ray_origins = [config.of_lidar(index).ray_origin for index in range(len(config.lidars) or 1)]
        self._before_moving: dict[str, SensorCalibration] = {}

    def update(
        self,
        mounts: Sequence[Sequence[float] | None],
        lidars: Mapping[int, MountEstimate],
        imu: Imu | None,
        pointing: PointingCalibration,
        wheels: WheelCalibration | None,
    ) -> None:
        """`mounts` are those that the lidars were given."""
        config, settings = self._config, dict[str, Any]()
        given_offsets = config.lidar_time_offsets or (0.0,) * len(config.lidars)
        sensors = {index: self._of_lidar(index, one, given_offsets[index]) for index, one in lidars.items()}
        if sensors and None not in mounts:
            known = [sensors[n].mount if n in sensors else mount or (0.0,) * 6 for n, mount in enumerate(mounts)]
            settings["lidar_mounts"] = tuple(value for mount in known for value in mount)
        if sensors:
            offsets = (sensors[n].time_offset if n in sensors else given for n, given in enumerate(given_offsets))
            settings["lidar_time_offsets"] = tuple(offsets)
        of_imu = None
        if imu is not None:
            in_cloud = inverse(pose_from_mount(mounts[0] or ())).dot(self._reference)
            of_imu = _calibration("imu", imu.mount_estimate(), in_cloud, np.eye(4), config.imu_time_offset)
            settings |= {"imu_mount": of_imu.mount, "imu_time_offset": of_imu.time_offset, **imu.found_settings()}
        if pointing.correction:
            settings |= _elevation_setting(config, pointing.elevation_offset)
        if wheels is not None:
            settings |= {"wheel_scale": wheels.scale, "wheel_time_offset": wheels.time_offset}
            self._tell_of_wheels(wheels)
        before, self.latest = self.latest, Calibration(tuple(sensors.values()), of_imu, settings, pointing, wheels)
        for sensor, earlier in zip(self.latest.sensors, before.sensors, strict=False):
            if sensor.name == earlier.name and sensor.times_moved > earlier.times_moved:
                self._before_moving[sensor.name] = earlier
        for index, sensor in sensors.items():
            noticeable = (
                *_LIDAR_NOTICEABLE[:2],
                math.inf if lidars[index].is_placed_by_arrival else _LIDAR_NOTICEABLE[2],
            )
            self._tell_of(f"the lidar {sensor.name}", sensor, noticeable)
        if imu is not None:
            self._tell_of_imu(imu.found_settings(), imu.has_settled)

    def _of_lidar(self, index: int, estimate: MountEstimate, given_offset: float) -> SensorCalibration:
        to_cloud = pose_from_mount((*np.negative(self._ray_origins[index]), 0.0, 0.0, 0.0))
        return _calibration(self._config.lidars[index], estimate, self._reference, to_cloud, given_offset)

    def _tell_of_imu(self, imu_settings: Mapping[str, str], imu_has_settled: bool) -> None:
        if self.latest.imu is not None and imu_has_settled:
            self._tell_of("the IMU", self.latest.imu, _IMU_NOTICEABLE)
        if imu_settings.get("imu_rate_unit") == "deg/s" != self._config.imu_rate_unit:
            self._notices.once(WARNING, f"the IMU reads in degrees. {_CURE}")
        if imu_settings.get("imu_stamps") == "bursts" != self._config.imu_stamps:
            self._notices.once(WARNING, f"the IMU's stamps come in bursts, and not when it measures. {_CURE}")

    def _tell_of_wheels(self, wheels: WheelCalibration) -> None:
        ratio = self._config.wheel_scale / wheels.scale
        if abs(ratio - 1.0) > _NOTICEABLE_SCALE:
            units = [f", as in {name}" for name, size in _SPEED_UNITS.items() if abs(ratio / size - 1.0) < 0.1]
            found = f"the wheels read {ratio:.2f} times the speed{''.join(units[:1])}"
            self._notices.once(WARNING, f"{found}. {_CURE}", "wheels")

    def _tell_of(self, who: str, sensor: SensorCalibration, noticeable: tuple[float, float, float]) -> None:
        before = self._before_moving.get(sensor.name)
        change = np.array(sensor.corrections)
        if before is not None:
            change = np.append(
                _step(*(pose_from_mount(one.mount) for one in (before, sensor))), change[6] - before.corrections[6]
            )
        sure = change * (np.abs(change) > _SIGMAS * np.array(sensor.deviations))
        if math.hypot(*sure[:3]) > noticeable[0] or math.hypot(*sure[3:6]) > noticeable[1]:
            size = f"{math.degrees(math.hypot(*change[3:6])):.1f} degrees and {math.hypot(*change[:3]):.2f} m"
            found = f"is {size} from where it was given" if before is None else f"has moved by {size}"
            self._notices.once(WARNING, f"the mount of {who} {found}. {_CURE}", f"mount {who} {sensor.times_moved}")
        if abs(sure[6]) > noticeable[2]:
            found = f"are {-sensor.corrections[6]:+.3f} s off the first lidar's clock"
            self._notices.once(WARNING, f"the stamps of {who} {found}. {_CURE}", f"clock {who} {sensor.times_moved}")


def _elevation_setting(config: Config, angle: float) -> dict[str, Any]:
    """For the first lidar alone. Of two settings for one lidar, the later counts."""
    if not config.lidars:
        return {"elevation_offset": angle}
    name = f"{config.lidars[0]}.elevation_offset="
    return {
        "lidar_settings": (*(one for one in config.lidar_settings if not one.startswith(name)), f"{name}{angle:.6f}")
    }


def _calibration(
    name: str, estimate: MountEstimate, before: Array, after: Array, given_offset: float
) -> SensorCalibration:
    """Its mount is `before` times the estimate's pose times `after`."""
    given, pose = (before @ one @ after for one in (estimate.given, estimate.pose))
    axes = np.eye(7)
    axes[:3, :3] = axes[3:6, 3:6] = before[:3, :3]
    deviations = np.sqrt(((axes @ estimate.covariance) * axes).sum(axis=1))
    is_unobserved = tuple((deviations > _OBSERVED * estimate.prior_deviations).tolist())
    return SensorCalibration(
        name,
        mount_from_pose(pose),
        float(estimate.time_offset),
        (*_step(given, pose).tolist(), float(estimate.time_offset - given_offset)),
        tuple(deviations.tolist()),
        tuple(name for name, flag in zip(VALUE_NAMES, is_unobserved, strict=True) if flag),
        _advice(is_unobserved, name == "imu"),
        estimate.times_moved,
    )


def _step(first: Array, second: Array) -> Array:
    """The shift and the turn from one pose to another, in the axes of the frame that they are in."""
    return np.append(second[:3, 3] - first[:3, 3], first[:3, :3] @ between(first, second)[3:])


@cache
def _advice(unobserved: tuple[bool, ...], is_imu: bool) -> str:
    axes, is_unobserved = np.array(VALUE_NAMES[:3]), np.array(unobserved)
    along, about = (
        f"an axis other than {axes[flags][0]}" if flags.sum() == 1 else "each axis"
        for flags in is_unobserved[:6].reshape(2, 3)
    )
    planes = "" if is_imu else ", or pass walls that both lidars see"
    advice = {
        f"for the position, turn briskly about {along}{planes}": is_unobserved[:3].any(),
        f"for the angles, {'turn about' if is_imu else 'move along'} {about}{planes}": is_unobserved[3:6].any(),
        "for the time, speed up, brake and turn": is_unobserved[6],
    }
    return "; ".join(text for text, is_needed in advice.items() if is_needed)
