"""The IMU's stream."""

import math
from collections.abc import Sequence
from typing import Any

from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.io.streams.stream import Stream, vector_fields


def _from_message(message: Any, stamp_ns: int) -> ImuSample:
    rate = _reading(message.angular_velocity, message.angular_velocity_covariance)
    return ImuSample(stamp_ns, rate, _reading(message.linear_acceleration, message.linear_acceleration_covariance))


def _reading(vector: Any, covariance: Sequence[float]) -> tuple[float, ...]:
    """Not a number if it is marked as absent, as REP 145 says."""
    return (math.nan,) * 3 if covariance[0] == -1.0 else (vector.x, vector.y, vector.z)


def _from_row(stamp_ns: int, values: list[float]) -> ImuSample | None:
    return None if any(map(math.isnan, values)) else ImuSample(stamp_ns, values[:3], values[3:] or (0.0, 0.0, 0.0))


def _to_fields(sample: Any) -> dict[str, Any]:
    return {
        "orientation.w": 1.0,
        "orientation_covariance": {0: -1.0},  # it has none
        **vector_fields("angular_velocity", sample.angular_velocity),
        **vector_fields("linear_acceleration", sample.linear_acceleration),
    }


IMU = Stream(
    name="imu",
    noun="IMU",
    topic_option="imu_topic",
    sample_type=ImuSample,
    message_types=("sensor_msgs/msg/Imu",),
    columns=("time", "wx", "wy", "wz", "ax", "ay", "az"),
    widths=(4, 7),
    from_message=_from_message,
    from_row=_from_row,
    to_fields=_to_fields,
)
