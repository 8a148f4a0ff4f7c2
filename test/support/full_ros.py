"""Whether this is a full ROS 2 with the package built in it."""

from importlib.util import find_spec

import pytest


def require_full_ros():
    for name in ("launch_testing", "launch_ros", "tf2_ros", "sensor_msgs_py", "ros2launch"):
        if find_spec(name) is None:
            pytest.skip(f"needs a full ROS 2: {name} is not installed", allow_module_level=True)


def package_is_built():
    from ament_index_python import get_packages_with_prefixes

    return "steam_dicp_ros" in get_packages_with_prefixes()
