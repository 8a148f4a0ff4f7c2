"""The interface of everything that measures motion beside the lidar's points.

To add a sensor, subclass `Sensor` in a folder of its own, and list it in `tracking/sensors.py`. Every method has a
default that does nothing, so a sensor writes only those that it needs. For each scan they are called in this order:
`correct`, `prepare`, `test`, `measure`, `predict`, `review`, `health`.
"""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, ClassVar, NamedTuple, Protocol

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.solver.segment import Factor
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline
from steam_dicp_ros.core.trajectory.dead_reckoning import Prediction
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.sensors.bias import Bias
from steam_dicp_ros.sensors.frame import Epoch, Frame
from steam_dicp_ros.sensors.geometry.point_to_plane import PointToPlane
from steam_dicp_ros.sensors.observability import Observed


class SensorFactor(Factor):
    """A sensor's readings over one segment of the window."""

    observed = Observed()
    is_predicted = True  # whether the prediction follows it. If not, its robust weights are wrong in the first step
    is_verified = False  # whether its sensor has agreed with the planes
    doubt = ""  # why the speed that it measures may be wrong, if it knows of a reason

    def withheld_covariance(self) -> Array | float:
        """The uncertainty of the linear velocity that the window knows nothing of, but that users should."""
        return 0.0


class ScanContext(NamedTuple):
    """What is known when a scan joins the window."""

    frame: Frame
    timeline: Timeline
    biases: Array  # all the window's
    bias_covariance: Callable[[], Array]  # theirs, once a scan has been solved. It costs an inversion
    unchecked: Motions  # those which the planes of the scan before left unconstrained


class SolvedScan(Protocol):
    """A scan in the window, as sensors see it."""

    frame: Frame
    curve: Curve
    planes: PointToPlane
    opens_window: bool

    @property
    def measured(self) -> Mapping["Sensor", Sequence[Any]]:
        """The factors that each sensor gave it."""


class Gravity(NamedTuple):
    """Up in the map's frame. It changes as the map drifts."""

    at_start: Array
    now: Array
    is_verified: bool  # whether up has been told from down
    source: str  # the sensor, for messages


class MapFault(NamedTuple):
    """A finding that the map was made with wrong readings, or without right ones, and must be begun again."""

    message: str
    twist: Array  # the best guess at the motion


class SensorHealth(NamedTuple):
    fields: Mapping[str, Any] = {}  # of `Health`
    message: str = ""  # what is wrong, and the cure


class Sensor:
    reading_type: ClassVar[type | None] = None  # what `add` takes. None if its readings come with the scans
    biases: Sequence[Bias] = ()  # the states that the window is to estimate for it

    def __init__(self, config: Config) -> None:
        self._config = config
        self.restart()

    @classmethod
    def is_enabled(cls, config: Config) -> bool:
        return True

    def restart(self) -> None:
        """Set up, or forget, all that it learns while driving. Its buffered readings stay."""

    def add(self, reading: Any) -> None:
        """Buffer a reading. Any thread may call it."""

    def clear_readings(self) -> None:
        """Empty the buffer."""

    def correct(self, frame: Frame) -> Frame:
        """Put right what it has found to be wrong with a lidar's points."""
        return frame

    def prepare(self, epoch: Epoch) -> None:
        """Look at the readings that belong to a new scan."""

    def is_in(self, frame: Frame) -> bool:
        """Whether the scan itself holds a usable reading, which makes it worth solving even without keypoints."""
        return False

    def test(self, frame: Frame, previous: SolvedScan, twist: Array) -> MapFault | None:
        """Check the readings of a new scan before they are used. `twist` is the recent motion."""
        return None

    def measure(self, context: ScanContext) -> list[SensorFactor]:
        """Turn the readings within the context's timeline into factors."""
        return []

    def predict(self, prediction: Prediction, frames: Sequence[Frame]) -> Prediction:
        """Put what it measures in place of the guessed motion. It changes nothing, and any thread may call it.

        `frames` are the scans in that time, the best first. There may be none.
        """
        return prediction

    def review(self, scans: Sequence[SolvedScan]) -> None:
        """Check the readings against the window's scans, the newest of which has just fitted the map well."""

    def set_aside(self, is_aside: bool) -> None:
        """Stay out of the window until a review has cleared it, or come back. This is for a start that it spoils."""

    def gravity(self) -> Gravity | None:
        return None

    def health(self, epoch: Epoch, is_solved: bool) -> SensorHealth:
        """Its state at that scan. It changes nothing."""
        return SensorHealth()
