"""The errors of Doppler that show in Doppler alone, learned while driving.

Each cell has a bias and a noise. Both come from what is left after the best velocity is taken out of a scan, so
learning them changes no velocity. The part of the bias that does look like a velocity is left to the window, which
has geometry to tell it by. Jitter is an error that all the cells of one scan share.
"""

from collections import deque

import numpy as np

from steam_dicp_ros.frontend.doppler_cells import CELL_COUNT, Cells
from steam_dicp_ros.frontend.ego_velocity import EgoVelocity
from steam_dicp_ros.frontend.frame import DopplerMeasurements, Samples
from steam_dicp_ros.frontend.sampling import DOPPLER, TIME
from steam_dicp_ros.numerics.elimination import back_substitute, eliminate, leading_covariance
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel
from steam_dicp_ros.scan import seconds_between

# A cell's row. Variances here and below are in units of that of one return.
_BIAS, _BIAS_VARIANCE, _EXCESS_NOISE = 0, 1, 2
_UNSEEN_CELL = (0.0, 1.0, 1.5)  # no bias, but one as large as the noise is likely
_SHARED_VARIANCE = 0.02  # neighbouring returns share this much, so that it does not average out
_BIAS_WANDER = 1e-5  # added each scan, so that a bias follows a sensor that warms up
_NOISE_GAIN, _LEAST_EXCESS = 0.05, 0.3  # a cell's noise is that of about its last twenty scans
_OUTLIER = 9.0  # squared deviations: the scale of Cauchy's weights
_ONE_OBJECT_RANGE = 2.0  # m: many cells this near lie on one thing, and share its motion
_DISAGREEMENT = 4.0  # weighs the square of what a cell differs from the static world, beyond one return's noise
_CORRELATION_FACTOR = 2.0  # neighbouring cells share errors too
_LONGEST_STEP = 0.5  # s; scans further apart do not tell the acceleration
_FREE_ACCELERATION, _FIXED_ACCELERATION = 10.0, 1e-3  # m/s^2, deviations
_JITTER_GAIN = 0.05  # the weight of each scan: one gives a very rough variance
_MODELLED_SCATTER = 6.0  # times the fit's own variance is noise and vibration, which the window models, not jitter


@kernel
def _errors(rows: Array, velocity: Array, acceleration: Array, time: float) -> Array:
    errors = rows[DOPPLER].copy()
    for i in range(3):
        for n in range(len(errors)):
            errors[n] += rows[i, n] * (velocity[i] + acceleration[i] * (rows[TIME, n] - time))
    return errors


@kernel
def _variances(table: Array, cells: Array, counts: Array, ranges: Array, errors: Array, noise: float) -> Array:
    variances = np.empty(len(cells))
    for n, cell in enumerate(cells):
        own = table[cell, _EXCESS_NOISE] * (1.0 / counts[n] + _SHARED_VARIANCE) + (_ONE_OBJECT_RANGE / ranges[n]) ** 2
        variances[n] = noise * noise * (own + table[cell, _BIAS_VARIANCE])
        variances[n] += _DISAGREEMENT * max(abs(errors[n]) - noise, 0.0) ** 2
    return variances


@kernel
def _fit_motion(
    rows: Array, variances: Array, errors: Array, time: float, expected: Array, deviation: float
) -> tuple[Array, Array]:
    """The step in velocity and acceleration that removes `errors`, with Cauchy's weights, and the velocity's variances.

    The step in acceleration has a prior of the mean `expected` and this `deviation`.
    """
    system, row = np.zeros((6, 7)), np.empty(7)
    for n in range(len(errors)):
        weight, row[6] = 1.0 / (variances[n] + errors[n] ** 2 / _OUTLIER), errors[n]
        for i in range(3):
            row[i], row[3 + i] = rows[i, n], rows[i, n] * (rows[TIME, n] - time)
        for i in range(6):
            for j in range(7):
                system[i, j] += weight * row[i] * row[j]
    for i in range(3):
        system[i, i] += 1e-3  # a flat scan says nothing across its plane
        system[3 + i, 3 + i] += deviation**-2
        system[3 + i, 6] -= deviation**-2 * expected[i]
    eliminate(system, 6)
    return back_substitute(system, np.empty(0)), leading_covariance(system, 3)


@kernel
def _learn(table: Array, cells: Array, errors: Array, scatter: Array, variances: Array, noise: float) -> None:
    """A scalar Kalman filter for each cell's bias, and a running mean of its `scatter` for its noise."""
    for n, cell in enumerate(cells):
        surprise = scatter[n] ** 2 / variances[n]
        gain = noise * noise * table[cell, _BIAS_VARIANCE] / (variances[n] * (1.0 + surprise / _OUTLIER))
        table[cell, _BIAS] += gain * errors[n]
        table[cell, _BIAS_VARIANCE] += _BIAS_WANDER - gain * table[cell, _BIAS_VARIANCE]
        excess = table[cell, _EXCESS_NOISE] * (1.0 + _NOISE_GAIN * (min(surprise, _OUTLIER) - 1.0))
        table[cell, _EXCESS_NOISE] = max(excess, _LEAST_EXCESS)


class DopplerPattern:
    def __init__(self, learning: bool) -> None:
        self._learning = learning
        self._table = np.tile(_UNSEEN_CELL, (CELL_COUNT, 1))
        self._velocities: deque[Array] = deque(maxlen=4)  # of the last scans in a row
        self._last_ns, self._jitter = 0, np.zeros(3)

    def measurements(self, cells: Cells, stamp_ns: int, ego: EgoVelocity) -> DopplerMeasurements:
        """The cells without the bias that earlier scans showed, and their errors. Then it learns from them."""
        means = Samples(cells.rows)
        means.doppler -= self._table[cells.numbers, _BIAS]
        errors = _errors(means.rows, ego.velocity, ego.acceleration, ego.time)
        variances = _variances(self._table, cells.numbers, means.counts, cells.ranges, errors, ego.noise)
        if self._learning:
            self._observe(cells, variances, errors, stamp_ns + round(ego.time * 1e9), ego)
        return DopplerMeasurements(means, _CORRELATION_FACTOR * variances, np.maximum(self._jitter, 0.0))

    def _observe(self, cells: Cells, variances: Array, errors: Array, stamp_ns: int, ego: EgoVelocity) -> None:
        seconds, self._last_ns = seconds_between(self._last_ns, stamp_ns), stamp_ns
        if not 0.0 < seconds < _LONGEST_STEP:
            self._velocities.clear()
        step, covariance = _fit_motion(cells.rows, variances, errors, ego.time, -ego.acceleration, _FREE_ACCELERATION)
        velocity, acceleration = ego.velocity + step[:3], ego.acceleration + step[3:]
        if self._velocities:
            # A bias that changes through the scan feigns an acceleration. The change from scan to scan exposes it.
            scatter = _errors(cells.rows, velocity, acceleration, ego.time)
            acceleration = (velocity - self._velocities[-1]) / seconds
            errors = _errors(cells.rows, velocity, acceleration, ego.time)
            step = _fit_motion(cells.rows, variances, errors, ego.time, np.zeros(3), _FIXED_ACCELERATION)[0]
            _learn(self._table, cells.numbers, errors + step[:3] @ cells.rows[:3], scatter, variances, ego.noise)
        self._velocities.append(velocity)
        if len(self._velocities) == 4:
            # Successive second differences of white noise have the covariance -4 sigma^2. Smooth motion has none.
            a, b, c, d = self._velocities
            seen = (a - 2.0 * b + c) * (b - 2.0 * c + d) / -4.0 - _MODELLED_SCATTER * covariance.diagonal()
            limit = _OUTLIER * np.abs(self._jitter) + ego.noise**2
            self._jitter += _JITTER_GAIN * (np.minimum(np.maximum(seen, -limit), limit) - self._jitter)
