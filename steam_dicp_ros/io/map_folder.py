"""The files that the command and the node both write of a map."""

from collections.abc import Sequence
from itertools import count
from pathlib import Path

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.geodetic_file import GEODETIC_HEADER, geodetic_line
from steam_dicp_ros.io.map_file import write_map
from steam_dicp_ros.io.pose_lines import kitti_line, tum_line
from steam_dicp_ros.io.result_names import GEODETIC
from steam_dicp_ros.maps.earth.geodesy import GeodeticPose
from steam_dicp_ros.maps.mapper import ClosedMap
from steam_dicp_ros.maps.saved_map import MAP_FILE


def write_map_files(folder: Path, closed: ClosedMap, cloud_format: str, voxel_size: float) -> None:
    closed.save(folder)
    write_map(folder / f"map.{cloud_format}", closed.points(voxel_size))


def write_trajectories(folder: Path, stamps_ns: Sequence[int], poses: Array) -> None:
    (folder / "trajectory.tum").write_text("".join(map(tum_line, stamps_ns, poses)))
    (folder / "trajectory_kitti.txt").write_text("".join(map(kitti_line, poses)))


def write_geodetic(folder: Path, poses: Sequence[GeodeticPose]) -> None:
    (folder / GEODETIC).write_text(GEODETIC_HEADER + "".join(map(geodetic_line, poses)))


def require_apart(extended: Path, folder: Path) -> None:
    """Raises `InputError` if saving in the folder would replace the map that is extended: a folder, or its file."""
    file = extended / MAP_FILE if extended.is_dir() else extended
    if folder.exists() and file.exists() and any(folder.samefile(one.parent) for one in (file, file.resolve())):
        raise InputError(f"{folder} holds the map that is extended, which is never changed. Save in another folder")


def folder_for_interrupted(folder: Path) -> Path:
    """For the map of an interrupted drive: the first free one of `interrupted`, `interrupted-2` and so on."""
    names = (f"interrupted-{number}" if number > 1 else "interrupted" for number in count(1))
    return next(folder / name for name in names if not (folder / name).exists())
