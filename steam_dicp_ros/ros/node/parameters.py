"""The configuration as ROS parameters."""

from dataclasses import Field, fields
from typing import Any

from rcl_interfaces.msg import FloatingPointRange, IntegerRange, ParameterDescriptor, SetParametersResult
from rclpy.node import Node
from rclpy.parameter import Parameter

from steam_dicp_ros.config import Config, count_in_words, is_foreign_parameter
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import ConfigError

_LIVE = ("map_path", "drive_map_path", "calibration_path")
_USUAL_BASE = "base_link"  # REP 105


def declare_config(node: Node) -> Config:
    """Check what the user gave, then declare everything. The node must declare its overrides automatically."""
    names = [name for name in node.get_parameters_by_prefix("") if not is_foreign_parameter(name)]
    given = {name: node.get_parameter(name).value for name in names}
    for name in given:
        node.undeclare_parameter(name)
    config = Config().updated({name: () if value is None else value for name, value in given.items()})
    if any(config.mount_of(0)) and not config.base_frame:  # as in a file that `run` wrote, which needs no names
        log.warning(f"the lidar has a mount, but base_frame is not set, so the base is called {_USUAL_BASE!r}")
        config = config.updated({"base_frame": _USUAL_BASE})
    for spec in fields(config):
        value = getattr(config, spec.name)
        node.declare_parameter(spec.name, list(value) if isinstance(value, tuple) else value, _descriptor(spec), True)

    def check(changes: list[Parameter]) -> SetParametersResult:
        try:
            config.updated({one.name: one.value for one in changes if not is_foreign_parameter(one.name)})
        except ConfigError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)

    node.add_on_set_parameters_callback(check)
    return config


def _descriptor(spec: "Field[Any]") -> ParameterDescriptor:
    descriptor = ParameterDescriptor(description=spec.metadata["description"], read_only=spec.name not in _LIVE)
    if "choices" in spec.metadata:
        descriptor.additional_constraints = f"one of {', '.join(spec.metadata['choices'])}"
    elif "range" in spec.metadata:
        low, high = spec.metadata["range"]
        low = 0.0 if spec.metadata.get("automatic") else low
        if isinstance(spec.default, tuple):
            descriptor.additional_constraints = (
                f"{count_in_words(spec.metadata['lengths'])} numbers from {low:g} to {high:g}"
            )
        elif isinstance(spec.default, int):
            descriptor.integer_range = [IntegerRange(from_value=low, to_value=high, step=1)]
        else:
            descriptor.floating_point_range = [FloatingPointRange(from_value=low, to_value=high)]
    return descriptor
