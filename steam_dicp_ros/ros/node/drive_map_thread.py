"""The thread that keeps the whole drive's map and writes it, so that neither delays a pose."""

from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.io.map_file import write_map
from steam_dicp_ros.mapping.drive_map import DriveMap
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.notices import log


class DriveMapThread:
    """Each call only queues its work."""

    def __init__(self, config: Config) -> None:
        self._config, self._thread = config, ThreadPoolExecutor(1, "drive_map")
        self._clear()

    def add(self, points: Array) -> None:
        self._thread.submit(self._add, points)

    def clear(self) -> None:
        self._thread.submit(self._clear)

    def save(self, path: Path, newest: list[Array]) -> "Future[tuple[bool, str]]":
        """With the `newest` points, which may still move. Gives whether it worked, and what to tell the caller."""
        return self._thread.submit(self._save, path, newest)

    def finish(self) -> None:
        self._thread.shutdown()

    def _clear(self) -> None:
        self._map = DriveMap(self._config.drive_map_voxel_size, self._config.drive_map_megabytes)

    def _add(self, points: Array) -> None:
        size = self._map.voxel_size
        self._map.add(points)
        if self._map.voxel_size != size:
            log.info(f"the drive's map has filled drive_map_megabytes: its voxels are now {self._map.voxel_size:.2f} m")

    def _save(self, path: Path, newest: list[Array]) -> tuple[bool, str]:
        points = np.concatenate([self._map.points(), *newest], dtype=np.float32)
        done, message = save_points(path, points, "drive_map_path")
        return done, message + f", in voxels of {self._map.voxel_size:.2f} m" * done


def save_points(path: Path, points: Array | None, parameter: str) -> tuple[bool, str]:
    if points is None or len(points) == 0:
        return False, "the map is empty, so nothing was written"
    try:
        path = path.expanduser().absolute()
        write_map(path, points)
    except (OSError, RuntimeError, ValueError) as error:
        return False, f"cannot write {parameter} {path}: {error}"
    return True, f"wrote {len(points)} points to {path}"
