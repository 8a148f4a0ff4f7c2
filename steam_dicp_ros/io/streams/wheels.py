"""The wheels' stream. Only the twist counts."""

from typing import Any

from steam_dicp_ros.io.streams.stream import Stream, deviation_of
from steam_dicp_ros.wheels import WheelSample

_SPEED, _YAW_RATE = 0, 35  # their variances among the 36 entries


def _from_message(message: Any, stamp_ns: int) -> WheelSample:
    twist, deviations = message.twist, [0.0, 0.0]
    if hasattr(twist, "covariance"):
        twist, deviations = twist.twist, [deviation_of(twist.covariance[one]) for one in (_SPEED, _YAW_RATE)]
    return WheelSample(stamp_ns, twist.linear.x, twist.angular.z, twist.linear.y, *deviations)


def _to_fields(sample: WheelSample) -> dict[str, Any]:
    speed, yaw_rate = sample.speed_deviation, sample.yaw_rate_deviation
    return {
        "twist.twist.linear.x": sample.speed,
        "twist.twist.linear.y": sample.sideways_speed,
        "twist.twist.angular.z": sample.yaw_rate,
        "twist.covariance": {_SPEED: speed * speed, _YAW_RATE: yaw_rate * yaw_rate},
    }


WHEELS = Stream(
    name="wheels",
    noun="wheel encoder",
    topic_option="wheel_topic",
    sample_type=WheelSample,
    message_types=(
        "geometry_msgs/msg/TwistWithCovarianceStamped",
        "nav_msgs/msg/Odometry",
        "geometry_msgs/msg/TwistStamped",
    ),
    columns=("time", "speed", "yaw_rate"),
    widths=(2, 3),
    from_message=_from_message,
    from_row=lambda stamp_ns, values: WheelSample(stamp_ns, *values),
    to_fields=_to_fields,
)
