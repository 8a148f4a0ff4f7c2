"""A bag or a data set's folder, played into the odometry node, and into the localiser with a map or GNSS."""

import os
from pathlib import Path
from typing import Any

from launch import LaunchContext, LaunchDescription
from launch.actions import DeclareLaunchArgument, OpaqueFunction, Shutdown, TimerAction
from launch.events.process import ProcessExited
from launch_ros.actions import Node

from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.io.datasets.aevascenes import AevaScenes
from steam_dicp_ros.io.streams.listed import STREAMS
from steam_dicp_ros.ros.arguments import NODE_NAME
from steam_dicp_ros.ros.launching.arguments import (
    common_arguments,
    config_files,
    flag,
    map_arguments,
    switches,
    topic_arguments,
    topic_list,
)
from steam_dicp_ros.ros.launching.exits import Exits
from steam_dicp_ros.ros.launching.nodes import PACKAGE, estimating_nodes, process_options

# The player has applied these settings, and publishes the driver's usual fields.
ALREADY_DECODED = {"doppler_field": "", "doppler_sign": 1, "doppler_scale": 1.0, "point_scale": 1.0}
ALREADY_DECODED |= {"time_field": "", "time_unit": "ns", "time_origin": "stamp"}
LAST_SCAN_TIME = 2.0  # s


def nodes(context: LaunchContext) -> list[Node]:
    given = context.launch_configurations
    arguments = ["play", os.path.expanduser(given["input"]), "--rate", given["rate"], "--wait-for", NODE_NAME]
    arguments += ["--loop"] if flag(context, "loop") else []
    arguments += [f"--config={file}" for file in config_files(context)]
    passed_on = *(stream.topic_option for stream in STREAMS), "format"
    arguments += [f"--{name.replace('_', '-')}={given[name]}" for name in passed_on if given[name]]
    config = load_config(given["config"] or None, topics=topic_list(context))
    topics = list(config.lidars) or topic_list(context)
    if not topics and Path(given["input"]).expanduser().joinpath(AevaScenes.index).is_file():
        topics = list(AevaScenes(Path(given["input"]).expanduser(), ()).lidars)
    arguments += [f"--topic={topic}" for topic in topics]
    overrides: dict[str, Any] = ALREADY_DECODED | {"use_sim_time": True}
    if config.lidar_settings:  # the later of two wins
        undone = [f"{topic}.{name}={value}" for topic in topics for name, value in ALREADY_DECODED.items()]
        overrides["lidar_settings"] = [*config.lidar_settings, *undone]
    arguments += [f"--output-topic={topics[0]}"] if len(config.lidars) == 1 else []

    is_located = bool(given["map"]) or switches(context).get("use_gnss", config.use_gnss)
    arguments += [f"--wait-for-topic={NODE_NAME}/settled_points"] if is_located else []
    exits = Exits(flag(context, "respawn"), needs_map_node=True)

    def after_playing(event: ProcessExited, context: LaunchContext) -> list[Any]:
        exits.note(event, context)
        if context.is_shutdown or (event.returncode == 0 and flag(context, "rviz")):
            return []  # the result stays on the screen
        return [TimerAction(period=LAST_SCAN_TIME, actions=[Shutdown(reason="the recording has ended")])]

    options = process_options(context)
    player = Node(package=PACKAGE, executable="steam-dicp", arguments=arguments, on_exit=after_playing, **options)
    topics = topics if topics[1:] or config.lidars else ["points"]
    map_node = "steam_dicp_localizer" if is_located else ""
    return [*estimating_nodes(context, topics, {}, overrides, map_node, exits), player]


def generate_launch_description() -> LaunchDescription:
    return LaunchDescription(
        [
            DeclareLaunchArgument("input", description="A bag, or a data set's folder"),
            DeclareLaunchArgument("rate", default_value="1.0", description="Speed against real time"),
            DeclareLaunchArgument("loop", default_value="false", description="Start again at the end"),
            DeclareLaunchArgument("topic", default_value="", description="The bag's topic, or several with commas"),
            *topic_arguments("The bag's"),
            DeclareLaunchArgument("format", default_value="", description="The folder's layout, if that is unclear"),
            *map_arguments("The folder of a saved map to localise in"),
            *common_arguments(),
            OpaqueFunction(function=nodes),
        ]
    )
