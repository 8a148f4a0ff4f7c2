"""What the launch files share."""

import os
from typing import Any

from launch.actions import DeclareLaunchArgument, Shutdown
from launch.launch_context import LaunchContext
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from steam_dicp_ros.config import OF_LIDARS
from steam_dicp_ros.core.runtime.shared_files import shared_file
from steam_dicp_ros.io.config_file import find_config, load_config
from steam_dicp_ros.ros.arguments import NODE_NAME
from steam_dicp_ros.ros.environment import profile_environment

PACKAGE = "steam_dicp_ros"
_SAVING_TIME = "300"  # s that the mapper gets after Ctrl-C
VIEW_FRAME = "steam_dicp_view"  # which the RViz file follows, whatever the base is called


def common_arguments() -> list[DeclareLaunchArgument]:
    return [
        DeclareLaunchArgument(
            "config", default_value="", description="A parameter file, or a preset's name such as aeries_i"
        ),
        DeclareLaunchArgument("base_frame", default_value="", description="Overrides the parameter, if given"),
        DeclareLaunchArgument("odom_frame", default_value="", description="Overrides the parameter, if given"),
        DeclareLaunchArgument("use_imu", default_value="", description="Overrides the parameter, if given"),
        DeclareLaunchArgument("namespace", default_value="", description="The nodes' namespace"),
        DeclareLaunchArgument("rviz", default_value="false", description="Also start RViz 2"),
    ]


def live_arguments() -> list[DeclareLaunchArgument]:
    return [
        DeclareLaunchArgument(
            "topic", default_value="points", description="The PointCloud2 topic; for several lidars, a list with commas"
        ),
        DeclareLaunchArgument("imu_topic", default_value="", description="The Imu topic; implies use_imu"),
        DeclareLaunchArgument("use_sim_time", default_value="", description="true to follow /clock"),
        *common_arguments(),
    ]


def flag(context: LaunchContext, name: str) -> bool:
    text = context.launch_configurations[name]
    if text.lower() not in ("true", "false", "1", "0"):
        raise ValueError(f"the launch argument {name} must be true or false, not {text!r}")
    return text.lower() in ("true", "1")


def topic_list(context: LaunchContext) -> list[str]:
    """The launch argument `topic`: one name, or several with commas between and perhaps brackets around."""
    return [name for part in context.launch_configurations["topic"].split(",") if (name := part.strip(" []'\""))]


def config_files(context: LaunchContext) -> list[str]:
    """The parameter file, if any. launch_ros would only warn of one that is missing."""
    name = context.launch_configurations["config"]
    return [str(find_config(name))] if name else []


def process_options(context: LaunchContext) -> dict[str, Any]:
    namespace = context.launch_configurations["namespace"]
    return {"namespace": namespace or None, "output": "screen", "additional_env": profile_environment(os.environ)}


def live_nodes(context: LaunchContext, map_executable: str = "") -> list[Node]:
    """The odometry on live topics, and the mapper or the localiser if one is named."""
    given = context.launch_configurations
    clock = {"use_sim_time": flag(context, "use_sim_time")} if given["use_sim_time"] else {}
    topics, imu_topic = topic_list(context) or ["points"], given["imu_topic"] or "imu"
    if not map_executable:
        return odometry_nodes(context, topics, imu_topic, clock)
    texts = {name: ParameterValue(given[name], value_type=str) for name in ("map", "map_frame")}
    return [
        Node(
            package=PACKAGE,
            executable=map_executable,
            parameters=[texts | clock],
            on_exit=Shutdown(),
            sigterm_timeout=_SAVING_TIME,
            **process_options(context),
        ),
        *odometry_nodes(context, topics, imu_topic, clock, (f"rviz/{map_executable}.rviz", given["map_frame"])),
    ]


def odometry_nodes(
    context: LaunchContext,
    topics: list[str],
    imu_topic: str,
    overrides: dict[str, Any],
    view: tuple[str, str] = ("rviz/steam_dicp.rviz", ""),
) -> list[Node]:
    """The node, and RViz if it was asked for. The end of either ends the launch.

    `view` is RViz's file and its fixed frame, by default the odometry's.
    """
    given, files = context.launch_configurations, config_files(context)
    frames = {name: given[name] for name in ("base_frame", "odom_frame") if given[name]}
    frames |= {"view_frame": VIEW_FRAME} if flag(context, "rviz") else {}
    if given["use_imu"] or given["imu_topic"]:
        overrides = overrides | {"use_imu": not given["use_imu"] or flag(context, "use_imu")}
    chosen = [] if topics == ["points"] else topics
    config = load_config(given["config"] or None, topics=chosen)
    if config.lidars and chosen:
        of_lidars = {name: list(getattr(config, name)) for name in OF_LIDARS}
        overrides = {name: value for name, value in of_lidars.items() if value} | overrides
    shared = process_options(context) | {"remappings": [("points", topics[0]), ("imu", imu_topic)]}
    parameters = [*files, *([frames | overrides] if frames or overrides else [])]
    nodes = [
        Node(
            package=PACKAGE,
            executable="steam_dicp_node",
            name=NODE_NAME,
            parameters=parameters,
            on_exit=Shutdown(),
            **shared,
        )
    ]
    if flag(context, "rviz"):
        fixed_frame, shown = view[1] or given["odom_frame"] or config.odom_frame, config.lidars or topics
        shared["remappings"] = [(f"points_{number}", topic) for number, topic in enumerate(shown[1:], 2)]
        shared["on_exit"] = Shutdown(reason="RViz was closed")
        arguments = ["-d", str(shared_file(view[0])), "-f", fixed_frame]
        clock = {"use_sim_time": overrides.get("use_sim_time", False)}
        nodes.append(Node(package="rviz2", executable="rviz2", arguments=arguments, parameters=[clock], **shared))
    return nodes
