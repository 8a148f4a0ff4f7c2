"""How the motion follows from the wheels' readings, and how closely. It is learned while the lidar sees the motion.

In the wheels' frame, for a speed u, a yaw rate r, and the true turn rates w, four regressions give:

    forward  = scale u + (scale delay) du/dt + lever w_z
    sideways = yaw u                         + lever w_z    + the sideways reading
    upwards  = pitch u                       + lever w_y
    w_z      = veer u                        + gain r

So a frame that is not at the axle, or not aligned with it, needs no calibration.
"""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import adjoint, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.sensors.wheels.samples import Readings

_MEASURED, _LEVER_TURNS = [0, 1, 2, 5], [5, 5, 4]  # of the twist: the rows above, and the turns that their levers take
_FIRST = np.array([[1.0, 0.0, 0.0], [0.0, 0.0, 0.0], [0.0, 0.0, 0.0], [0.0, 0.0, 1.0]])
_FIRST_DEVIATIONS = np.array([[0.03, 0.1, 0.5], [0.05, 0.0, 2.0], [0.1, 0.0, 2.0], [0.003, 0.0, 0.1]])
_WANDER = np.array([3e-4, 3e-4, 1e-3, 1e-5])  # of the first column, in a second: tyres warm up, and loads shift
_NOISE, _NOISE_PER_SPEED = np.array([0.02, 0.02, 0.02, 0.01]), np.array([0.003, 0.003, 0.003, 0.0003])  # as a rule
_FIRST_EXCESS, _LEAST_EXCESS, _EXCESS_TIME = np.array([1.0, 9.0, 9.0, 4.0]), 0.25, 2.0  # times its square; s to follow
_TELLING_ACCELERATION = 0.3  # m/s^2; less is mostly noise, which would pull the delay to zero
OUTLIER = 3.0  # deviations, at which an error counts half
ERROR_TIME = 0.2  # s, for which an error lasts


class Expected(NamedTuple):
    """`matrix` times the reference frame's twist should give `values`, in each interval."""

    matrix: Array  # (4, 6)
    values: Array  # (n, 4)
    noise: Array  # (4,), the variances of errors that pass,
    lasting: Array  # and of those that the calibration leaves


class WheelModel:
    def __init__(self, mount: Array, is_learned: bool, scale: float = 1.0) -> None:
        """`mount` is T_reference_wheels. Unless it `is_learned`, the scale and the delay stay as they are given."""
        self._to_wheels, self._excess, deviations = adjoint(inverse(mount)), _FIRST_EXCESS, _FIRST_DEVIATIONS.copy()
        # For each regression, the direction of its motion as a twist of the reference frame: (4, 6).
        self.motions = np.kron(np.eye(2), self._to_wheels[:3, :3])[_MEASURED]
        self._coefficients = _FIRST * [scale, 1.0, 1.0]
        deviations[:, 0] *= abs(scale)
        deviations[0, :2] *= is_learned
        self._covariances = deviations[:, :, None] ** 2 * np.eye(3)
        self._wander = (scale * _WANDER * [is_learned, 1, 1, 1]) ** 2
        self._follow()

    @property
    def scale(self) -> float:
        return float(self._coefficients[0, 0])

    @property
    def delay(self) -> float:
        """By which the stamps are late (s)."""
        return float(self._coefficients[0, 1]) / self.scale

    @property
    def deviations(self) -> tuple[float, float]:
        """Of the scale and the delay."""
        return float(self._covariances[0, 0, 0] ** 0.5), float(self._covariances[0, 1, 1] ** 0.5 / abs(self.scale))

    def expected(self, readings: Readings) -> Expected:
        values, lasting, top_speed = _regress(self._coefficients, self._covariances, np.array(readings[:4]))
        noise = self._excess * self._usual_noise(top_speed)
        noise[0] = max(noise[0], readings.stated_variances[0] * self.scale**2)
        noise[3] = max(noise[3], readings.stated_variances[1])
        return Expected(self._matrix, values, noise, lasting)

    def forward_speed(self, twist: Array) -> float:
        """What the wheels should give at that twist of the reference frame."""
        return float(self._matrix[0] @ twist)

    def velocities(self, expected: Expected, turn_rates: Array) -> Array:
        """The reference frame's (n, 3), for its turn rates in the same intervals."""
        return (expected.values[:, :3] - turn_rates @ expected.matrix[:3, 3:].T) @ expected.matrix[:3, :3]

    def turn_rates(self, expected: Expected) -> Array:
        return np.outer(expected.values[:, 3], expected.matrix[3, 3:])

    def learn(self, readings: Readings, twist: Array, seconds: float, is_seen: Array) -> None:
        """From the mean twist over the readings' time. `is_seen` tells the rows whose motion another sensor saw."""
        speed, acceleration, yaw_rate, sideways_speed = np.array(readings[:4]).mean(axis=1).tolist()
        own, inputs = self._to_wheels @ twist, np.empty((4, 3))
        inputs[:, 0], inputs[:, 1] = speed, acceleration * (abs(self.scale * acceleration) > _TELLING_ACCELERATION)
        inputs[:3, 2], inputs[3, 2] = own[_LEVER_TURNS], yaw_rate
        errors = own[_MEASURED] - (self._coefficients * inputs).sum(axis=1)
        errors[1] -= self.scale * sideways_speed
        covariances, usual = self._covariances.copy(), self._usual_noise(abs(speed))
        covariances[:, 0, 0] += self._wander * seconds
        spread = (covariances @ inputs[:, :, None])[:, :, 0]
        lasting, noise = (spread * inputs).sum(axis=1), self._excess * usual
        surprises = errors**2 / (lasting + noise)
        weights = is_seen / (lasting + noise * max(ERROR_TIME / seconds, 1.0)) / (1.0 + (surprises / OUTLIER**2) ** 2)
        self._coefficients = self._coefficients + (weights * errors)[:, None] * spread
        self._covariances = covariances - weights[:, None, None] * spread[:, :, None] * spread[:, None, :]
        change = is_seen * min(seconds / _EXCESS_TIME, 0.5) * (np.minimum(surprises, OUTLIER**2) - 1.0)
        self._excess = np.maximum(self._excess * (1.0 + change), _LEAST_EXCESS)
        self._follow()

    def _usual_noise(self, speed: float) -> Array:
        return _NOISE**2 + (_NOISE_PER_SPEED * self.scale * speed) ** 2

    def _follow(self) -> None:
        matrix = self._to_wheels[_MEASURED]
        matrix[:3] -= self._coefficients[:3, 2:] * self._to_wheels[_LEVER_TURNS]
        self._matrix = matrix


@kernel
def _regress(coefficients: Array, covariances: Array, readings: Array) -> tuple[Array, Array, float]:
    """For the first four of `Readings` (4, n): the `values` and `lasting` of `Expected`, and the highest speed."""
    values, sizes, lasting = np.empty((readings.shape[1], 4)), np.zeros(3), np.zeros(4)
    for n in range(len(values)):
        for row in range(4):
            values[n, row] = coefficients[row, 0] * readings[0, n] + coefficients[row, 1] * readings[1, n]
        values[n, 1] += coefficients[0, 0] * readings[3, n]
        values[n, 3] += coefficients[3, 2] * readings[2, n]
        for column in range(3):
            sizes[column] = max(sizes[column], abs(readings[column, n]))
    for row in range(4):
        for column in range(3):
            lasting[row] += covariances[row, column, column] * sizes[column] ** 2
    return values, lasting, sizes[0]
