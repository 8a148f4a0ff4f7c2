"""The KITTI layouts. Their ground truth is that of a camera or of the INS, and is moved to the lidar here."""

from pathlib import Path

import numpy as np

from steam_dicp_ros.core.numerics.rotations import pose_from_mount, poses_from_quaternions
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.cloud import point_records
from steam_dicp_ros.io.datasets.cloud_files import read_ply
from steam_dicp_ros.io.datasets.folder import NOMINAL_PERIOD_NS, Folder, floats, numbered_files
from steam_dicp_ros.io.decoder import DOPPLER_NAMES
from steam_dicp_ros.io.recording import GroundTruth
from steam_dicp_ros.io.text import Row, as_matrix, read_rows, split_lines
from steam_dicp_ros.io.trajectories import Trajectory, poses_from_matrices

_EARTH_RADIUS = 6378137.0
_LOWEST, _ELEVATION_FIX = -5.0, np.radians(0.205)

# The PLY releases ship no calibration. These are KITTI's published ones, as x, y, z and a quaternion.
_CAMERA_LIDAR = {
    range(0, 3): (-0.0120, -0.0540, -0.2922, -0.4998883, 0.5037014, -0.4960555, -0.5003254),
    range(3, 4): (-0.0028, -0.0751, -0.2721, 0.4947773, -0.4999698, 0.4999128, 0.5052849),
    range(4, 13): (-0.0048, -0.0734, -0.3340, -0.4991459, 0.5040848, -0.4968173, -0.4999245),
}
_KITTI_360_INS_LIDAR = (0.7710, 0.2985, -0.8363, 0.9999812, 0.0028950, 0.0052046, 0.0014917)


class Kitti(Folder):
    """The odometry benchmark."""

    format, subfolders = "kitti", ("velodyne",)
    record = floats("x", "y", "z", "intensity")

    def _stamps(self) -> list[int]:
        return self._listed_stamps("times.txt")

    def _ground_truth(self) -> GroundTruth | None:
        path = self._first_file("poses.txt", f"../../poses/{self.path.name}.txt")
        if path is None:
            return None
        if not (self.path / "calib.txt").is_file():
            raise InputError(f"{path} holds camera poses, and {self.path} has no calib.txt to move them to the lidar")
        return GroundTruth(self._with_stamps(path, _calibration(self.path / "calib.txt", "Tr:")))


class KittiRaw(Folder):
    """KITTI raw and KITTI-360."""

    format, subfolders = "kitti-raw", ("velodyne_points/data",)
    record = Kitti.record

    def _stamps(self) -> list[int]:
        return self._listed_stamps("velodyne_points/timestamps.txt", "timestamps.txt")

    def _ground_truth(self) -> GroundTruth | None:
        if (oxts := numbered_files(self.path / "oxts/data", "txt")) and (
            path := self._first_file("../calib_imu_to_velo.txt")
        ):
            rows = [read_rows(file)[0] for _, file in oxts]
            values = as_matrix([Row(row.place, (row.cells + [""] * 6)[:6]) for row in rows])
            return self._by_number(
                [number for number, _ in oxts], _ins_poses(values) @ np.linalg.inv(_calibration(path, "R:", "T:"))
            )
        if path := self._first_file(f"../../data_poses/{self.path.name}/poses.txt"):
            folder, rows = self.path.parent.parent / "calibration", read_rows(path)
            ins_camera = _calibration(folder / "calib_cam_to_pose.txt", "image_00:")
            values = as_matrix(rows)
            if values.shape[1] != 13:
                raise InputError(f"{path} has {values.shape[1]} columns, not a frame number and a 3 x 4 pose")
            poses = poses_from_matrices(rows, values[:, 1:]) @ ins_camera
            return self._by_number(
                list(values[:, 0]), poses @ np.linalg.inv(_calibration(folder / "calib_cam_to_velo.txt"))
            )
        return None

    def _by_number(self, numbers: list[int], poses: Array) -> GroundTruth | None:
        stamps = dict(zip(self.numbers, self.stamps_ns, strict=True))
        rows = [row for row, number in enumerate(numbers) if number in stamps]
        return GroundTruth(Trajectory(poses[rows], np.array([stamps[numbers[row]] for row in rows]))) if rows else None


class KittiPly(Folder):
    """KITTI-raw and KITTI-360 as released with CT-ICP, with the paper's corrections."""

    format, subfolders, suffix = "kitti-ply", ("frames",), "ply"

    def fits(self) -> bool:
        """Named as in that release, and without Doppler, which this layout would drop."""
        with self.files[0].open("rb") as file:
            words = file.read(4096).partition(b"end_header")[0].decode("latin-1").lower().split()
        return self.files[0].name.startswith("frame_") and not set(words) & set(DOPPLER_NAMES)

    @property
    def is_kitti_360(self) -> bool:
        return len(self.files[0].stem) == len("frame_00000")

    def _stamps(self) -> list[int]:
        return [(number - self.numbers[0]) * NOMINAL_PERIOD_NS for number in self._checked_numbers(10**9)]

    def _ground_truth(self) -> GroundTruth | None:
        path = self._first_file(f"{self.path.name}.txt")
        if path is None or not self.path.name.isdecimal():
            return None
        known = [value for sequences, value in _CAMERA_LIDAR.items() if int(self.path.name) in sequences]
        values = np.array(_KITTI_360_INS_LIDAR if self.is_kitti_360 else [*known, _CAMERA_LIDAR[range(0, 3)]][0])
        return GroundTruth(self._with_stamps(path, poses_from_quaternions(values[:3], values[3:])), True, path.name)

    def _read(self, index: int) -> Array:
        vertices = read_ply(self.files[index])
        with np.errstate(all="ignore"):
            vertices = vertices[vertices["z"] >= _LOWEST]
            x, y, z = (vertices[axis].astype(np.float32) for axis in "xyz")
            flat, cos, sin = np.hypot(x, y), np.cos(_ELEVATION_FIX), np.sin(_ELEVATION_FIX)
            shrink = cos - sin * z / flat
            points = np.column_stack([x * shrink, y * shrink, z * cos + flat * sin])
            others = [name for name in vertices.dtype.names or () if name not in ("x", "y", "z")]
            if not others or len(vertices) == 0:
                return point_records(points)
            times = vertices[next((name for name in others if "time" in name), others[0])].astype(float)
            known = times[np.isfinite(times)] if np.isfinite(times).any() else np.zeros(1)
            stretched = (times - known.min()) / (np.ptp(known) or 1.0) * NOMINAL_PERIOD_NS * 1e-9
            return point_records(points, time=stretched.astype("<f4"))


def _calibration(path: Path, *keys: str) -> Array:
    """The pose on the line with one key, on the lines of a rotation and a translation, or on the only line."""
    lines = list(split_lines(path))
    parts = [next((row.cells[1:] for row in lines if row.cells[0] == key), []) for key in keys]
    cells = [cell for part in parts for cell in part] if keys or not lines else lines[0].cells
    if len(cells) != 12:
        raise InputError(f"{path} has no 3 x 4 transform {' and '.join(keys)}")
    row = Row(str(path), cells)
    values = np.array(row.numbers())
    if len(keys) == 2:
        values = np.column_stack([values[:9].reshape(3, 3), values[9:]])
    return poses_from_matrices([row], values.reshape(1, 12))[0]


def _ins_poses(readings: Array) -> Array:
    """From latitude, longitude, altitude, roll, pitch and yaw, in the Mercator projection that KITTI uses."""
    latitude, longitude = np.radians(np.clip(readings[:, 0], -89.0, 89.0)), np.radians(readings[:, 1])
    scale = _EARTH_RADIUS * np.cos(latitude[0])
    east, north = scale * longitude, scale * np.log(np.tan(0.25 * np.pi + 0.5 * latitude))
    return np.array(
        [pose_from_mount(row) for row in np.column_stack([east - east[0], north - north[0], readings[:, 2:]])]
    )
