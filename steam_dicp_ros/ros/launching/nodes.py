"""The processes of a launch: the odometry, the mapper or the localiser, and RViz."""

import os
from dataclasses import asdict
from pathlib import Path
from typing import Any

from launch.actions import Shutdown
from launch.launch_context import LaunchContext
from launch_ros.actions import Node
from launch_ros.parameter_descriptions import ParameterValue

from steam_dicp_ros.config import GNSS_PARAMETERS, MAP_NODE_PARAMETERS, Config, is_ros_parameter
from steam_dicp_ros.core.runtime.shared_files import shared_file
from steam_dicp_ros.core.runtime.whole_file import require_writable
from steam_dicp_ros.errors import ConfigError
from steam_dicp_ros.io.config_file import for_ros, load_config, mapping_preset, read_sections
from steam_dicp_ros.io.streams.listed import STREAMS
from steam_dicp_ros.ros.arguments import NODE_NAME
from steam_dicp_ros.ros.environment import profile_environment
from steam_dicp_ros.ros.launching.arguments import config_files, flag, switches, topic_list
from steam_dicp_ros.ros.launching.exits import Exits

PACKAGE = "steam_dicp_ros"
VIEW_FRAME = "steam_dicp_view"  # which the RViz file follows, whatever the base is called
_SAVING_TIME = "300"  # s that the mapper gets after Ctrl-C
_RESPAWN_DELAY = 1.0  # s


def live_nodes(context: LaunchContext, map_node: str = "") -> list[Node]:
    """The odometry on live topics, and the mapper or the localiser if one is named."""
    given = context.launch_configurations
    clock = {"use_sim_time": flag(context, "use_sim_time")} if given["use_sim_time"] else {}
    topics = topic_list(context) or ["points"]
    stream_topics = {one.name: given[one.topic_option] or one.name for one in STREAMS}
    return estimating_nodes(context, topics, stream_topics, clock, map_node, Exits(flag(context, "respawn")))


def estimating_nodes(
    context: LaunchContext,
    topics: list[str],
    stream_topics: dict[str, str],
    overrides: dict[str, Any],
    map_node: str,
    exits: Exits,
) -> list[Node]:
    """`overrides` are parameters of the odometry. `map_node` is an executable's name, or empty."""
    given = context.launch_configurations
    base = mapping_preset() if map_node == "steam_dicp_mapper" else None
    config = load_config(given["config"] or None, topics=[] if topics == ["points"] else topics, base=base)
    options = process_options(context) | {"respawn": flag(context, "respawn"), "respawn_delay": _RESPAWN_DELAY}
    clock = {name: value for name, value in overrides.items() if name == "use_sim_time"}
    odometry = Node(
        package=PACKAGE,
        executable="steam_dicp_node",
        name=NODE_NAME,
        parameters=[*([str(base)] if base else []), *_odometry_parameters(context, config, overrides)],
        remappings=[("points", topics[0]), *stream_topics.items()],
        on_exit=exits.of_odometry,
        **options,
    )
    nodes, view = [odometry], ("rviz/steam_dicp.rviz", given["odom_frame"] or config.odom_frame)
    if map_node:
        values = _map_parameters(context, map_node, config) | clock
        options |= {"on_exit": exits.of_map_node, "sigterm_timeout": _SAVING_TIME}
        nodes.append(
            Node(
                package=PACKAGE,
                executable=map_node,
                parameters=[_verbatim(values)],
                remappings=list(stream_topics.items()),
                **options,
            )
        )
        view = f"rviz/{map_node}.rviz", values.get("map_frame", "map")
    if flag(context, "rviz"):
        further = (config.lidars or topics)[1:]
        rviz = Node(
            package="rviz2",
            executable="rviz2",
            arguments=["-d", str(shared_file(view[0])), "-f", view[1]],
            parameters=[{"use_sim_time": False} | clock],
            remappings=[("points", topics[0]), *((f"points_{number}", one) for number, one in enumerate(further, 2))],
            on_exit=Shutdown(reason="RViz was closed"),
            **process_options(context),
        )
        nodes.append(rviz)
    return nodes


def process_options(context: LaunchContext) -> dict[str, Any]:
    namespace = context.launch_configurations["namespace"]
    return {"namespace": namespace or None, "output": "screen", "additional_env": profile_environment(os.environ)}


def _odometry_parameters(context: LaunchContext, config: Config, overrides: dict[str, Any]) -> list[Any]:
    given, files = context.launch_configurations, config_files(context)
    values: dict[str, Any] = {}
    if config.lidars != load_config(given["config"] or None).lidars:
        # The topics have chosen among the file's lidars. An override cannot empty a list, so the file is replaced.
        sections = _sections_for(context, NODE_NAME)
        values = {name: value for section in sections for name, value in section.items() if is_ros_parameter(name)}
        values, files = values | asdict(config), []
    values |= {name: given[name] for name in ("base_frame", "odom_frame") if given[name]}
    values |= {"view_frame": VIEW_FRAME} if flag(context, "rviz") else {}
    values |= switches(context)
    return [*files, *([_verbatim(values | overrides)] if values or overrides else [])]


def _map_parameters(context: LaunchContext, node: str, config: Config) -> dict[str, Any]:
    """Raises, before anything is started, if the map's folder will not do."""
    # `publish_tf` for all nodes is the odometry's: it is turned off where a filter gives odom, and map is still wanted.
    for_all, own = _sections_for(context, node)
    values = {name: value for name, value in for_all.items() if name in MAP_NODE_PARAMETERS or is_ros_parameter(name)}
    values |= {name: getattr(config, name) for name in GNSS_PARAMETERS if getattr(config, name)}
    given = context.launch_configurations
    values |= own | {name: given[name] for name in ("map", "map_frame", "extend") if given.get(name)}
    values |= {name: value for name, value in switches(context).items() if name in GNSS_PARAMETERS}
    if node == "steam_dicp_mapper":
        require_writable(Path(str(values.setdefault("map", "map"))).expanduser().absolute())
        if values.get("extend"):
            _check_extension(*(Path(str(values[name])).expanduser() for name in ("extend", "map")))
    elif "map" not in values and not values.get("use_gnss"):
        raise ConfigError("give the folder of a saved map, as map:=FOLDER, or gnss_topic:=TOPIC to do without one")
    elif "map" in values and not Path(str(values["map"])).expanduser().exists():
        raise ConfigError(f"there is no map at {values['map']}")
    return values


def _check_extension(extended: Path, folder: Path) -> None:
    if not extended.exists():
        raise ConfigError(f"there is no map at {extended}")
    if extended.resolve() == folder.resolve():
        raise ConfigError(f"the map {extended} is never changed by extending it: give another folder as map:=FOLDER")


def _sections_for(context: LaunchContext, node: str) -> tuple[dict[str, Any], dict[str, Any]]:
    """What the parameter file has for all nodes, and for this one."""
    sections = {key: values for file in config_files(context) for key, values in read_sections(Path(file)).items()}
    namespace = f"/{context.launch_configurations['namespace'].strip('/')}".rstrip("/")
    for_all = ("/**", f"{namespace}/**", f"{namespace}/*")
    own = (f"/{node}", f"/**/{node}", f"/*/{node}", f"{namespace}/{node}")
    first, second = (
        {name: value for key in keys for name, value in sections.get(key, {}).items()} for keys in (for_all, own)
    )
    return first, second


class _Verbatim(ParameterValue):  # type: ignore[misc]
    """A value that launch_ros passes on as it is. It would read the text `123` as a number, and `y` as true."""

    def __init__(self, value: Any) -> None:
        super().__init__("")
        self._verbatim = value

    def evaluate(self, context: LaunchContext) -> Any:
        return self._verbatim


def _verbatim(values: dict[str, Any]) -> dict[str, Any]:
    return {name: value if isinstance(value, dict) else _Verbatim(value) for name, value in for_ros(values).items()}
