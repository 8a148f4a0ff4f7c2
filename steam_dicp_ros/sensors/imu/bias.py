"""The IMU's states in the window, its mount and clock among them, and how a finding of the checks resets them."""

import math

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.sensors.bias import Bias, BiasPrior
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.fan import fan_normal
from steam_dicp_ros.sensors.imu.explanations import Explanation
from steam_dicp_ros.sensors.imu.samples import ImuAlignment
from steam_dicp_ros.sensors.imu.states import (
    BIAS_SIZE,
    DEVIATIONS,
    FROM_MOUNT,
    GAIN,
    GRAVITY,
    RATE_OFFSET,
    TO_MOUNT,
    WANDER,
)
from steam_dicp_ros.sensors.mount import NO_WIDENING, TURN, Mount, per_state, turn_covariance

_MEASURED = per_state(0.2, math.radians(1.0), 0.01)  # the deviations of a mount that was measured by hand
_LASTING_ERRORS = per_state(0.05, math.radians(0.1), 0.0015)
_LINEAR_TURN, _SLIGHT_TURN = math.radians(1.5), math.radians(15.0)  # that the states hold; that they can find
_KNOCK_ERROR, _LARGEST_ERROR, _KNOCK_TIME = 0.15, 0.5, 1.0  # m/s^2 on average, and in one scan; s
_WANDER_POWER = np.diag(WANDER**2)
_HELD_OFFSET = 1e-4  # rad/s
_SURPRISE = 3.0  # deviations
_KNOWN_AXES = math.radians(10.0)  # with a larger deviation, gravity would leak into the other axes of the force


class ImuBias(Bias):
    def __init__(self, config: Config) -> None:
        self._mount_prior = np.diag(config.calibrate * _MEASURED**2)
        super().__init__(np.diag(DEVIATIONS**2) + FROM_MOUNT @ self._mount_prior @ FROM_MOUNT.T)
        self.mount, self.needs_covariance = Mount(_MEASURED, _LASTING_ERRORS), config.calibrate
        self.mount.given_offset = config.imu_time_offset
        self.rate_scale = math.radians(1.0) if config.imu_rate_unit == "deg/s" else 1.0
        self.origin = np.zeros(BIAS_SIZE)  # where the states call for no correction of the aligned readings
        self._forgotten, self._force_error, self._is_sought = set[int](), np.zeros(3), False

    @property
    def alignment(self) -> ImuAlignment:
        """The nominal mount, clock and unit, with which the samples are to be read."""
        offset = self.mount.given_offset + self.mount.nominal_time
        return ImuAlignment(round(1e9 * offset), self.rate_scale, self.mount.nominal_rotation)

    @property
    def knows_axes(self) -> bool:
        return self.mount.turn_variance < _KNOWN_AXES**2

    def prior(self, frame: Frame) -> BiasPrior:
        """A fan of beams never shows a turn within it. That offset is held, or errors of the model would drive it."""
        covariance = self._first_covariance.copy()
        if (normal := fan_normal(frame)) is not None:
            covariance[:GAIN, :GAIN] -= (DEVIATIONS[RATE_OFFSET] ** 2 - _HELD_OFFSET**2) * np.outer(normal, normal)
        return self.learned or BiasPrior.around(self.origin, covariance)

    def advance(self, value: Array, seconds: float, unchecked: Motions) -> Array:
        wander = _WANDER_POWER * seconds
        if self._forgotten:
            states, self._forgotten = list(self._forgotten), set()
            wander[states, states] += DEVIATIONS[states] ** 2
        if (widening := self.mount.take_widening()) is not NO_WIDENING:
            wander += FROM_MOUNT @ widening @ FROM_MOUNT.T
        return wander

    def follow(self, value: Array, covariance: Array | None) -> None:
        self.value, self.mount.states = value, TO_MOUNT.dot(value)
        if self.needs_covariance and covariance is not None:
            self.mount.follow(self.mount.states, TO_MOUNT.dot(covariance).dot(TO_MOUNT.T))

    def forget(self, states: slice, with_mount: bool = False) -> None:
        """Give those states their first uncertainty back, since faulty readings have misled them."""
        self._forgotten.update(range(BIAS_SIZE)[states])
        if with_mount:
            self.mount.widen(_SURPRISE * self._mount_prior)

    def correct(self, found: Explanation | None, has_settled: bool) -> bool:
        """Apply what the comparison with the planes has found. True if it is so gross that the states begin again."""
        mount, turn = self.mount, self.mount.correction[TURN]
        turn_variance = mount.turn_variance
        mount.is_confirmed |= has_settled and bool(turn_variance < _MEASURED[3] ** 2)
        if found is not None and (found.scale != 1.0 or found.lag or found.angle > _SLIGHT_TURN):
            self._begin_again(found)
            return True
        if found is not None and found.angle**2 > _SURPRISE**2 * turn_variance:
            self._reopen(found.angle**2 * np.eye(3))
        if math.hypot(*turn) > _LINEAR_TURN:
            mount.relinearize_turn()
            self.origin = self.origin + FROM_MOUNT[:, TURN] @ turn
            if self._is_sought:  # so far off, the linear states have learned too much
                mount.widen(turn_covariance(turn @ turn * np.eye(3)))
        return False

    def watch(self, force_error: Array, seconds: float) -> None:
        """Look for a knock. One that the gyroscope hardly notices turns gravity, which leaves a lasting error."""
        bounded = force_error * min(_LARGEST_ERROR / max(math.hypot(*force_error), 1e-9), 1.0)
        self._force_error += min(seconds / _KNOCK_TIME, 0.2) * (bounded - self._force_error)
        if self.mount.is_confirmed and math.hypot(*self._force_error) > _KNOCK_ERROR:
            self._force_error[:] = 0.0
            self._reopen((_SURPRISE * _MEASURED[3]) ** 2 * np.eye(3))

    def _reopen(self, covariance: Array) -> None:
        self.mount.reopen(turn_covariance(covariance))
        self._is_sought = True

    def _begin_again(self, found: Explanation) -> None:
        mount, scale = self.mount, self.rate_scale * found.scale
        if found.angle:
            mount.nominal_rotation = found.turn @ mount.pose(mount.correction)[:3, :3]
            self._reopen(_SURPRISE * found.turn_covariance)
        mount.nominal_time, self.rate_scale = mount.nominal_time - found.lag, 1.0 if math.isclose(scale, 1.0) else scale
        mount.restart_at(np.zeros(7))
        mount.widen(self._mount_prior)
        self.origin = np.append(self.value[:GRAVITY], self.origin[GRAVITY:])
        self.forget(slice(BIAS_SIZE))
