"""The node's YAML parameter file, and NAME=VALUE overrides."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np
import yaml

from steam_dicp_ros.config import MAP_NODES, Config, is_foreign_parameter
from steam_dicp_ros.core.numerics.rotations import mount_from_pose, pose_from_mount
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.core.runtime.shared_files import shared_file
from steam_dicp_ros.errors import ConfigError
from steam_dicp_ros.io.text import read_text

_NODE_NAMES = ("steam_dicp", "*", "**")
_TEXT_LISTS = ("lidars", "lidar_settings")
_DEFAULTS = asdict(Config())


class _Quoted(str):
    """Text that is written in quotes. ROS reads a bare `y` as true and `1e3` as a number, though PyYAML does not."""


for _dumper in (yaml.SafeDumper, yaml.Dumper):  # launch_ros writes with the second
    _dumper.add_representer(
        _Quoted, lambda dumper, text: dumper.represent_scalar("tag:yaml.org,2002:str", str(text), '"')
    )


def find_config(name: Path | str) -> Path:
    """A file, or else the preset of that name."""
    path, presets = Path(name).expanduser(), shared_file("config/paper.yaml").parent
    for candidate in (path, presets / path, presets / f"{path}.yaml"):
        if candidate.is_file():
            return candidate.absolute()
    names = ", ".join(sorted(preset.stem for preset in presets.glob("*.yaml")))
    raise ConfigError(f"the config {name} is neither a file nor a preset ({names})")


def mapping_preset() -> Path:
    """A map is used for years, so making one starts from these settings."""
    return shared_file("config/precise.yaml")


def load_config(
    name: Path | str | None, overrides: Sequence[str] = (), topics: Sequence[str] = (), base: Path | None = None
) -> Config:
    """`topics` choose among the configuration's `lidars`, or are those if it names none. `base` has the defaults."""
    values = {} if base is None else _read_parameters(base)
    values |= {} if name is None else _read_parameters(find_config(name))
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not equals:
            raise ConfigError(f"--set takes NAME=VALUE, not {override!r}")
        key = key.removesuffix(":")  # ROS users type NAME:=VALUE
        values[key] = text.strip("'\"") if isinstance(_DEFAULTS.get(key), str) else _parse(text, f"--set {key}")
    if len(topics) > 1 and not values.get("lidars"):
        values["lidars"] = list(topics)
    config = Config().updated({key: _with_numbers(key, value) for key, value in values.items()})
    return _with_imu_kept_in_place(config, config.with_lidars(topics)) if topics and config.lidars else config


def _with_imu_kept_in_place(given: Config, chosen: Config) -> Config:
    """`imu_mount` is in the first lidar's frame, so it changes when another lidar comes first."""
    if not given.imu_mount or chosen.lidars[0] == given.lidars[0]:
        return chosen
    if not given.lidar_mounts:
        log.warning(
            f"imu_mount is in the frame of {given.lidars[0]}, and no lidar_mounts lead from there to the first lidar, "
            f"{chosen.lidars[0]}. It is left out, and the IMU's mount is taken from TF."
        )
        return chosen.updated({"imu_mount": ()})
    in_base = pose_from_mount(given.mount_of(0)) @ pose_from_mount(given.imu_mount)
    return chosen.updated({"imu_mount": mount_from_pose(np.linalg.solve(pose_from_mount(chosen.mount_of(0)), in_base))})


def config_as_yaml(config: Config) -> str:
    """A file that both the node and `run` accept."""
    return section_as_yaml("/**", asdict(config))


def section_as_yaml(node: str, values: Mapping[str, Any]) -> str:
    """One node's part of a ROS 2 parameter file."""
    document = {node: {"ros__parameters": for_ros(values)}}
    return yaml.safe_dump(document, sort_keys=False, default_flow_style=None, width=math.inf)


def for_ros(values: Mapping[str, Any]) -> dict[str, Any]:
    """Parameters that keep their types when written as YAML. ROS cannot type an empty list, so that is left out."""

    def typed(value: Any) -> Any:
        if isinstance(value, (list, tuple)):
            return list(map(typed, value))
        return _Quoted(value) if isinstance(value, str) else value

    return {name: typed(value) for name, value in values.items() if value not in ((), [])}


def read_sections(path: Path) -> dict[str, Any]:
    """The parameters in a ROS 2 parameter file, by the node name that they are for."""
    document = _parse(read_text(path), str(path))
    sections = dict(_sections(document, "")) if isinstance(document, dict) else {}
    return {
        node: {name: _with_numbers(name, value) for name, value in values.items()}
        for node, values in sections.items()
        if isinstance(values, dict)
    }


def _read_parameters(path: Path) -> dict[str, Any]:
    document = _parse(read_text(path), str(path))
    if document is None:
        return {}
    if not isinstance(document, dict):
        raise ConfigError(f"{path} must hold a mapping of parameter names to values")
    sections = dict(_sections(document, ""))
    if sections and all(name.rsplit("/", 1)[-1] in MAP_NODES for name in sections):
        return {}
    ours = [name for name in sections if name.rsplit("/", 1)[-1] in _NODE_NAMES]
    if len(sections) > 1 and not ours:
        raise ConfigError(f"{path} has no section for steam_dicp or /**, only for {', '.join(sections)}")
    values = {} if sections else document
    for name in ours or sections:
        if not isinstance(sections[name] or {}, dict):
            raise ConfigError(f"{path}: ros__parameters of {name} must be a mapping")
        values.update(sections[name] or {})
    return {name: value for name, value in values.items() if not is_foreign_parameter(str(name))}


def _sections(mapping: dict[Any, Any], prefix: str, depth: int = 0) -> Iterator[tuple[str, Any]]:
    for key, value in mapping.items():
        if key == "ros__parameters":
            yield prefix, value
        elif isinstance(value, dict) and depth < 8:
            yield from _sections(value, f"{prefix}/{str(key).strip('/')}", depth + 1)


def _parse(text: str, source: str) -> Any:
    try:
        return yaml.safe_load(text.expandtabs(2))
    except (yaml.YAMLError, ValueError, RecursionError) as error:
        raise ConfigError(f"{source} is not valid YAML: {' '.join(str(error).split())}") from None


def _with_numbers(name: str, value: Any) -> Any:
    """PyYAML reads 1e-3 as text, where ROS reads a number."""
    if isinstance(value, list):
        return [item if isinstance(item, list) else _with_numbers(name, item) for item in value]
    if isinstance(value, str) and not isinstance(_DEFAULTS.get(name), (str, bool)) and name not in _TEXT_LISTS:
        try:
            return float(value)
        except ValueError:
            pass
    return value
