"""Turning the odometry frame so that its z is up. The map keeps its own frame, and outputs are carried over."""

import math
from logging import WARNING

import numpy as np

from steam_dicp_ros.core.numerics.se3 import exp
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.core.trajectory.knots import TURN_RATE, VELOCITY
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.imu.samples import FORCE, RATE, ImuTrack

_FIRST_SECONDS = 0.1  # of force before the first pose
_PLAUSIBLE = 0.5  # of gravity, by which a scan's mean force may differ from it
_STEEPEST_START = math.cos(math.radians(50.0))  # beyond it, wrong axes are likelier, until they have been tested
_FASTEST_TURN = 0.3  # rad/s of the frame, so that no pose jumps

GRAVITY = 9.81  # m/s^2
_VELOCITY, _UP, _BIAS = slice(0, 3), slice(3, 6), slice(6, 9)
# At the start, in m/s and m/s^2: the guess of up is spoilt by any jerk, and the bias is a cheap sensor's.
_INITIAL_DEVIATIONS = np.repeat([1.0, 2.0, 0.06], 3)
# Per sqrt(s): the force's noise and vibration, the tilt by which a map drifts (0.07 degrees), the bias's wander.
_WANDER = np.repeat([0.03, 0.012, 0.001], 3)
_LEAST_VELOCITY_NOISE = 0.05  # m/s; a scan's errors are shared with its neighbours


class Levelling:
    def __init__(self, to_odom: Array) -> None:
        """`to_odom` is T_odom_map without levelling."""
        self._filter: GravityFilter | None = None
        self._last: SensorState | None = None
        self._unlevelled_up, self._notices = to_odom[2, :3].copy(), Notices()

    def forget(self) -> None:
        """The IMU's axes are not to be trusted."""
        self._filter = None

    def levelled(self, to_odom: Array, state: SensorState, track: ImuTrack | None, axes_tested: bool) -> Array:
        """T_odom_map after this state. It turns about the lidar, whose position so stays as it is."""
        last, self._last = self._last, state
        seconds = _FIRST_SECONDS if last is None else seconds_between(last.stamp_ns, state.stamp_ns)
        self._observe(last or state, state, seconds, track, axes_tested)
        up = to_odom[:3, :3] @ (self._unlevelled_up if self._filter is None else self._filter.up)
        axis = np.array([up[1], -up[0], 0.0]) if up[2] > -1.0 + 1e-9 else np.array([1e-9, 0.0, 0.0])
        sine = float(np.linalg.norm(axis))
        angle = min(math.atan2(sine, up[2]), math.pi if last is None else _FASTEST_TURN * seconds)
        turn, pivot = exp(np.append(np.zeros(3), axis * (angle / max(sine, 1e-12)))), (to_odom @ state.pose)[:3, 3]
        turn[:3, 3] = pivot - turn[:3, :3] @ pivot
        return turn @ to_odom

    def _observe(
        self, last: SensorState, state: SensorState, seconds: float, track: ImuTrack | None, axes_tested: bool
    ) -> None:
        arm = np.zeros(3) if track is None else track.mount[:3, 3]
        velocity = state.pose[:3, :3] @ (state.twist[:3] + np.cross(state.twist[3:], arm))
        force = None if track is None else self._force(track, state.stamp_ns, seconds)
        if track is None or force is None:
            if self._filter is not None:
                self._filter.skip(velocity, seconds)
            return
        rotation = 0.5 * (last.pose[:3, :3] + state.pose[:3, :3])
        if self._filter is not None:
            velocity_variance = float(state.covariance.diagonal()[VELOCITY:TURN_RATE].max())
            self._filter.update(rotation @ force, rotation, seconds, velocity, velocity_variance)
            return
        end = track.seconds(state.stamp_ns)
        turn_rate = track.means(RATE, np.array([end - seconds, end]))[0]  # the lidar's first scan does not know it
        up = rotation @ (force - state.acceleration - np.cross(turn_rate, state.twist[:3]))
        if axes_tested or up @ self._unlevelled_up > _STEEPEST_START * np.linalg.norm(up):
            self._filter = GravityFilter(velocity, up)

    def _force(self, track: ImuTrack, end_ns: int, seconds: float) -> Array | None:
        end = track.seconds(end_ns)
        if track.longest_gap(end - seconds, end):
            return None
        force = track.means(FORCE, np.array([end - seconds, end]))[0]
        size = float(np.linalg.norm(force))
        if abs(size - 1.0) < _PLAUSIBLE:  # some drivers give multiples of gravity
            return GRAVITY * force
        if abs(size - GRAVITY) < _PLAUSIBLE * GRAVITY:
            return force
        if self._filter is None:
            message = f"the accelerometer reads {size:.2g} m/s^2, not gravity, so the odometry frame is not levelled"
            self._notices.once(WARNING, message, "gravity")
        return None


class GravityFilter:
    def __init__(self, velocity: Array, up: Array) -> None:
        """From the IMU's velocity and a first guess of up, both in the map's frame."""
        self._state = np.concatenate([velocity, GRAVITY * up / np.linalg.norm(up), np.zeros(3)])
        self._covariance = np.diag(_INITIAL_DEVIATIONS**2)

    @property
    def up(self) -> Array:
        return self._state[_UP] / np.linalg.norm(self._state[_UP])

    def skip(self, velocity: Array, seconds: float) -> None:
        """Bridge a time without readings."""
        self._covariance += np.diag(_WANDER**2 * seconds)
        self._state[_VELOCITY], self._covariance[_VELOCITY], self._covariance[:, _VELOCITY] = velocity, 0.0, 0.0
        self._covariance[_VELOCITY, _VELOCITY] = np.diag(_INITIAL_DEVIATIONS[_VELOCITY] ** 2)

    def update(self, force: Array, rotation: Array, seconds: float, velocity: Array, variance: float) -> None:
        """With the mean force in the map's frame, the lidar's mean `rotation`, and the velocity at the end."""
        transition = np.eye(9)
        transition[_VELOCITY, _UP], transition[_VELOCITY, _BIAS] = -seconds * np.eye(3), -seconds * rotation
        state = transition @ self._state
        state[_VELOCITY] += seconds * force
        covariance = transition @ self._covariance @ transition.T + np.diag(_WANDER**2 * seconds)
        innovation = covariance[_VELOCITY, _VELOCITY] + (variance + _LEAST_VELOCITY_NOISE**2) * np.eye(3)
        gain = np.linalg.solve(innovation, covariance[_VELOCITY]).T
        self._state = state + gain @ (velocity - state[_VELOCITY])
        self._covariance = covariance - gain @ innovation @ gain.T
