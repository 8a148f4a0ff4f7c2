"""What the rig hands to the estimator, and what it is told in return."""

from dataclasses import dataclass
from typing import NamedTuple

from steam_dicp_ros.sensors.clock.lidar_clock import Pending
from steam_dicp_ros.sensors.frame import Epoch, Frame


@dataclass(eq=False)
class Prepared:
    """All that one scan sets off. As a rule that is its own epoch; one that was held back may come before it."""

    epochs: tuple[Epoch, ...]
    pending: Pending | None = None  # the scan itself, if its stamp has to wait for the next one
    abandoned: str = ""  # why the scan before was given up
    restarts: int = 0  # how often time has gone back before it
    seconds_spent: float = 0.0

    @property
    def frame(self) -> Frame:
        """The newest one."""
        return self.epochs[-1].frame if self.pending is None else self.pending.frame


class LidarFinding(NamedTuple):
    """What the estimator has made of a further lidar."""

    found_ns: int = 0  # to be added to its stamps
    is_trusted: bool = False  # whether its mount has passed the tests
