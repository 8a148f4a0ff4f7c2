"""`steam_dicp_mapper` and `steam_dicp_localizer`."""

from steam_dicp_ros.ros.main import run_node


def mapper(argv: list[str] | None = None) -> int:
    return run_node("steam_dicp_ros.ros.maps.mapper_node", "MapperNode", "steam_dicp_mapper", argv)


def localizer(argv: list[str] | None = None) -> int:
    return run_node("steam_dicp_ros.ros.maps.localizer_node", "LocalizerNode", "steam_dicp_localizer", argv)
