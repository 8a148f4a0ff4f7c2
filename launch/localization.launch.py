"""The odometry on a live lidar topic, and the node that gives the pose in a saved map."""

from launch import LaunchDescription
from launch.actions import OpaqueFunction

from steam_dicp_ros.ros.launching.arguments import live_arguments, map_arguments
from steam_dicp_ros.ros.launching.nodes import live_nodes


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *map_arguments("The folder of a saved map"),
            *live_arguments(),
            OpaqueFunction(function=live_nodes, args=["steam_dicp_localizer"]),
        ]
    )
