"""The odometry node on a live lidar topic."""

from launch import LaunchDescription
from launch.actions import OpaqueFunction

from steam_dicp_ros.ros.launching import live_arguments, live_nodes


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription([*live_arguments(), OpaqueFunction(function=live_nodes)])
