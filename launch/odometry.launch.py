"""The odometry node on a live lidar topic."""

from launch import LaunchDescription
from launch.actions import OpaqueFunction

from steam_dicp_ros.ros.launching.arguments import live_arguments
from steam_dicp_ros.ros.launching.nodes import live_nodes


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription([*live_arguments(), OpaqueFunction(function=live_nodes)])
