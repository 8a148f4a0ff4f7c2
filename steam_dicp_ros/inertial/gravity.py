"""The direction of gravity in the frame of the map, from the accelerometer and the lidar's velocity.

A Kalman filter has the states velocity v, gravity's reaction g and the accelerometer's bias b, with v' = R (f - b) - g.
The lidar measures v, so the vehicle's own acceleration is not taken for a tilt. Turning tells b from g.
"""

import numpy as np

from steam_dicp_ros.runtime.arrays import Array

GRAVITY = 9.81  # m/s^2
_VELOCITY, _UP, _BIAS = slice(0, 3), slice(3, 6), slice(6, 9)
# At the start, in m/s and m/s^2: the guess of up is spoilt by any jerk, and the bias is a cheap sensor's.
_OPENING_DEVIATIONS = np.repeat([1.0, 2.0, 0.06], 3)
# Per sqrt(s): the force's noise and vibration, the tilt by which a map drifts (0.07 degrees), the bias's wander.
_WANDER = np.repeat([0.03, 0.012, 0.001], 3)
_LEAST_VELOCITY_NOISE = 0.05  # m/s; a scan's errors are shared with its neighbours


class GravityFilter:
    def __init__(self, velocity: Array, up: Array) -> None:
        """From the IMU's velocity and a first guess of up, both in the map's frame."""
        self._state = np.concatenate([velocity, GRAVITY * up / np.linalg.norm(up), np.zeros(3)])
        self._covariance = np.diag(_OPENING_DEVIATIONS**2)

    @property
    def up(self) -> Array:
        return self._state[_UP] / np.linalg.norm(self._state[_UP])

    def skip(self, velocity: Array, seconds: float) -> None:
        """Bridge a time without readings."""
        self._covariance += np.diag(_WANDER**2 * seconds)
        self._state[_VELOCITY], self._covariance[_VELOCITY], self._covariance[:, _VELOCITY] = velocity, 0.0, 0.0
        self._covariance[_VELOCITY, _VELOCITY] = np.diag(_OPENING_DEVIATIONS[_VELOCITY] ** 2)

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
