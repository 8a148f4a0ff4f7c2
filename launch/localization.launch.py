"""The odometry on a live lidar topic, and the node that gives the pose in a saved map."""

from launch import LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction

from steam_dicp_ros.ros.launching import live_arguments, live_nodes


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("map", description="The folder of a saved map"),
            DeclareLaunchArgument("map_frame", default_value="map", description="The map's frame"),
            *live_arguments(),
            OpaqueFunction(function=live_nodes, args=["steam_dicp_localizer"]),
        ]
    )
