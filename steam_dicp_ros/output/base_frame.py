"""From the sensor's state to the estimate of the base frame."""

import math
from dataclasses import replace

import numpy as np

from steam_dicp_ros.estimate import Estimate, Health
from steam_dicp_ros.numerics.se3 import adjoint, between, exp, inverse, matmul
from steam_dicp_ros.output.dead_reckoning import SensorState
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.trajectory.motions import NO_MOTIONS, Motions, axis_names

_FADE_TIME = 0.7  # s, in which a correction after coasting falls to 1/e: slow enough for a controller
# The window takes the map as exact, so the errors of its pose are larger than it believes by about this much.
_MAP_ERROR_FACTOR = 2.0
# Noisy normals feign information along directions that no plane faces. This much (m) is assumed unknown there.
_UNCONSTRAINED_DEVIATION = 0.1
_MAP_AGE = 1.0  # s: the pose's covariance is of the error made in about this time
_UNMODELLED_BIAS = 0.1  # the share of the Doppler noise that the bias model may miss


class BaseFrame:
    def __init__(self, mount: Array, to_odom: Array) -> None:
        self.to_odom = to_odom  # T_odom_map: the estimator works in the map's frame, whose origin is the first pose
        self._unmount, self._to_base = inverse(mount), adjoint(mount)
        self._offset, self._offset_ns = np.zeros(6), 0

    def carry_on_from(self, coasted_pose: Array, state: SensorState) -> None:
        """After coasting, report `coasted_pose` for `state` and fade the correction in, so that no pose jumps."""
        reported = coasted_pose @ exp(self._offset_at(state.stamp_ns))
        self._offset, self._offset_ns = between(state.pose, reported), state.stamp_ns

    def estimate(
        self, state: SensorState, health: Health, unconstrained: Motions, unobserved: Motions = NO_MOTIONS
    ) -> Estimate:
        """Geometry did not constrain the sensor's motions `unconstrained`, and nothing at all saw `unobserved`."""
        offset, free = self._offset_at(state.stamp_ns), unconstrained.twists
        pose = self.to_odom @ state.pose @ exp(offset) @ self._unmount
        speed_variance = (_UNMODELLED_BIAS * health.doppler_noise) ** 2
        covariances = _covariances(
            state.covariance, offset, free, unobserved.projector(), speed_variance, pose, self._to_base
        )
        if len(free):
            directions = free @ self._to_base.T
            health = replace(health, unconstrained=directions / np.linalg.norm(directions, axis=1, keepdims=True))
        return Estimate(state.stamp_ns, pose, self._to_base @ state.twist, *covariances, health)

    def axis_names(self, motions: Motions) -> str:
        return axis_names(motions.twists @ self._to_base.T)

    def _offset_at(self, stamp_ns: int) -> Array:
        return self._offset * math.exp(-abs(seconds_between(self._offset_ns, stamp_ns)) / _FADE_TIME)


@kernel
def _covariances(
    covariance: Array, offset: Array, free: Array, unobserved: Array, speed_variance: float, pose: Array, to_base: Array
) -> tuple[Array, Array]:
    """Of the base's pose and twist, from that of the sensor's state. `unobserved` is a projector."""
    of_twist, to_odom = covariance[6:, 6:].copy(), np.zeros((6, 6))
    of_pose = _transformed(of_twist, unobserved)
    for i in range(6):
        for j in range(6):
            of_pose[i, j] = (
                _MAP_AGE**2 * of_pose[i, j] + _MAP_ERROR_FACTOR**2 * covariance[i, j] + offset[i] * offset[j]
            )
            for m in range(len(free)):
                of_pose[i, j] += _UNCONSTRAINED_DEVIATION**2 * free[m, i] * free[m, j]
    for i in range(3):
        of_twist[i, i] += speed_variance
        for j in range(3):
            to_odom[i, j] = to_odom[3 + i, 3 + j] = pose[i, j]
    return _transformed(of_pose, matmul(to_odom, to_base)), _transformed(of_twist, to_base)


@kernel
def _transformed(covariance: Array, matrix: Array) -> Array:
    result = matmul(matrix, matmul(covariance, matrix.T.copy()))
    for i in range(6):
        for j in range(i):
            result[i, j] = result[j, i]
    return result
