"""Where a scan's knots are expected before it is registered, and how far off that may be."""

import math

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import Timeline
from steam_dicp_ros.core.trajectory.dead_reckoning import Prediction
from steam_dicp_ros.core.trajectory.knots import Knots
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.tracking.sensors import Sensors

WIDEST_PREDICTION_SIGMA = 1.0  # m: about a map voxel, beyond which a keypoint meets another plane
_MOST_SCANS_BRIDGED = 3  # a segment that also covers dropped scans has knots for up to this many
_READING_INTERVAL = 0.1  # s between the knots that follow other sensors' readings, where no point times call for any
_DRIFT = 0.5  # m/s: how fast a prediction goes wrong
_BLIND_DRIFT_FACTOR = 3.0  # without a measured velocity now, or without planes in the scan before


class Predictor:
    def __init__(self, config: Config, sensors: Sensors) -> None:
        self._sensors, self._states_per_scan = sensors, config.states_per_scan
        self._spans = math.ceil(config.spans_per_scan / config.states_per_scan)  # in each interval

    def timeline(self, frame: Frame, start_ns: int) -> Timeline:
        """Divide the time from `start_ns` to the scan's end as finely as the measurements in it call for."""
        seconds, intervals, spans = seconds_between(start_ns, frame.end_ns), 1, 1
        if frame.is_timed:
            scans = min(max(round(seconds / frame.time.duration), 1), _MOST_SCANS_BRIDGED)
            intervals, spans = self._states_per_scan * scans, self._spans
        elif self._sensors.measure_between_scans:
            intervals, spans = max(round(seconds / _READING_INTERVAL), 1), 2
        return Timeline(start_ns, frame.end_ns, intervals, spans)

    def knots(
        self, frames: list[Frame], timeline: Timeline, pose: Array, twist: Array, lidar_only: bool = False
    ) -> Knots:
        """Go on from `pose` at the motion that the sensors show, and for the rest at `twist`."""
        guess = Prediction.steady(timeline.start_ns, timeline.end_ns, frames[0].time.step_ns, twist, timeline.intervals)
        return self._sensors.predict(guess, frames, lidar_only).knots(pose, timeline.seconds)


def prediction_sigma(seconds: float, is_well_informed: bool) -> float:
    """How far the points of a scan may be from where they are predicted (m)."""
    return min(_DRIFT * seconds * (1.0 if is_well_informed else _BLIND_DRIFT_FACTOR), WIDEST_PREDICTION_SIGMA)
