"""A bag or a data set's folder, played into the odometry node."""

import os
from pathlib import Path
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown, TimerAction
from launch.events.process import ProcessExited
from launch_ros.actions import Node

from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.io.datasets.aevascenes import AevaScenes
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
    arguments += [f"--{name.replace('_', '-')}={given[name]}" for name in ("imu_topic", "format") if given[name]]
    config = load_config(given["config"] or None, topics=launching.topic_list(context))
    topics = list(config.lidars) or launching.topic_list(context)
    if not topics and Path(given["input"]).expanduser().joinpath(AevaScenes.index).is_file():
        topics = list(AevaScenes(Path(given["input"]).expanduser(), ()).lidars)
    arguments += [f"--topic={topic}" for topic in topics]
    overrides: dict[str, Any] = ALREADY_DECODED | {"use_sim_time": True}
    if config.lidar_settings:  # the later of two wins
        undone = [f"{topic}.{name}={value}" for topic in topics for name, value in ALREADY_DECODED.items()]
        overrides["lidar_settings"] = [*config.lidar_settings, *undone]
    arguments += [f"--output-topic={topics[0]}"] if len(config.lidars) == 1 else []

    def after_playing(event: ProcessExited, context: LaunchContext) -> list[Any]:
        if context.is_shutdown or (event.returncode == 0 and launching.flag(context, "rviz")):
            return []  # the result stays on the screen
        return [TimerAction(period=LAST_SCAN_TIME, actions=[Shutdown(reason="the recording has ended")])]

    options = launching.process_options(context)
    player = Node(
        package=launching.PACKAGE, executable="steam-dicp", arguments=arguments, on_exit=after_playing, **options
    )
    return [
        *launching.odometry_nodes(context, topics if topics[1:] or config.lidars else ["points"], "imu", overrides),
        player,
    ]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("input", description="A bag, or a data set's folder"),
            DeclareLaunchArgument("rate", default_value="1.0", description="Speed against real time"),
            DeclareLaunchArgument("loop", default_value="false", description="Start again at the end"),
            DeclareLaunchArgument("topic", default_value="", description="The bag's topic, or several with commas"),
            DeclareLaunchArgument("imu_topic", default_value="", description="The bag's Imu topic; implies use_imu"),
            DeclareLaunchArgument("format", default_value="", description="The folder's layout, if that is unclear"),
            *launching.common_arguments(),
            OpaqueFunction(function=nodes),
        ]
    )
