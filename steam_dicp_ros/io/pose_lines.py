"""One line of each trajectory format."""

from collections.abc import Iterable

from steam_dicp_ros.core.numerics.se3 import quaternion
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.io.text import format_stamp


def stamped_line(stamp_ns: int, values: Iterable[float]) -> str:
    return f"{format_stamp(stamp_ns)} {_numbers(values)}\n"


def tum_line(stamp_ns: int, pose: Array) -> str:
    return stamped_line(stamp_ns, (*pose[:3, 3], *quaternion(pose)))


def kitti_line(pose: Array) -> str:
    return _numbers(pose[:3].ravel()) + "\n"


def _numbers(values: Iterable[float]) -> str:
    return " ".join(f"{value:.9f}" for value in values)
