"""`steam_dicp_node`."""

import os
import signal
import sys
from importlib.util import find_spec

from steam_dicp_ros.core.runtime.blas import single_threaded_blas
from steam_dicp_ros.errors import SteamDicpError
from steam_dicp_ros.ros import NO_RCLPY


def main(argv: list[str] | None = None) -> int:
    # Until the node runs there is nothing to put away, and the compiler cannot be interrupted cleanly.
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: os._exit(0))
    if find_spec("rclpy") is None:
        print(f"error: {NO_RCLPY}", file=sys.stderr)
        return 1
    single_threaded_blas()
    from steam_dicp_ros.ros.arguments import with_bare_sections_applied
    from steam_dicp_ros.ros.node.node import SteamDicpNode
    from steam_dicp_ros.ros.runtime import ros_context, stop_on_signal

    try:
        with ros_context(with_bare_sections_applied(sys.argv if argv is None else argv)):
            node = SteamDicpNode()
            try:
                return node.run(stop_on_signal())
            finally:
                node.destroy_node()
    except SteamDicpError as error:
        print(f"error: {error}", file=sys.stderr)
        return 1


if __name__ == "__main__":
    sys.exit(main())
