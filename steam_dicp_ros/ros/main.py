"""`steam_dicp_node`."""

import os
import signal
import sys
from importlib import import_module
from importlib.util import find_spec

from steam_dicp_ros.core.runtime.blas import single_threaded_blas
from steam_dicp_ros.errors import SteamDicpError
from steam_dicp_ros.ros import NO_RCLPY


def main(argv: list[str] | None = None) -> int:
    return run_node("steam_dicp_ros.ros.node.node", "SteamDicpNode", "steam_dicp", argv)


def run_node(module: str, class_name: str, node_name: str, argv: list[str] | None) -> int:
    """The node's class is imported late: BLAS must be set up first, and rclpy may be missing."""
    # Until the node runs there is nothing to put away, and the compiler cannot be interrupted cleanly.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(0))
    if find_spec("rclpy") is None:
        print(f"error: {NO_RCLPY}", file=sys.stderr)
        return 1
    single_threaded_blas()
    from steam_dicp_ros.ros.arguments import with_bare_sections_applied
    from steam_dicp_ros.ros.runtime import ros_context, stop_on_signal

    arguments = sys.argv if argv is None else argv
    try:
        with ros_context(with_bare_sections_applied(arguments, node_name)):
            node = getattr(import_module(module), class_name)()
            try:
                return int(node.run(stop_on_signal()))
            finally:
                node.destroy_node()
    except SteamDicpError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
