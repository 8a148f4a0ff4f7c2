"""The odometry node on a live lidar topic."""

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction
from launch_ros.actions import Node

from steam_dicp_ros.ros.launching import common_arguments, flag, odometry_nodes, topic_list


def nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    overrides = {"use_sim_time": flag(context, "use_sim_time")} if given["use_sim_time"] else {}
    return odometry_nodes(context, topic_list(context) or ["points"], given["imu_topic"] or "imu", overrides)


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument(
                "topic",
                default_value="points",
                description="The PointCloud2 topic; for several lidars, a list with commas",
            ),
            DeclareLaunchArgument("imu_topic", default_value="", description="The Imu topic; implies use_imu"),
            DeclareLaunchArgument("use_sim_time", default_value="", description="true to follow /clock"),
            *common_arguments(),
            OpaqueFunction(function=nodes),
        ]
    )
