"""Starting and stopping rclpy, and sending the package's log to a node's."""

import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager

import rclpy
from rclpy.node import Node
from rclpy.signals import SignalHandlerOptions

from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import ConfigError


@contextmanager
def ros_context(arguments: list[str]) -> Iterator[None]:
    """rclpy's own signal handler would pull the context from under a thread that is publishing."""
    try:
        rclpy.init(args=arguments, signal_handler_options=SignalHandlerOptions.NO)
    except Exception as error:  # rclpy raises several kinds, from its C layer
        raise ConfigError(f"ROS 2 did not accept the arguments or the parameter file: {error}") from None
    try:
        yield
    finally:
        rclpy.try_shutdown()


def stop_on_signal() -> threading.Event:
    """Set by Ctrl-C or SIGTERM. Later ones are ignored: launch repeats the Ctrl-C that the terminal sent."""
    stop = threading.Event()

    def note(*_: object) -> None:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, signal.SIG_IGN)
        stop.set()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, note)
    return stop


class RosLog(logging.Handler):
    def __init__(self, node: Node) -> None:
        super().__init__()
        self._logger, self.last_warning = node.get_logger(), ""
        log.addHandler(self)
        log.setLevel(logging.INFO)

    def emit(self, record: logging.LogRecord) -> None:
        # rclpy ties a severity to each calling line.
        if record.levelno >= logging.ERROR:
            self._logger.error(record.getMessage())
        elif record.levelno >= logging.WARNING:
            self.last_warning = record.getMessage()
            self._logger.warning(self.last_warning)
        else:
            self._logger.info(record.getMessage())
