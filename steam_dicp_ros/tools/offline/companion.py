"""What may go along with the odometry in a run, and add to its results."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.gnss import GnssFix, GnssState
from steam_dicp_ros.tracking.output.stretch import Stretch


class Additions(NamedTuple):
    summary: dict[str, Any]
    facts: dict[str, str]  # for the console and the report
    figures: Sequence[str] = ()
    top_view: tuple[Array, Array] | None = None  # points and a path, in place of the odometry's

    def joined(self, other: "Additions") -> "Additions":
        return self._replace(
            summary=self.summary | other.summary,
            facts=self.facts | other.facts,
            figures=[*self.figures, *other.figures],
        )


class Standing(NamedTuple):
    """How a scan stands in a saved map and with the fixes, as far as those are used."""

    in_map: str = ""
    fit: float = 0.0
    gnss: str = GnssState.DISABLED.value


class Companion:
    """This one adds nothing."""

    def add_fix(self, fix: GnssFix) -> None:
        pass

    def add_stretch(self, stretch: Stretch) -> None:
        pass

    def locate(self, estimate: Estimate) -> Standing:
        """After the stretches that had settled by then."""
        return Standing()

    def add_estimate(self, estimate: Estimate) -> None:
        """Once its lines are written."""

    def finish(self, folder: Path) -> Additions:
        return Additions({}, {})
