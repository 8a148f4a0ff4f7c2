"""The last solved state, and where it leads when there is nothing to measure."""

import math
from dataclasses import dataclass

import numpy as np

from steam_dicp_ros.core.numerics.se3 import retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.knots import integrate
from steam_dicp_ros.core.trajectory.process_noise import FADE_TIME
from steam_dicp_ros.scan import seconds_between

# How far a road vehicle's motion wanders in a second. The faster it goes, the less it can turn.
_VELOCITY_WANDER, _TILT_RATE_WANDER = 1.0, 0.01  # m/s, rad/s
_TURN_RATE_WANDER, _SIDEWAYS_WANDER = 0.07, 0.35  # rad/s, m/s^2
_MEASURED_RATE_WANDER = 0.002  # rad/s; of a measured rate, little more than the bias is unknown
_LONGEST = 10.0  # s; motion is not extrapolated further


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

    def extrapolated(self, stamp_ns: int, velocity: Array | None = None) -> "SensorState":
        """The state at a later time, given the linear `velocity` then, if known.

        Only turning goes on, and fades: pitch and roll swing back.
        """
        elapsed, up = seconds_between(self.stamp_ns, stamp_ns), self.up
        turn_wander = min(_TURN_RATE_WANDER, _SIDEWAYS_WANDER / (float(np.linalg.norm(self.twist[:3])) + 1e-3))
        seconds, turn_rate = min(elapsed, _LONGEST), up @ self.mean_twist[3:]
        remaining = math.exp(-seconds / FADE_TIME)
        turn = turn_rate * FADE_TIME * (1.0 - remaining)
        velocity = self.twist[:3] if velocity is None else velocity
        pose = retract(self.pose, np.append(0.5 * (self.twist[:3] + velocity) * seconds, turn * up))
        after = np.append(velocity, turn_rate * remaining * up)

        rate_power = _TILT_RATE_WANDER**2 * np.eye(3) + turn_wander**2 * np.outer(up, up)
        return SensorState(stamp_ns, pose, after, after, self._covariance_after(elapsed, rate_power))

    def carried_to(self, stamp_ns: int, velocity: Array | None, turn_rates: Array | None) -> "SensorState":
        """The same, but with measured turn rates over equal parts of the time, if there are any."""
        if turn_rates is None:
            return self.extrapolated(stamp_ns, velocity)
        elapsed, count = seconds_between(self.stamp_ns, stamp_ns), len(turn_rates)
        change = np.zeros(3) if velocity is None else velocity - self.twist[:3]
        twists = np.empty((count, 6))
        twists[:, :3], twists[:, 3:] = self.twist[:3] + ((np.arange(count) + 0.5) / count)[:, None] * change, turn_rates
        after = np.concatenate([self.twist[:3] + change, turn_rates[-1]])
        covariance = self._covariance_after(elapsed, _MEASURED_RATE_WANDER**2 * np.eye(3))
        return SensorState(stamp_ns, integrate(self.pose, twists, elapsed / count)[-1], after, after, covariance)

    def _covariance_after(self, seconds: float, rate_power: Array) -> Array:
        power = _VELOCITY_WANDER**2 * np.eye(6)
        power[3:, 3:] = rate_power
        transition = np.eye(12) + seconds * np.eye(12, k=6)
        covariance = transition @ self.covariance @ transition.T
        covariance[:6, :6] += seconds**3 / 3 * power
        covariance[:6, 6:] += seconds**2 / 2 * power
        covariance[6:, :6] += seconds**2 / 2 * power
        covariance[6:, 6:] += seconds * power
        return covariance
