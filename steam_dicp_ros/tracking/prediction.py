"""Where a scan's knots are expected before it is registered, and how far off that may be."""

import math

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.curve import Timeline
from steam_dicp_ros.core.trajectory.knots import Knots, integrate
from steam_dicp_ros.core.trajectory.motion_model import MotionModel
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocity
from steam_dicp_ros.sensors.frame import Frame

WIDEST_PREDICTION_SIGMA = 1.0  # m: about a map voxel, beyond which a keypoint meets another plane
_MOST_SCANS_BRIDGED = 3  # a segment that also covers dropped scans has knots for up to this many
_IMU_INTERVAL = 0.1  # s between the knots that follow an IMU, where no point times call for any
_LEAST_DRIFT = 0.5  # m/s: how fast a prediction goes wrong at the least
_BLIND_DRIFT_FACTOR = 3.0  # without Doppler now, or without planes in the scan before
_MISS_GAIN, _SIGMA_PER_MISS = 0.2, 0.5  # the sigma follows how far the last five or so predictions missed


class Predictor:
    def __init__(self, config: Config) -> None:
        decay = config.singer_decay if config.motion_prior == "singer" else 0.0
        self._model = MotionModel(2) if config.motion_prior == "wnoa" else MotionModel(3, decay)
        self._states_per_scan, self._square_miss = config.states_per_scan, 0.0
        self._spans = math.ceil(config.spans_per_scan / config.states_per_scan)  # in each interval

    def timeline(self, frame: Frame, start_ns: int) -> Timeline:
        """From `start_ns` to the scan's end."""
        if not frame.is_timed:
            intervals = max(round(seconds_between(start_ns, frame.end_ns) / _IMU_INTERVAL), 1) if frame.imu else 1
            return Timeline(self._model, start_ns, frame.end_ns, intervals, 2 if frame.imu else 1)
        scans = min(max(round(seconds_between(start_ns, frame.end_ns) / frame.time.duration), 1), _MOST_SCANS_BRIDGED)
        return Timeline(self._model, start_ns, frame.end_ns, self._states_per_scan * scans, self._spans)

    def knots(
        self,
        frame: Frame,
        timeline: Timeline,
        pose: Array,
        twist: Array,
        ego: EgoVelocity | None,
        turn_rates: Array | None = None,
    ) -> Knots:
        """From `pose` at the velocity that Doppler shows, and at a gyroscope's `turn_rates` over the intervals.

        Without those the twist is constant.
        """
        start, intervals = seconds_between(frame.stamp_ns, timeline.start_ns), timeline.intervals
        rates = np.zeros((intervals + 1, 6 * self._model.order - 6))
        rates[:, :6], step = twist, timeline.seconds / intervals
        if ego is not None:
            _set_velocities(rates, ego.velocity, ego.acceleration, start - ego.time, step, frame.time.first - ego.time)
        twists = _mean_twists(rates)
        if turn_rates is not None:
            twists[:, 3:] = rates[1:, 3:6] = turn_rates
        return Knots(integrate(pose, twists, step), rates)

    def sigma(self, seconds: float, well_informed: bool) -> float:
        """How far the points of a scan may be from where they are predicted (m)."""
        least = _LEAST_DRIFT * seconds * (1.0 if well_informed else _BLIND_DRIFT_FACTOR)
        return min(max(least, _SIGMA_PER_MISS * math.sqrt(self._square_miss)), WIDEST_PREDICTION_SIGMA)

    def learn(self, predicted: Knots, solved: Knots) -> None:
        self._square_miss += _MISS_GAIN * (solved.distance_to(predicted) ** 2 - self._square_miss)


@kernel
def lasting_twist(rates: Array, mean_twist: Array) -> Array:
    """The last knot's, with its turn rate halfway to the scan's mean: vibration does not last for a whole scan."""
    twist = np.empty(6)
    for i in range(3):
        twist[i], twist[3 + i] = rates[-1, i], 0.5 * (rates[-1, 3 + i] + mean_twist[3 + i])
    return twist


@kernel
def _set_velocities(
    rates: Array, velocity: Array, acceleration: Array, start: float, step: float, first: float
) -> None:
    """The knots' times count from that of `velocity`. Before `first`, it is not extrapolated further."""
    for knot in range(len(rates)):
        for i in range(3):
            rates[knot, i] = velocity[i] + max(start + knot * step, first) * acceleration[i]


@kernel
def _mean_twists(rates: Array) -> Array:
    twists = np.empty((len(rates) - 1, 6))
    for knot in range(len(twists)):
        for i in range(6):
            twists[knot, i] = 0.5 * (rates[knot, i] + rates[knot + 1, i])
    return twists
