"""What may go along with the odometry in a run, and add to its results."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.tracking.output.stretch import Stretch


class Additions(NamedTuple):
    summary: dict[str, Any]
    facts: dict[str, str]  # for the console and the report
    figures: Sequence[str] = ()
    top_view: tuple[Array, Array] | None = None  # points and a path, in place of the odometry's


class InMap(NamedTuple):
    """How a scan stands in a saved map."""

    state: str
    fit: float


class Companion:
    """This one adds nothing."""

    def add_stretch(self, stretch: Stretch) -> None:
        pass

    def locate(self, estimate: Estimate) -> InMap | None:
        """After the stretches that had settled by then."""
        return None

    def add_estimate(self, estimate: Estimate) -> None:
        """Once its lines are written."""

    def finish(self, folder: Path) -> Additions:
        return Additions({}, {})
