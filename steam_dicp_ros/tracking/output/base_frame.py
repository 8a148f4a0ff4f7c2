"""From the sensor's state to the estimate of the base frame."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.products import transformed_covariance
from steam_dicp_ros.core.numerics.se3 import adjoint, between, exp, inverse, matmul, retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.core.trajectory.motions import NO_MOTIONS, Motions
from steam_dicp_ros.estimate import Estimate, Health
from steam_dicp_ros.scan import seconds_between

_FADE_TIME = 0.7  # s, in which a correction after coasting falls to 1/e: slow enough for a controller
# The window takes the map as exact, so the errors of its pose are larger than it believes by about this much.
_MAP_ERROR_FACTOR = 2.0
# Noisy normals mimic information along directions that no plane faces. This much (m) is assumed unknown there.
_UNCONSTRAINED_DEVIATION = 0.1
MAP_AGE = 1.0  # s: the pose's covariance is of the error made in about this time
_NO_OFFSET = np.zeros(6)


class BaseFrame(NamedTuple):
    to_odom: Array  # T_odom_map: the estimator works in the map's frame, whose origin is the first pose
    unmount: Array
    to_base: Array
    offset: Array = _NO_OFFSET  # of the poses that users get, at the time `offset_ns`
    offset_ns: int = 0

    @classmethod
    def of(cls, mount: Array, to_odom: Array) -> "BaseFrame":
        return cls(to_odom, inverse(mount), adjoint(mount))

    def carried_on_from(self, coasted_pose: Array, state: SensorState) -> "BaseFrame":
        """After coasting, report `coasted_pose` for `state` and fade the correction in, so that no pose jumps."""
        offset = between(state.pose, self.given_out(coasted_pose, state.stamp_ns))
        return self._replace(offset=offset, offset_ns=state.stamp_ns)

    def given_out(self, pose: Array, stamp_ns: int) -> Array:
        """The sensor's pose in the map as users get it, while a correction fades in."""
        return pose if self.offset is _NO_OFFSET else retract(pose, self._offset_at(stamp_ns))

    def estimate(
        self, state: SensorState, health: Health, unconstrained: Motions, unobserved: Motions = NO_MOTIONS
    ) -> Estimate:
        """Geometry did not constrain the sensor's motions `unconstrained`, and nothing at all saw `unobserved`."""
        offset, free = self._offset_at(state.stamp_ns), unconstrained.twists
        pose, twist, directions = _in_base(
            self.to_odom, state.pose, offset, self.unmount, self.to_base, state.twist, free
        )
        covariances = _covariances(state.covariance, offset, free, *unobserved, pose, self.to_base)
        if len(free):
            health = replace(health, unconstrained=directions)
        return Estimate(state.stamp_ns, pose, twist, *covariances, health)

    def _offset_at(self, stamp_ns: int) -> Array:
        if self.offset is _NO_OFFSET:
            return _NO_OFFSET
        return self.offset * math.exp(-abs(seconds_between(self.offset_ns, stamp_ns)) / _FADE_TIME)


@kernel
def _in_base(
    to_odom: Array, pose: Array, offset: Array, unmount: Array, to_base: Array, twist: Array, free: Array
) -> tuple[Array, Array, Array]:
    """The base's pose and twist, and the sensor's twists `free` as unit twists of the base."""
    base_twist, directions = np.zeros(6), np.zeros(free.shape)
    for i in range(6):
        for j in range(6):
            base_twist[i] += to_base[i, j] * twist[j]
            for m in range(len(free)):
                directions[m, i] += to_base[i, j] * free[m, j]
    for m in range(len(free)):
        square_length = 0.0
        for i in range(6):
            square_length += directions[m, i] ** 2
        for i in range(6):
            directions[m, i] /= math.sqrt(square_length)
    return matmul(matmul(matmul(to_odom, pose), exp(offset)), unmount), base_twist, directions


@kernel
def _covariances(
    covariance: Array,
    offset: Array,
    free: Array,
    unobserved: Array,
    duals: Array,
    pose: Array,
    to_base: Array,
) -> tuple[Array, Array]:
    """Of the base's pose and twist, from that of the sensor's state. `unobserved` and `duals` are `Motions`."""
    of_twist, projector, to_odom = np.empty((6, 6)), np.zeros((6, 6)), np.zeros((6, 6))
    for i in range(6):
        for j in range(6):
            of_twist[i, j] = covariance[6 + i, 6 + j]
            for m in range(len(unobserved)):
                projector[i, j] += unobserved[m, i] * duals[m, j]
    of_pose = transformed_covariance(of_twist, projector)
    for i in range(6):
        for j in range(6):
            of_pose[i, j] = MAP_AGE**2 * of_pose[i, j] + _MAP_ERROR_FACTOR**2 * covariance[i, j] + offset[i] * offset[j]
            for m in range(len(free)):
                of_pose[i, j] += _UNCONSTRAINED_DEVIATION**2 * free[m, i] * free[m, j]
    for i in range(3):
        for j in range(3):
            to_odom[i, j] = to_odom[3 + i, 3 + j] = pose[i, j]
    return transformed_covariance(of_pose, matmul(to_odom, to_base)), transformed_covariance(of_twist, to_base)
