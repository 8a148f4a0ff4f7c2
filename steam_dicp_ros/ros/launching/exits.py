"""What becomes of a launch when one of its processes ends."""

from typing import Any

from launch.actions import Shutdown
from launch.events.process import ProcessExited
from launch.launch_context import LaunchContext


class Exits:
    """The launch lasts as long as the odometry does, and ends with 1 if any process has failed."""

    def __init__(self, respawns: bool, needs_map_node: bool = False) -> None:
        """With `needs_map_node`, as in a replay, the end of the mapper or the localiser ends the launch too."""
        self._respawns, self._needs_map_node = respawns, needs_map_node
        self._failure = ""

    def note(self, event: ProcessExited, context: LaunchContext) -> None:
        """Raises once the launch is ending after a failure: only so does `ros2 launch` exit with 1."""
        was_stopped = context.is_shutdown and event.returncode < 0  # by the launch's own signal
        if event.returncode and not was_stopped:
            self._failure = f"{event.process_name} failed with the exit code {event.returncode}"
        if context.is_shutdown:
            self._raise_any_failure()

    def of_odometry(self, event: ProcessExited, context: LaunchContext) -> list[Any]:
        self.note(event, context)
        if self._respawns or context.is_shutdown:
            return []
        self._raise_any_failure()
        return [Shutdown(reason=f"{event.process_name} has ended")]

    def of_map_node(self, event: ProcessExited, context: LaunchContext) -> list[Any]:
        if self._needs_map_node:
            return self.of_odometry(event, context)
        self.note(event, context)
        return []

    def _raise_any_failure(self) -> None:
        failure, self._failure = self._failure, ""
        if failure:
            raise RuntimeError(failure)
