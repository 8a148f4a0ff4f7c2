"""The wheels' factor: between two knots, the trajectory moves as the wheels roll."""

import numpy as np

from steam_dicp_ros.core.numerics.se3 import ad, between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE
from steam_dicp_ros.sensors.observability import Observed
from steam_dicp_ros.sensors.sensor import SensorFactor
from steam_dicp_ros.sensors.wheels.model import ERROR_TIME, OUTLIER, Expected

_SPEED_PER_PREDICTION_SIGMA = 2.0  # 1/s: a prediction that is a metre off may be this far off in speed
_USEFUL_RATE = 0.05  # rad/s: with more noise, the motion prior knows the turn better


class WheelFactor(SensorFactor):
    def __init__(self, expected: Expected, is_verified: bool) -> None:
        self._expected, self._variances, self.is_verified = expected, expected.noise + expected.lasting, is_verified
        turn_axes = expected.matrix[3:, 3:] if self._variances[3] < _USEFUL_RATE**2 else expected.matrix[:0, 3:]
        self.observed = Observed(expected.matrix[:1, :3], turn_axes)

    def withheld_covariance(self) -> Array:
        forward = self._expected.matrix[0, :3]
        return self._expected.lasting[0] * forward[:, None] * forward

    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        matrix, values, timeline = self._expected.matrix, self._expected.values, curve.timeline
        slack = (_SPEED_PER_PREDICTION_SIGMA * prediction_sigma) ** 2
        add_wheels(
            system, curve.knots.poses, timeline.seconds / timeline.intervals, matrix, values, self._variances, slack
        )


@kernel
def add_wheels(
    system: Array, poses: Array, seconds: float, matrix: Array, values: Array, variances: Array, slack: float
) -> None:
    """e = matrix log(T_k' T_k+1) / seconds - values, in m/s and rad/s. `slack` widens what counts as no outlier.

    The first row's error also discounts the last: a wheel that spins or locks gives a false yaw rate too.
    """
    last, row = len(system), np.zeros(2 * KNOT_SIZE)
    for knot in range(len(values)):
        step, first, rolling = between(poses[knot], poses[knot + 1]), knot * KNOT_SIZE, 1.0
        bracket = ad(step)
        for i in range(4):
            error = -values[knot, i]
            for j in range(6):
                error += matrix[i, j] * step[j] / seconds
                turned = 0.0
                for k in range(6):
                    turned += 0.5 * matrix[i, k] * bracket[k, j]
                row[j], row[KNOT_SIZE + j] = (turned - matrix[i, j]) / seconds, (turned + matrix[i, j]) / seconds
            trust = 1.0 / (1.0 + error**2 / (OUTLIER**2 * (variances[i] + slack)))
            rolling = trust if i == 0 else rolling
            weight = trust * (rolling if i == 3 else 1.0) * min(seconds / ERROR_TIME, 1.0) / variances[i]
            for a in range(KNOT_SIZE + 6):
                for b in range(a, KNOT_SIZE + 6):
                    system[first + a, first + b] += weight * row[a] * row[b]
                system[first + a, last] += weight * row[a] * error
