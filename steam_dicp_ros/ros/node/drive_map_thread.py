"""The thread that keeps the whole drive's map and writes it, so that neither delays a pose."""

import threading
from concurrent.futures import Future, ThreadPoolExecutor
from logging import WARNING
from pathlib import Path

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import Notices, log
from steam_dicp_ros.io.map_file import write_map
from steam_dicp_ros.tracking.output.drive_map import DriveMap

_MOST_WAITING = 200  # scans, while a slow disk takes a map


class DriveMapThread:
    """Each call only queues its work. Scans that cannot be added are counted, and a save says so."""

    def __init__(self, config: Config) -> None:
        self._config, self._thread = config, ThreadPoolExecutor(1, "drive_map")
        self._room, self._notices = threading.Semaphore(_MOST_WAITING), Notices()
        self._clear()

    def add(self, points: Array) -> None:
        if self._room.acquire(blocking=False):
            self._thread.submit(self._add, points)
        else:
            self._leave_out(f"its thread is {_MOST_WAITING} scans behind")

    def clear(self) -> None:
        self._thread.submit(self._clear).add_done_callback(_log_failure)

    def save(self, path: Path, newest: list[Array]) -> "Future[tuple[bool, str]]":
        """With the `newest` points, which may still move. Gives whether it worked, and what to tell the caller."""
        return self._thread.submit(self._save, path, newest)

    def finish(self) -> None:
        self._thread.shutdown()

    def _clear(self) -> None:
        self._map = DriveMap(self._config.drive_map_voxel_size, self._config.drive_map_megabytes)
        self._left_out = 0

    def _add(self, points: Array) -> None:
        size = self._map.voxel_size
        try:
            self._map.add(points)
        except Exception as error:  # the executor would keep it to itself
            self._leave_out(repr(error))
        finally:
            self._room.release()
        if self._map.voxel_size != size:
            log.info(f"the drive's map has filled drive_map_megabytes: its voxels are now {self._map.voxel_size:.2f} m")

    def _leave_out(self, cause: str) -> None:
        self._left_out += 1
        self._notices.once(WARNING, f"a scan is left out of the drive's map: {cause}")

    def _save(self, path: Path, newest: list[Array]) -> tuple[bool, str]:
        done, message = save_points(path, self._map.points(newest), "drive_map_path")
        message += f", in voxels of {self._map.voxel_size:.2f} m" * done
        return done, message + f"; {self._left_out} scan(s) are missing from it, as the log says" * bool(self._left_out)


def _log_failure(work: "Future[None]") -> None:
    if (error := work.exception()) is not None:
        log.error(f"the drive's map could not be cleared: {error!r}")


def save_points(path: Path, points: Array | None, parameter: str) -> tuple[bool, str]:
    if points is None or len(points) == 0:
        return False, "the map is empty, so nothing was written"
    try:
        path = path.expanduser().absolute()
        write_map(path, points)
    except (OSError, RuntimeError, ValueError) as error:
        return False, f"cannot write {parameter} {path}: {error}"
    return True, f"wrote {len(points)} points to {path}"
