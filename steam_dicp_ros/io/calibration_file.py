"""calibration.yaml: a parameter file with the mounts, clocks and pointing that a drive has shown, and how well."""

import math
from dataclasses import asdict
from pathlib import Path
from typing import Any

from steam_dicp_ros.calibration import (
    VALUE_NAMES,
    Calibration,
    PointingCalibration,
    SensorCalibration,
    WheelCalibration,
)
from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.whole_file import replacing
from steam_dicp_ros.io.config_file import section_as_yaml

FORMAT_VERSION = 1
_UNITS = (("m", 1.0, 3),) * 3 + (("deg", math.degrees(1.0), 2),) * 3 + (("ms", 1e3, 1),)  # and the digits to show


def write_calibration(path: Path, config: Config, calibration: Calibration) -> None:
    """With every setting that is not the default, so that the file can stand alone.

    What is no parameter goes into the section of a node that does not exist, where ROS leaves it alone.
    """
    defaults = asdict(Config())
    settings = {name: value for name, value in asdict(config).items() if value != defaults[name]}
    notes: dict[str, Any] = {"format_version": FORMAT_VERSION, "values": VALUE_NAMES}
    for sensor in calibration.sensors:
        key = "imu" if sensor is calibration.imu else f"lidar_{config.lidars.index(sensor.name)}"
        notes[f"{key}.name"], notes[f"{key}.deviations"] = (
            sensor.name,
            tuple(round(one, 6) for one in sensor.deviations),
        )
        notes[f"{key}.unobserved"], notes[f"{key}.advice"] = ", ".join(sensor.unobserved), sensor.advice
    if (pointing := calibration.pointing) is not None:
        notes["elevation.deviation"], notes["elevation.observed"] = round(pointing.deviation, 6), pointing.is_observed
    if (wheels := calibration.wheels) is not None:
        notes["wheels.deviations"] = round(wheels.scale_deviation, 6), round(wheels.time_deviation, 6)
    lines = [
        "# Give this file to `--config` or `config:=`. Mounts are x, y, z (m), roll, pitch, yaw (rad).",
        _section("/**", {"calibrate": config.calibrate, **settings, **calibration.settings}),
        "# How well each value is known, in m, rad and s, and what motion would show the unobserved ones.",
        _section("/steam_dicp_calibration", notes),
    ]
    with replacing(path) as file:
        file.write("\n".join([*lines, ""]).encode())


def describe_calibration(sensor: SensorCalibration) -> str:
    """Its corrections and their deviations, for people."""
    values = zip(VALUE_NAMES, sensor.corrections, sensor.deviations, _UNITS, strict=True)
    return ", ".join(
        f"{name} {scale * value:+.{digits}f} +/- {scale * deviation:.{digits}f} {unit}"
        for name, value, deviation, (unit, scale, digits) in values
    )


def describe_unobserved(sensor: SensorCalibration) -> str:
    return f"{', '.join(sensor.unobserved)}: {sensor.advice}" if sensor.unobserved else "none"


def describe_pointing(pointing: PointingCalibration) -> str:
    text = f"{math.degrees(pointing.correction):+.2f} +/- {math.degrees(pointing.deviation):.2f} deg"
    return text if pointing.is_observed else f"{text}; unobserved: drive further, with the ground in view"


def describe_wheels(wheels: WheelCalibration) -> str:
    time = f"{1e3 * wheels.time_offset:+.0f} +/- {1e3 * wheels.time_deviation:.0f} ms"
    return f"scale {wheels.scale:.4f} +/- {wheels.scale_deviation:.4f}, time {time}"


def _section(node: str, values: dict[str, Any]) -> str:
    return section_as_yaml(node, {name: _rounded(value) for name, value in values.items()}).rstrip("\n")


def _rounded(value: Any) -> Any:
    if isinstance(value, tuple):
        return tuple(map(_rounded, value))
    return round(float(value), 9) + 0.0 if isinstance(value, float) else value
