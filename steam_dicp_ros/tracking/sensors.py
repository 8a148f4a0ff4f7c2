"""The list of sensors, and asking them all at once. No other module of `tracking` names one."""

from collections.abc import Iterator, Sequence
from typing import TypeVar, cast

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.trajectory.dead_reckoning import Prediction
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.sensors.doppler.sensor import Doppler
from steam_dicp_ros.sensors.frame import Epoch, Frame
from steam_dicp_ros.sensors.imu.sensor import Imu
from steam_dicp_ros.sensors.pointing.sensor import Pointing
from steam_dicp_ros.sensors.rig.further_lidars import FurtherLidars
from steam_dicp_ros.sensors.sensor import Sensor
from steam_dicp_ros.sensors.wheels.sensor import Wheels

Kind = TypeVar("Kind", bound=Sensor)

SENSORS: list[type[Sensor]] = [
    Wheels,
    Doppler,
    Imu,
    Pointing,
]  # where two predict the same motion, the later one counts


class Sensors:
    """Those that the configuration enables. They outlast a restart of the tracker, and so do their readings."""

    def __init__(self, config: Config) -> None:
        self._by_kind = {kind: kind(config) for kind in SENSORS if kind.is_enabled(config)}
        self.lidars = FurtherLidars(config, cast(Doppler, self._by_kind[Doppler]))
        self._all = [*self._by_kind.values(), self.lidars]
        self.measure_between_scans = any(sensor.reading_type for sensor in self._all)

    def __iter__(self) -> Iterator[Sensor]:
        return iter(self._all)

    def find(self, kind: type[Kind]) -> Kind | None:
        return cast("Kind | None", self._by_kind.get(kind))

    def add(self, reading: object) -> None:
        """Hand a reading to the sensor that takes its type, unless that one is disabled."""
        for kind in SENSORS:
            if kind.reading_type and isinstance(reading, kind.reading_type):
                return self._by_kind[kind].add(reading) if kind in self._by_kind else None
        known = ", ".join(one.reading_type.__name__ for one in SENSORS if one.reading_type)
        raise InputError(f"no sensor takes a reading of the type {type(reading).__name__}; they take {known}")

    def prepare(self, epoch: Epoch) -> Epoch:
        """Let each correct the new scans, and look at its own readings for them."""
        for sensor in self._all:
            epoch = Epoch(sensor.correct(epoch.frame), tuple(map(sensor.correct, epoch.others)), epoch.arrivals)
            sensor.prepare(epoch)
        return epoch

    def are_in(self, frame: Frame) -> bool:
        return any(sensor.is_in(frame) for sensor in self._all)

    def predict(self, prediction: Prediction, frames: Sequence[Frame], lidar_only: bool = False) -> Prediction:
        for sensor in self._all:
            if not (lidar_only and sensor.reading_type):
                prediction = sensor.predict(prediction, frames)
        return prediction
