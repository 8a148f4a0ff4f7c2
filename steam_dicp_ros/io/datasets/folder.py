"""What all data set layouts share: numbered files, a stamp for each, and packed records."""

import os
import re
from collections.abc import Iterator
from functools import cached_property
from itertools import pairwise
from pathlib import Path
from typing import ClassVar

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError, ScanError
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.datasets.record_width import floats_per_point
from steam_dicp_ros.io.recording import IMU_FRAME, SENSOR_FRAME, GroundTruth, Recording
from steam_dicp_ros.io.streams.imu import IMU
from steam_dicp_ros.io.streams.stream import SensorMessage, Stream
from steam_dicp_ros.io.text import read_stamps
from steam_dicp_ros.io.trajectories import Trajectory, read_trajectory
from steam_dicp_ros.scan import check_point_count

NOMINAL_PERIOD_NS = 100_000_000
_SCAN_NAME = re.compile(r"(?:[A-Za-z]+[_-]?)?(\d{1,19})(?:\.(\d{1,9}))?\.(\w+)", re.ASCII)
_UNITS_NS = {"ns": 1, "us": 10**3, "ms": 10**6, "s": 10**9}
_LONGEST_COUNTING_STEP = 20  # names that are further apart are stamps
_SHORTEST_PERIOD_NS, _EPOCH_SECONDS = 5_000_000, 10**9


def floats(*names: str) -> "np.dtype[np.void]":
    return np.dtype([(name, "<f4") for name in names])


def numbered_files(folder: Path, suffix: str) -> list[tuple[int, Path]]:
    """Sorted by number. Other files, such as copies and a file manager's droppings, are left out.

    A name with a decimal point is in seconds, and its number is that in nanoseconds.
    """
    matches = (_SCAN_NAME.fullmatch(name) for name in (os.listdir(folder) if folder.is_dir() else ()))
    named = [match for match in matches if match and match[3].lower() == suffix]
    timed = [match for match in named if match[2] is not None]
    if 2 * len(timed) > len(named):
        found = list(zip(_nanoseconds(named), (folder / match[0] for match in named), strict=True))
    else:
        found = [(int(match[1]), folder / match[0]) for match in named if match[2] is None]
    prefixes = [file.name.rstrip(suffix + suffix.upper()).rstrip(".0123456789") for _, file in found]
    usual = max(sorted(set(prefixes)), key=prefixes.count, default="")
    return sorted(
        item for item, prefix in zip(found, prefixes, strict=True) if prefix == usual and not item[1].is_dir()
    )


def _nanoseconds(names: list[re.Match[str]]) -> list[int]:
    """Of names like `12.5`. That is 12.5 s, or 12 s and 5 ns if a recorder joined `sec` and `nanosec` unpadded.

    Such a recorder writes no leading zero, and a scan from early in a second is out of step if read as a decimal.
    """
    fractions = [name[2] or "" for name in names]
    decimal = [int(name[1] + fraction.ljust(9, "0")) for name, fraction in zip(names, fractions, strict=True)]
    if any(len(one) > 1 and one[0] == "0" for one in fractions) or max(map(len, fractions)) < 9:
        return decimal
    unpadded = [int(name[1] + fraction.rjust(9, "0")) for name, fraction in zip(names, fractions, strict=True)]
    return min(decimal, unpadded, key=_unevenness) if len(names) > 2 else decimal


def _unevenness(stamps: list[int]) -> float:
    intervals = np.array([later - earlier for earlier, later in pairwise(sorted(stamps))], float)
    return float(np.abs(intervals - np.median(intervals)).sum())


class Folder(Recording):
    """A layout names its `format`, its subfolders and its record, and finds its stamps and ground truth."""

    subfolders: ClassVar[tuple[str, ...]]
    record: ClassVar["np.dtype[np.void]"]
    suffix: ClassVar[str] = "bin"
    imu_files: ClassVar[tuple[str, ...]] = ("imu.csv",)
    first_number: ClassVar[int] = 0  # of the scan on the first line of a file with a line for each

    def __init__(self, root: Path, scans: Path) -> None:
        self.path, self._scans = root, scans
        numbered = numbered_files(scans, self.suffix)
        self.numbers, self.files = [number for number, _ in numbered], [file for _, file in numbered]
        self.count = len(self.files)

    @cached_property
    def stamps_ns(self) -> list[int]:
        return self._stamps()

    def clouds(self, start: int = 0, stop: int | None = None) -> Iterator[Cloud | ScanError]:
        for index in range(len(self.files))[start:stop]:
            try:
                yield Cloud.from_records(self.stamps_ns[index], SENSOR_FRAME, self._read(index))
            except ScanError as error:
                yield error
            except OSError as error:
                yield ScanError(f"cannot read {self.files[index].name}: {error.strerror}")

    def messages(self, stream: Stream) -> Iterator[SensorMessage]:
        if stream is not IMU:
            if (path := self._first_file(f"{stream.name}.csv")) is not None:
                yield from stream.read_table(path, "")
        elif (path := self._first_file(*self.imu_files)) is not None:
            yield from IMU.read_table(path, SENSOR_FRAME if self.imu_mount() is None else IMU_FRAME)

    def ground_truth(self) -> GroundTruth | None:
        if (self.path / "groundtruth.tum").is_file():
            return GroundTruth(self._with_stamps(self.path / "groundtruth.tum"))
        return self._ground_truth()

    def fits(self) -> bool:
        """Whether the files look like this layout's, where a subfolder's name does not tell."""
        return True

    def _stamps(self) -> list[int]:
        log.warning(f"{self.path} has no file of time stamps; assuming 10 Hz")
        return [(number - self.numbers[0]) * NOMINAL_PERIOD_NS for number in self._checked_numbers(10**9)]

    def _named_stamps(self) -> list[int]:
        """The files' numbers, if they are times: in the finest unit that gives a lidar's period."""
        step = float(np.median(np.diff(np.array(self.numbers, float)))) if len(self.numbers) > 1 else 0.0
        if step < _LONGEST_COUNTING_STEP and self.numbers[0] < _EPOCH_SECONDS:
            return Folder._stamps(self)
        unit = next((unit for unit, ns in _UNITS_NS.items() if step * ns >= _SHORTEST_PERIOD_NS), "ns")
        if self.numbers[-1] * _UNITS_NS[unit] >= 2**63:
            raise InputError(f"the file names in {self._scans} are neither a count nor times")
        log.info(f"the stamps are taken from the file names{'' if unit == 'ns' else f', in {unit}'}")
        return [number * _UNITS_NS[unit] for number in self.numbers]

    def _ground_truth(self) -> GroundTruth | None:
        return None

    def _read(self, index: int) -> Array:
        return read_records(self.files[index], self._checked_record)

    @cached_property
    def _checked_record(self) -> "np.dtype[np.void]":
        """The layout's record, unless the files plainly hold x, y and z alone, or some other number of floats."""
        width = self.record.itemsize // 4
        found = floats_per_point(self.files, width)
        if found == width:
            return self.record
        if found != 3:
            raise InputError(
                f"the files in {self._scans} hold {found} floats for each point, and the format {self.format} has "
                f"{width}. Choose another --format, or convert them to PCD or PLY with named fields."
            )
        log.warning(f"the files in {self._scans} hold x, y and z alone, and are read as that")
        return floats("x", "y", "z")

    def _checked_numbers(self, limit: int) -> list[int]:
        if self.numbers[-1] - self.numbers[0] > limit or self.numbers[-1] >= 2**63:
            raise InputError(f"the file names in {self._scans} do not fit the format {self.format}")
        return self.numbers

    def _first_file(self, *names: str) -> Path | None:
        return next((self.path / name for name in names if (self.path / name).is_file()), None)

    def _listed_stamps(self, *names: str) -> list[int]:
        path = self._first_file(*names)
        if path is None:
            return Folder._stamps(self)
        stamps = read_stamps(path)
        return [stamps[row] for row in self._rows_of(path, len(stamps))]

    def _rows_of(self, path: Path, lines: int) -> list[int]:
        """For each scan, its line in a file with a line for each. Where scans were deleted, numbers tell."""
        if lines == len(self.files):
            return list(range(lines))
        first = min(self.first_number, self.numbers[0])
        if lines > len(self.files) and self.numbers[-1] - first < lines:
            return [number - first for number in self.numbers]
        raise InputError(f"{path} has {lines} lines for the {len(self.files)} scans in {self._scans}")

    def _with_stamps(self, path: Path, to_sensor: Array | None = None) -> Trajectory:
        """The poses in a file. One without stamps has a line for each scan."""
        trajectory = read_trajectory(path)
        poses = trajectory.poses if to_sensor is None else trajectory.poses @ to_sensor
        if trajectory.stamps_ns is not None:
            return Trajectory(poses, trajectory.stamps_ns)
        return Trajectory(poses[self._rows_of(path, len(poses))], np.array(self.stamps_ns))


def read_records(path: Path, record: "np.dtype[np.void]") -> Array:
    size = path.stat().st_size
    check_point_count(size // record.itemsize)
    if size % record.itemsize:
        raise ScanError(
            f"{path.name} is cut off or of another format: {size} bytes are not whole {record.itemsize}-byte points"
        )
    return np.fromfile(path, record)
