"""Turning the odometry frame so that its z is up. The map keeps its own frame, and outputs are carried over."""

import math
from logging import WARNING

import numpy as np

from steam_dicp_ros.inertial.gravity import GRAVITY, GravityFilter
from steam_dicp_ros.inertial.track import FORCE, RATE, ImuTrack
from steam_dicp_ros.numerics.se3 import exp
from steam_dicp_ros.output.dead_reckoning import SensorState
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.notices import Notices
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.trajectory.knots import TURN_RATE, VELOCITY

_FIRST_SECONDS = 0.1  # of force before the first pose
_PLAUSIBLE = 0.5  # of gravity, by which a scan's mean force may differ from it
_STEEPEST_START = math.cos(math.radians(50.0))  # beyond it, wrong axes are likelier, until they have been tested
_FASTEST_TURN = 0.3  # rad/s of the frame, so that no pose jumps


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
