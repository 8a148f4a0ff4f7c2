"""Anything that scans can be read from."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.streams.stream import SensorMessage, Stream

if TYPE_CHECKING:
    from steam_dicp_ros.io.trajectories import Trajectory

SENSOR_FRAME, IMU_FRAME = "lidar", "imu"  # for data sets, which name no frame


@dataclass(frozen=True, eq=False)
class GroundTruth:
    """Poses of the sensor, with stamps."""

    trajectory: "Trajectory"
    at_mid_scan: bool = False  # each pose bears its scan's stamp, but holds for the middle of that scan
    source: str = ""  # the file's name, where published figures depend on it


class Recording(ABC):
    path: Path
    format: str
    count: int | None  # of scans, where that is known without reading them
    lidars: tuple[str, ...] = ()  # their names, if several are read
    damage = ""  # why reading ended early, once it has

    @abstractmethod
    def clouds(self, start: int = 0, stop: int | None = None) -> Iterator[Cloud | ScanError]:
        """Scans `start` to `stop` - 1, one at a time. One that cannot be read is an error in its place."""

    def other_clouds(self, lidar: str) -> Iterator[Cloud | ScanError]:
        """All the scans of one of `lidars`. `clouds` gives those of the first."""
        return iter(())

    def messages(self, stream: Stream) -> Iterator[SensorMessage]:
        """In the order recorded. Empty if there is no such sensor."""
        return iter(())

    def stream_topics(self, stream: Stream) -> list[str]:
        """Those that `messages` may read, in a bag."""
        return []

    def imu_mount(self) -> Array | None:
        """T_lidar_imu, where a data set has it."""
        return None

    def ground_truth(self) -> GroundTruth | None:
        return None

    def static_transforms(self) -> dict[str, tuple[str, Array]] | None:
        """For each child frame, its parent and T_parent_child. None if the format has no place for them."""
        return None

    def mount(self, lidar: str = "") -> Array | None:
        """T_vehicle_lidar, where a data set has it."""
        return None

    def topics(self) -> list[str]:
        """A line for each topic."""
        return []

    def first_cloud(self, lidar: str = "") -> Cloud | None:
        clouds = self.other_clouds(lidar) if lidar else self.clouds()
        return next((cloud for cloud in clouds if isinstance(cloud, Cloud)), None)
