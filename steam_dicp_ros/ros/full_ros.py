"""The packages that a full ROS 2 has and the rclpy wheels lack. Each is None where it is missing."""

from importlib import import_module
from typing import Any


def _optional(name: str) -> Any:
    try:
        return import_module(name)
    except ImportError:
        return None


tf2_ros = _optional("tf2_ros")
tf2_msgs = _optional("tf2_msgs.msg")
point_cloud2 = _optional("sensor_msgs_py.point_cloud2")
