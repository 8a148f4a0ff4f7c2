"""The launch arguments, and their values."""

from launch.actions import DeclareLaunchArgument
from launch.launch_context import LaunchContext

from steam_dicp_ros.io.config_file import find_config
from steam_dicp_ros.io.streams.listed import STREAMS


def common_arguments() -> list[DeclareLaunchArgument]:
    return [
        DeclareLaunchArgument(
            "config", default_value="", description="A parameter file, or a preset's name such as aeries_i"
        ),
        DeclareLaunchArgument("base_frame", default_value="", description="Overrides the parameter, if given"),
        DeclareLaunchArgument("odom_frame", default_value="", description="Overrides the parameter, if given"),
        DeclareLaunchArgument("use_imu", default_value="", description="Overrides the parameter, if given"),
        DeclareLaunchArgument("use_wheels", default_value="", description="Overrides the parameter, if given"),
        DeclareLaunchArgument("use_gnss", default_value="", description="Overrides the parameter, if given"),
        DeclareLaunchArgument("namespace", default_value="", description="The nodes' namespace"),
        DeclareLaunchArgument("rviz", default_value="false", description="Also start RViz 2"),
        DeclareLaunchArgument("respawn", default_value="false", description="Start a node again if it dies"),
    ]


def map_arguments(meaning: str) -> list[DeclareLaunchArgument]:
    return [
        DeclareLaunchArgument("map", default_value="", description=f"{meaning}. Overrides the parameter, if given"),
        DeclareLaunchArgument("map_frame", default_value="", description="Overrides the parameter, if given"),
    ]


def live_arguments() -> list[DeclareLaunchArgument]:
    return [
        DeclareLaunchArgument(
            "topic", default_value="points", description="The PointCloud2 topic; for several lidars, a list with commas"
        ),
        *topic_arguments("The"),
        DeclareLaunchArgument("use_sim_time", default_value="", description="true to follow /clock"),
        *common_arguments(),
    ]


def topic_arguments(whose: str) -> list[DeclareLaunchArgument]:
    return [
        DeclareLaunchArgument("imu_topic", default_value="", description=f"{whose} Imu topic; implies use_imu"),
        DeclareLaunchArgument(
            "wheel_topic", default_value="", description=f"{whose} wheel odometry; implies use_wheels"
        ),
        DeclareLaunchArgument("gnss_topic", default_value="", description=f"{whose} NavSatFix topic; implies use_gnss"),
    ]


def switches(context: LaunchContext) -> dict[str, bool]:
    """`use_imu` and its like, as far as the arguments decide them."""
    given = context.launch_configurations
    decided = (one for one in STREAMS if given[one.switch] or given[one.topic_option])
    return {one.switch: not given[one.switch] or flag(context, one.switch) for one in decided}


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
