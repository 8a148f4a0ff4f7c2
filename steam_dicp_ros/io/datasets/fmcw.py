"""The layouts of data sets with Doppler."""

import json
from functools import cached_property
from pathlib import Path

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError, ScanError
from steam_dicp_ros.io.datasets.boreas_bias import BiasTables
from steam_dicp_ros.io.datasets.folder import Folder, floats, read_records
from steam_dicp_ros.io.recording import GroundTruth
from steam_dicp_ros.io.text import as_matrix, read_rows, read_text
from steam_dicp_ros.io.trajectories import pose_from_fields, read_trajectory

_HELIPR_FIELDS = [
    *floats("x", "y", "z", "reflectivity", "velocity").descr,
    ("time_offset_ns", "<i4"),
    ("line_index", "u1"),
]
_HELIPR_RECORDS = np.dtype(_HELIPR_FIELDS), np.dtype([*_HELIPR_FIELDS, ("intensity", "<f4")])  # older, newer
_BEAM_FIRST = floats("x", "y", "z", "intensity", "velocity", "beam", "time")


class Aeva(Folder):
    format, subfolders = "aeva", ("frames",)
    record = floats("x", "y", "z", "velocity", "time")

    def _stamps(self) -> list[int]:
        return self._listed_stamps("timestamps.txt")

    def _ground_truth(self) -> GroundTruth | None:
        path = self._first_file("aeva_poses.txt")
        return None if path is None else GroundTruth(self._with_stamps(path), True, path.name)


class Boreas(Folder):
    format, subfolders = "boreas", ("aeva",)
    record = floats("x", "y", "z", "intensity", "velocity", "time", "beam")
    _longest_time = 0.25

    @cached_property
    def _record(self) -> "np.dtype[np.void]":
        """Some files have the beam before the time."""
        if "beam" in (self.record.names or ()) and not self._holds(self.record) and self._holds(_BEAM_FIRST):
            return _BEAM_FIRST
        return self.record

    def fits(self) -> bool:
        return self._holds(self._record)

    def _holds(self, record: "np.dtype[np.void]") -> bool:
        """Whether most of a few files hold whole records, with plausible times and beams."""
        votes = []
        for file in self.files[:: max(len(self.files) // 7, 1)]:
            if size := file.stat().st_size:
                whole, count = size % record.itemsize == 0, min(size // record.itemsize, 2000)
                votes.append(whole and self._plausible(np.fromfile(file, record, count)))
        return 2 * sum(votes) > len(votes)

    def _plausible(self, records: Array) -> bool:
        with np.errstate(invalid="ignore"):
            good = (np.abs(records["time"]) <= self._longest_time) & (np.abs(records["velocity"]) < 300.0)
            if "beam" in (self.record.names or ()):
                good &= np.isin(records["beam"], np.arange(4))
            if self._longest_time > 1.0:  # nanoseconds, which no other column reaches
                good &= np.any(np.abs(records["time"]) > 1e4)
        return bool(good.mean() > 0.95)

    def _stamps(self) -> list[int]:
        if self.numbers[-1] >= 2**63 // 1000:
            raise InputError(f"the file names in {self._scans} are not microseconds, as the format {self.format} has")
        return [1000 * number for number in self.numbers]

    def _ground_truth(self) -> GroundTruth | None:
        path = self._first_file("applanix/aeva_poses.csv")
        return None if path is None else GroundTruth(self._with_stamps(path))

    @cached_property
    def _bias(self) -> BiasTables | None:
        folder = self.path / "aeva_calib"
        if folder.is_dir() and "beam" not in (self.record.names or ()):
            log.warning(f"{folder} is not used: it is by beam, and these scans name no beam")
        elif folder.is_dir():
            return BiasTables(folder)
        return None

    def _read(self, index: int) -> Array:
        records = read_records(self.files[index], self._record)
        if self._bias is not None and len(records):
            records["velocity"] -= self._bias.of(records)
        return records


class BoreasWithoutBeam(Boreas):
    format = "boreas-no-beam"
    record = floats("x", "y", "z", "intensity", "velocity", "time")


class BoreasRt(Boreas):
    format = "boreas-rt"
    record = np.dtype(
        [*floats("x", "y", "z", "velocity", "intensity", "quality", "reflectivity", "time").descr, ("flags", "<u8")]
    )
    imu_files = ("imu/aeva_imu.csv", "applanix/aeva_imu.csv", "imu.csv")
    _longest_time = 0.25e9

    def imu_mount(self) -> Array | None:
        if (path := self._first_file("calib/T_imu_aeva.txt")) is None:
            return None
        matrix = as_matrix(read_rows(path))
        if matrix.shape != (4, 4) or not np.allclose(matrix[:3, :3] @ matrix[:3, :3].T, np.eye(3), atol=0.01):
            raise InputError(f"{path} must hold a pose, as a 4 x 4 matrix")
        return np.linalg.inv(np.vstack([matrix[:3], np.eye(4)[3]]))


class Helipr(Folder):
    format, subfolders = "helipr", ("LiDAR/Aeva", "Aeva", ".")

    def fits(self) -> bool:
        return self.numbers[0] > 10**18 or any(_helipr_record(file) is not None for file in self.files[:3])

    def _stamps(self) -> list[int]:
        if not (self.path / "PR_GT").is_dir():  # which HeRCULES has
            log.info("HeLiPR's Doppler is ego-compensated, so it is of no use: set use_doppler to false for it")
        return self._checked_numbers(10**18) if self.numbers[0] > 10**18 else self._named_stamps()

    def _ground_truth(self) -> GroundTruth | None:
        path = self._first_file(
            "LiDAR_GT/Aeva_gt.txt", "LiDAR_GT/global_Aeva_gt.txt", "PR_GT/Aeva_gt.txt", "Aeva_gt.txt"
        )
        return None if path is None else GroundTruth(self._with_stamps(path))

    def _read(self, index: int) -> Array:
        file = self.files[index]
        if (record := _helipr_record(file)) is None and (size := file.stat().st_size):
            raise ScanError(f"{file.name} is cut off or of another format: {size} bytes are not 25- or 29-byte points")
        return read_records(file, _HELIPR_RECORDS[0] if record is None else record)


def _helipr_record(file: Path) -> "np.dtype[np.void] | None":
    """The record that fills the file with plausible times and velocities. Its name may be a user's."""
    size = file.stat().st_size
    for record in _HELIPR_RECORDS:
        if size and size % record.itemsize == 0:
            head = np.fromfile(file, record, min(size // record.itemsize, 2000))
            with np.errstate(invalid="ignore"):
                good = (np.abs(head["time_offset_ns"].astype(float)) < 0.25e9) & ~(np.abs(head["velocity"]) > 300.0)
            if good.mean() > 0.9:
                return record
    return None


class DopplerIcp(Folder):
    """Its poses are the vehicle's."""

    format, subfolders, first_number = "doppler-icp", ("point_clouds",), 1
    record = floats("x", "y", "z", "velocity")

    def mount(self, lidar: str = "") -> Array | None:
        if (path := self._first_file("calibration.json")) is None:
            return None
        try:
            mount = json.loads(read_text(path))["T_V_to_S"]
            return pose_from_fields(mount["translation"], mount["quaternion"])
        except (ValueError, KeyError, TypeError) as error:
            raise InputError(f"{path} has no T_V_to_S with a translation and a quaternion: {error!r}") from None

    def _stamps(self) -> list[int]:
        path = self._first_file("ref_poses.txt", "poses.txt")
        stamps = None if path is None else read_trajectory(path).stamps_ns
        if path is None or stamps is None:
            return super()._stamps()
        return [int(stamps[row]) for row in self._rows_of(path, len(stamps))]

    def _ground_truth(self) -> GroundTruth | None:
        path = self._first_file("ref_poses.txt", "poses.txt")
        return None if path is None else GroundTruth(self._with_stamps(path, self.mount()))
