"""The IMU's mount, clock and unit.

The window's states are linear, and so only good for small corrections. What is large goes into the alignment, with
which the samples are read, and the states then count from a new origin.
"""

import math

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import exp
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.sensors.imu.explanations import Explanation
from steam_dicp_ros.sensors.imu.samples import ImuAlignment, ImuTrack
from steam_dicp_ros.sensors.imu.states import (
    BIAS_SIZE,
    FROM_MOUNT,
    GRAVITY,
    MOUNT_DEVIATIONS,
    TO_MOUNT,
    prior_covariance,
)
from steam_dicp_ros.sensors.mount_estimate import MountEstimate

_TURN, _TIME = slice(3, 6), 6
_LINEAR_TURN, _SLIGHT_TURN = math.radians(1.5), math.radians(15.0)  # that the states hold; that they can find
_FLOOR = np.diag(np.repeat([0.05, math.radians(0.1), 0.0015], [3, 3, 1]) ** 2)  # errors that last: m, rad, s
_KNOCK_ERROR, _LARGEST_ERROR, _KNOCK_TIME = 0.15, 0.5, 1.0  # m/s^2 on average, and in one scan; s
_SURPRISE = 3.0  # deviations
_KNOWN_AXES = math.radians(10.0)  # with a larger deviation, gravity would leak into the other axes of the force


def given_alignment(config: Config) -> ImuAlignment:
    return ImuAlignment(
        round(1e9 * config.imu_time_offset), math.radians(1.0) if config.imu_rate_unit == "deg/s" else 1.0
    )


class ImuMount:
    def __init__(self, config: Config) -> None:
        self.alignment, self.origin = given_alignment(config), np.zeros(BIAS_SIZE)
        self._given_offset = config.imu_time_offset
        self._prior = np.diag(config.calibrate * MOUNT_DEVIATIONS**2)
        self._states, self._covariance = np.zeros(BIAS_SIZE), self._prior
        self._widening: Array | float = 0.0  # the covariance that the states gain with the next scan
        self._given_rotation, self._force_error = np.eye(3), np.zeros(3)
        self._times_moved, self._is_confirmed, self._is_sought = 0, False, False

    @property
    def knows_axes(self) -> bool:
        return bool(self._covariance[_TURN, _TURN].trace() < _KNOWN_AXES**2)

    def prior(self) -> Array:
        return prior_covariance(self._prior)

    def take_widening(self) -> Array | float:
        widening, self._widening = self._widening, 0.0
        return widening

    def read_with(self, track: ImuTrack) -> None:
        if self.alignment.rotation is None:
            self._given_rotation = track.mount[:3, :3]

    def follow(self, states: Array, covariance: Array, found: Explanation | None, has_settled: bool) -> bool:
        """With what the comparison with the planes has `found`. True if the states begin again."""
        self._states, self._covariance = states, TO_MOUNT @ (covariance + self._widening) @ TO_MOUNT.T
        turn_variance = self._covariance[_TURN, _TURN].trace()
        self._is_confirmed |= has_settled and bool(turn_variance < MOUNT_DEVIATIONS[3] ** 2)
        if found is not None and (found.scale != 1.0 or found.lag or found.angle > _SLIGHT_TURN):
            self._begin_again(found)
            return True
        if found is not None and found.angle**2 > _SURPRISE**2 * turn_variance:
            self.reopen(found.angle**2 * np.eye(3))
        step = self._step()
        if math.hypot(*step[_TURN]) > _LINEAR_TURN:
            self.alignment = self.alignment._replace(rotation=self._rotation())
            self.origin = self.origin + FROM_MOUNT[:, _TURN] @ step[_TURN]
            if self._is_sought:  # so far off, the linear states have learned too much
                self._widen_turn(step[_TURN] @ step[_TURN] * np.eye(3))
        return False

    def watch(self, force_error: Array, seconds: float) -> None:
        """A knock that the gyroscope hardly notices turns gravity. The factor takes that for outliers."""
        size = math.hypot(*force_error)
        bounded = force_error * min(_LARGEST_ERROR / max(size, 1e-9), 1.0)
        self._force_error += min(seconds / _KNOCK_TIME, 0.2) * (bounded - self._force_error)
        if self._is_confirmed and math.hypot(*self._force_error) > _KNOCK_ERROR:
            self._force_error[:] = 0.0
            self.reopen((_SURPRISE * MOUNT_DEVIATIONS[3]) ** 2 * np.eye(3))

    def reopen(self, turn_covariance: Array) -> None:
        """The axes may have turned by that much."""
        self._widen_turn(turn_covariance)
        self._times_moved, self._is_confirmed, self._is_sought = self._times_moved + self._is_confirmed, False, True

    def forget(self) -> None:
        """What an accelerometer with the wrong sign has taught."""
        self._widening = self._widening + _SURPRISE * FROM_MOUNT @ self._prior @ FROM_MOUNT.T

    def estimate(self, given: Array, is_faulty: bool) -> MountEstimate:
        """`given` is T_reference_imu. It stands for an IMU that fits nowhere."""
        if is_faulty:
            return MountEstimate(given, given, self._given_offset, self._prior, MOUNT_DEVIATIONS, self._times_moved)
        step, pose, self._given_rotation = self._step(), given.copy(), given[:3, :3]
        pose[:3, :3] = self._rotation()
        pose[:3, 3] += step[:3]
        time_offset = 1e-9 * self.alignment.offset_ns + step[_TIME]
        return MountEstimate(given, pose, time_offset, self._covariance + _FLOOR, MOUNT_DEVIATIONS, self._times_moved)

    def _begin_again(self, found: Explanation) -> None:
        """The readings have misled the states."""
        offset_ns, scale, rotation = self.alignment
        if found.angle:
            rotation = found.turn @ self._rotation()
            self.reopen(_SURPRISE * found.turn_covariance)
        scale = 1.0 if math.isclose(scale * found.scale, 1.0) else scale * found.scale
        self.alignment = ImuAlignment(offset_ns - round(1e9 * found.lag), scale, rotation)
        self.origin = np.append(self._states[:GRAVITY], self.origin[GRAVITY:])
        self._widening = self._widening + self.prior()
        self._covariance = TO_MOUNT @ self._widening @ TO_MOUNT.T

    def _widen_turn(self, covariance: Array) -> None:
        self._widening = self._widening + FROM_MOUNT[:, _TURN] @ covariance @ FROM_MOUNT[:, _TURN].T

    def _step(self) -> Array:
        return TO_MOUNT @ (self._states - self.origin)

    def _rotation(self) -> Array:
        read_with = self._given_rotation if self.alignment.rotation is None else self.alignment.rotation
        return exp(np.append(np.zeros(3), self._step()[_TURN]))[:3, :3] @ read_with
