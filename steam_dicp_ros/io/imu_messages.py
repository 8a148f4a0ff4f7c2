"""IMU samples as ROS messages and text files hold them."""

import math
from collections.abc import Iterator, Sequence
from logging import WARNING
from pathlib import Path
from typing import Any, NamedTuple

from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.io.text import Table

IMU_COLUMNS = ("time", "wx", "wy", "wz", "ax", "ay", "az")


class ImuMessage(NamedTuple):
    sample: ImuSample
    frame_id: str
    arrival_ns: int  # when it was recorded

    @classmethod
    def from_message(cls, message: Any, arrival_ns: int = 0) -> "ImuMessage":
        """From an Imu of rclpy or of a bag."""
        rate = _reading(message.angular_velocity, message.angular_velocity_covariance)
        force = _reading(message.linear_acceleration, message.linear_acceleration_covariance)
        sample = ImuSample(message.header.stamp.sec * 10**9 + message.header.stamp.nanosec, rate, force)
        return cls(sample, message.header.frame_id.lstrip("/"), arrival_ns)


def _reading(vector: Any, covariance: Sequence[float]) -> tuple[float, ...]:
    """Not a number if it is marked as absent, as REP 145 says."""
    return (math.nan,) * 3 if covariance[0] == -1.0 else (vector.x, vector.y, vector.z)


def read_imu_table(path: Path, frame_id: str) -> Iterator[ImuMessage]:
    """Lines of time, rate and perhaps force. A header that has all the usual names may put them in another order."""
    table = Table(path)
    header, first, rows = table.header, table.first, iter(table)
    width = 7 if len(first.cells) >= 7 else 4
    named = set(IMU_COLUMNS[:width]) <= set(header)
    order = [header.index(name) for name in IMU_COLUMNS[:width]] if named else list(range(width))
    if not named and len(first.cells) != width:
        raise InputError(f"{path} must have the columns {', '.join(IMU_COLUMNS)}, or the first four of them")
    count = len(header if named else first.cells)
    for row in rows:
        if len(row.cells) != count:
            if row != first and next(rows, None) is None:
                return  # cut off while it was written
            raise InputError(f"{row.place}: {len(row.cells)} values, where the first line has {count}")
        if any(row.cells[column].lower().lstrip("+-") in ("nan", "inf") for column in order):
            continue  # as the node drops such a sample
        ordered = row._replace(cells=[row.cells[column] for column in order])
        stamp_ns, values = ordered.stamp_ns(), [*ordered.numbers(), 0.0, 0.0, 0.0]
        yield ImuMessage(ImuSample(stamp_ns, values[1:4], values[4:7]), frame_id, stamp_ns)


class OneImu:
    """Keeps to the first frame on a topic, as mixing two sensors' readings would spoil both."""

    def __init__(self) -> None:
        self.frame_id: str | None = None
        self._notices = Notices()

    def admits(self, message: ImuMessage) -> bool:
        self.frame_id = message.frame_id if self.frame_id is None else self.frame_id
        if message.frame_id != self.frame_id:
            self._notices.once(
                WARNING,
                f"IMU samples come in the frames {self.frame_id!r} and {message.frame_id!r}; only the first is used. "
                "Give each IMU a topic of its own",
                "frames",
            )
        return message.frame_id == self.frame_id
