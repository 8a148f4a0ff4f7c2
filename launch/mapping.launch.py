"""The odometry on a live lidar topic, and the node that makes a map of the drive."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from steam_dicp_ros.ros.launching import live_arguments, live_nodes


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("map", default_value="map", description="The folder that the map is saved in"),
            DeclareLaunchArgument("map_frame", default_value="map", description="The map's frame"),
            *live_arguments(),
            OpaqueFunction(function=live_nodes, args=["steam_dicp_mapper"]),
        ]
    )
