"""The odometry on a live lidar topic, and the node that makes a map of the drive."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from steam_dicp_ros.ros.launching.arguments import live_arguments, map_arguments
from steam_dicp_ros.ros.launching.nodes import live_nodes


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            *map_arguments("The folder that the map is saved in"),
            DeclareLaunchArgument("extend", default_value="", description="The folder of a map to go on with"),
            *live_arguments(),
            OpaqueFunction(function=live_nodes, args=["steam_dicp_mapper"]),
        ]
    )
