"""A bag or a data set's folder, played into the odometry node."""

import os
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown, TimerAction
from launch.events.process import ProcessExited
from launch_ros.actions import Node

from steam_dicp_ros.ros import launching

# The player has applied these settings, and publishes the driver's usual fields.
ALREADY_DECODED = {"doppler_field": "", "doppler_sign": 1, "doppler_scale": 1.0, "point_scale": 1.0}
ALREADY_DECODED |= {"time_field": "", "time_unit": "ns", "time_origin": "stamp"}
LAST_SCAN_TIME = 2.0  # s


def nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    arguments = ["play", os.path.expanduser(given["input"]), "--rate", given["rate"], "--wait-for", launching.NODE_NAME]
    arguments += ["--loop"] if launching.flag(context, "loop") else []
    arguments += [f"--config={file}" for file in launching.config_files(context)]
    arguments += [
        f"--{name.replace('_', '-')}={given[name]}" for name in ("topic", "imu_topic", "format") if given[name]
    ]

    def after_playing(event: ProcessExited, context: LaunchContext) -> list[Any]:
        if context.is_shutdown or (event.returncode == 0 and launching.flag(context, "rviz")):
            return []  # the result stays on the screen
        return [TimerAction(period=LAST_SCAN_TIME, actions=[Shutdown(reason="the recording has ended")])]

    options = launching.process_options(context)
    player = Node(
        package=launching.PACKAGE, executable="steam-dicp", arguments=arguments, on_exit=after_playing, **options
    )
    return [*launching.odometry_nodes(context, "points", "imu", ALREADY_DECODED | {"use_sim_time": True}), player]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("input", description="A bag, or a data set's folder"),
            DeclareLaunchArgument("rate", default_value="1.0", description="Speed against real time"),
            DeclareLaunchArgument("loop", default_value="false", description="Start again at the end"),
            DeclareLaunchArgument("topic", default_value="", description="The bag's topic, if it has several"),
            DeclareLaunchArgument("imu_topic", default_value="", description="The bag's Imu topic; implies use_imu"),
            DeclareLaunchArgument("format", default_value="", description="The folder's layout, if that is unclear"),
            *launching.common_arguments(),
            OpaqueFunction(function=nodes),
        ]
    )
