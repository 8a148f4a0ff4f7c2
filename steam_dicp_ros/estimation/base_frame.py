"""From the sensor's state to the estimate of the base frame."""

import math
from dataclasses import replace

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.estimate import Estimate, Health
from steam_dicp_ros.estimation.dead_reckoning import SensorState
from steam_dicp_ros.geometry.se3 import adjoint, between, exp, inverse
from steam_dicp_ros.scan import seconds_between

_FADE_TIME = 0.7  # s
# The window takes the map as exact, so the errors of its pose are larger than it believes by about this much.
_MAP_ERROR_FACTOR = 2.5
# Noisy normals feign information along directions that no plane faces. This much (m) is assumed unknown there.
_UNCONSTRAINED_DEVIATION = 0.1
_UNMODELLED_BIAS = 0.1  # the share of the Doppler noise that the bias model may miss


class BaseFrame:
    def __init__(self, mount: Array) -> None:
        self._unmount, self._to_base = inverse(mount), adjoint(mount)
        self._offset, self._offset_ns = np.zeros(6), 0

    def carry_on_from(self, coasted_pose: Array, state: SensorState) -> None:
        """After coasting, report `coasted_pose` for `state` and fade the correction in, so that no pose jumps."""
        reported = coasted_pose @ exp(self._offset_at(state.stamp_ns))
        self._offset, self._offset_ns = between(state.pose, reported), state.stamp_ns

    def estimate(self, state: SensorState, health: Health, free: Array) -> Estimate:
        """`free` are the sensor's twists (k, 6) that geometry did not constrain."""
        offset = self._offset_at(state.stamp_ns)
        pose = state.pose @ exp(offset) @ self._unmount
        to_odom = np.vstack([pose[:3, :3] @ self._to_base[:3], pose[:3, :3] @ self._to_base[3:]])
        pose_covariance = _MAP_ERROR_FACTOR**2 * state.covariance[:6, :6] + np.outer(offset, offset)
        pose_covariance += _UNCONSTRAINED_DEVIATION**2 * free.T @ free
        twist_covariance = state.covariance[6:, 6:] + np.diag(
            [(_UNMODELLED_BIAS * health.doppler_noise) ** 2] * 3 + [0.0] * 3
        )
        directions = free @ self._to_base.T
        health = replace(health, unconstrained=directions / np.linalg.norm(directions, axis=1, keepdims=True))
        return Estimate(
            state.stamp_ns,
            pose,
            self._to_base @ state.twist,
            _transformed(pose_covariance, to_odom),
            _transformed(twist_covariance, self._to_base),
            health,
        )

    def _offset_at(self, stamp_ns: int) -> Array:
        return self._offset * math.exp(-abs(seconds_between(self._offset_ns, stamp_ns)) / _FADE_TIME)


def _transformed(covariance: Array, matrix: Array) -> Array:
    result = matrix @ covariance @ matrix.T
    return 0.5 * (result + result.T)
