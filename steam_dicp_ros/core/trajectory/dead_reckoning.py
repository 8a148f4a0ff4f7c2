"""The last solved state, and where it leads before the next scan is solved."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.knots import Knots, integrate
from steam_dicp_ros.core.trajectory.process_noise import FADE_TIME
from steam_dicp_ros.scan import seconds_between

# How far a road vehicle's motion wanders in a second. The faster it goes, the less it can turn.
_VELOCITY_WANDER, _TILT_RATE_WANDER = 1.0, 0.01  # m/s, rad/s
_TURN_RATE_WANDER, _SIDEWAYS_WANDER = 0.07, 0.35  # rad/s, m/s^2
_LONGEST = 10.0  # s; motion is not extrapolated further
_LONGEST_STEP = 0.02  # s, over which a rotation is integrated as if its axis stood still


class Prediction(NamedTuple):
    """The motion over a time that is not solved yet, in equal intervals. It starts as a guess, which sensors refine."""

    start_ns: int
    end_ns: int
    clock_step_ns: int  # what has to be added to a sensor's stamps to give these times
    twist: Array  # the last one known
    velocities: Array  # (n + 1, 3), at the ends of the intervals
    turn_rates: Array | None = None  # (n, 3), the mean of each interval. None unless a sensor measures them
    turn_rate_wander: float = 0.0  # rad/s, by which the error of those grows in a second
    velocity_deviation: float | None = None  # m/s, of an error that lasts, if a sensor measures them all the time

    @classmethod
    def steady(cls, start_ns: int, end_ns: int, clock_step_ns: int, twist: Array, intervals: int) -> "Prediction":
        velocities = np.empty((intervals + 1, 3))
        velocities[:] = twist[:3]
        return cls(start_ns, end_ns, clock_step_ns, twist, velocities)

    @property
    def seconds(self) -> float:
        return seconds_between(self.start_ns, self.end_ns)

    def twists(self) -> Array:
        """The mean twist of each interval."""
        return _mean_twists(self.velocities, self._turn_rates)

    def knots(self, pose: Array, seconds: float) -> Knots:
        """At the ends of the intervals, which together last that long, from `pose` on."""
        return Knots(*_knots(pose, self.velocities, self._turn_rates, seconds / (len(self.velocities) - 1)))

    @property
    def _turn_rates(self) -> Array:
        """One for each interval, or one for all."""
        return self.twist[None, 3:] if self.turn_rates is None else self.turn_rates


@kernel
def _mean_twists(velocities: Array, turn_rates: Array) -> Array:
    twists = np.empty((len(velocities) - 1, 6))
    for n in range(len(twists)):
        for i in range(3):
            twists[n, i] = 0.5 * (velocities[n, i] + velocities[n + 1, i])
            twists[n, 3 + i] = turn_rates[n % len(turn_rates), i]
    return twists


@kernel
def _knots(pose: Array, velocities: Array, turn_rates: Array, step: float) -> tuple[Array, Array]:
    twists, rates = _mean_twists(velocities, turn_rates), np.empty((len(velocities), 6))
    for n in range(len(rates)):
        for i in range(3):
            rates[n, i], rates[n, 3 + i] = velocities[n, i], twists[max(n - 1, 0), 3 + i]
    return integrate(pose, twists, step), rates


@dataclass(frozen=True, eq=False)
class SensorState:
    stamp_ns: int
    pose: Array  # T_map_sensor
    twist: Array
    mean_twist: Array  # over the last scans, without vibration
    covariance: Array  # of pose and twist, 12 x 12, in the sensor's frame
    acceleration: Array | float = 0.0  # the rate of change of the body velocity, over the last scans

    @property
    def up(self) -> Array:
        """The odometry frame's z in the sensor's frame."""
        return self.pose[2, :3]

    def guess(self, end_ns: int, clock_step_ns: int) -> Prediction:
        """The motion from here to that time, if the twist stays as it is."""
        intervals = int(min(abs(seconds_between(self.stamp_ns, end_ns)), _LONGEST) / _LONGEST_STEP) + 1
        return Prediction.steady(self.stamp_ns, end_ns, clock_step_ns, self.twist, intervals)

    def carried(self, prediction: Prediction) -> "SensorState":
        """The state at the prediction's end. If no turn is measured, only turning about up goes on, and fades."""
        twists, is_measured = prediction.twists(), prediction.velocity_deviation is not None
        seconds = prediction.seconds if is_measured else min(prediction.seconds, _LONGEST)
        if prediction.turn_rates is None:
            up, turn_rate = self.up, self.up @ self.mean_twist[3:]
            fading = np.exp(-(np.arange(len(twists)) + 0.5) * seconds / len(twists) / FADE_TIME)
            twists[:, 3:] = np.outer(turn_rate * fading, up)
            wander = min(_TURN_RATE_WANDER, _SIDEWAYS_WANDER / (math.hypot(*self.twist[:3]) + 1e-3))
            rate_power = _TILT_RATE_WANDER**2 * np.eye(3) + wander**2 * np.outer(up, up)
        else:
            rate_power = prediction.turn_rate_wander**2 * np.eye(3)
        pose, twist = integrate(self.pose, twists, seconds / len(twists))[-1], twists[-1]
        twist[:3] = prediction.velocities[-1]
        keeps_rate = not is_measured or prediction.turn_rates is None  # else the last rate's error does not add up
        known = np.repeat([1.0, keeps_rate], [9, 3])
        covariance = _covariance_after(self.covariance * np.outer(known, known), prediction.seconds, rate_power)
        if prediction.velocity_deviation is not None:
            covariance = self._with_measured_velocity(covariance, pose, prediction.velocity_deviation, seconds)
        return SensorState(prediction.end_ns, pose, twist, twist, covariance)

    def _with_measured_velocity(self, covariance: Array, pose: Array, deviation: float, seconds: float) -> Array:
        """The position is then off by the velocity's error, and by what the error in turning makes of the way."""
        way, turns = (pose[:3, 3] - self.pose[:3, 3]) @ pose[:3, :3], covariance[3:6, 3:6]
        across = np.cross(np.eye(3), way)
        covariance[:3], covariance[:, :3], covariance[6:9], covariance[:, 6:9] = 0.0, 0.0, 0.0, 0.0
        covariance[:3, :3] = (
            self.covariance[:3, :3] + (deviation * seconds) ** 2 * np.eye(3) + across @ turns @ across.T / 4.0
        )
        covariance[6:9, 6:9] = deviation**2 * np.eye(3)
        return covariance


def _covariance_after(start: Array, seconds: float, rate_power: Array) -> Array:
    power = _VELOCITY_WANDER**2 * np.eye(6)
    power[3:, 3:] = rate_power
    transition = np.eye(12) + seconds * np.eye(12, k=6)
    covariance = transition @ start @ transition.T
    covariance[:6, :6] += seconds**3 / 3 * power
    covariance[:6, 6:] += seconds**2 / 2 * power
    covariance[6:, :6] += seconds**2 / 2 * power
    covariance[6:, 6:] += seconds * power
    return covariance
