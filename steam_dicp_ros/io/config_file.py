"""The node's YAML parameter file, and NAME=VALUE overrides."""

from collections.abc import Iterator, Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import yaml

from steam_dicp_ros.config import Config, is_ros_parameter
from steam_dicp_ros.core.runtime.shared_files import shared_file
from steam_dicp_ros.errors import ConfigError
from steam_dicp_ros.io.text import read_text

_NODE_NAMES = ("steam_dicp", "*", "**")
_TEXT_LISTS = ("lidars", "lidar_settings")
_DEFAULTS = asdict(Config())


def find_config(name: Path | str) -> Path:
    """A file, or else the preset of that name."""
    path, presets = Path(name).expanduser(), shared_file("config/paper.yaml").parent
    for candidate in (path, presets / path, presets / f"{path}.yaml"):
        if candidate.is_file():
            return candidate.absolute()
    names = ", ".join(sorted(preset.stem for preset in presets.glob("*.yaml")))
    raise ConfigError(f"the config {name} is neither a file nor a preset ({names})")


def load_config(name: Path | str | None, overrides: Sequence[str] = (), topics: Sequence[str] = ()) -> Config:
    """`topics` choose among the configuration's `lidars`, or are those if it names none."""
    values = {} if name is None else _read_parameters(find_config(name))
    for override in overrides:
        key, equals, text = (part.strip() for part in override.partition("="))
        if not equals:
            raise ConfigError(f"--set takes NAME=VALUE, not {override!r}")
        key = key.removesuffix(":")  # ROS users type NAME:=VALUE
        values[key] = text.strip("'\"") if isinstance(_DEFAULTS.get(key), str) else _parse(text, f"--set {key}")
    if len(topics) > 1 and not values.get("lidars"):
        values["lidars"] = list(topics)
    config = Config().updated({key: _with_numbers(key, value) for key, value in values.items()})
    return config.with_lidars(topics) if topics and config.lidars else config


def config_as_yaml(config: Config) -> str:
    """A file that both the node and `run` accept. ROS cannot type an empty list, so that is left out."""
    values = {name: list(value) if isinstance(value, tuple) else value for name, value in asdict(config).items()}
    values = {name: value for name, value in values.items() if value != []}
    return yaml.safe_dump({"/**": {"ros__parameters": values}}, sort_keys=False, default_flow_style=None)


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
    ours = [name for name in sections if name.rsplit("/", 1)[-1] in _NODE_NAMES]
    if len(sections) > 1 and not ours:
        raise ConfigError(f"{path} has no section for steam_dicp or /**, only for {', '.join(sections)}")
    values = {} if sections else document
    for name in ours or sections:
        if not isinstance(sections[name] or {}, dict):
            raise ConfigError(f"{path}: ros__parameters of {name} must be a mapping")
        values.update(sections[name] or {})
    return {name: value for name, value in values.items() if not is_ros_parameter(str(name))}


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
