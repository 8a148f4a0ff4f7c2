"""All the Doppler of a scan as a few hundred measurements, and their errors, learned while driving.

Doppler is linear in direction, so the mean of the returns in a small cell of time, elevation and azimuth obeys the same
equation as one return, with less noise.

Each cell has a bias and a noise. Both come from what is left after the best velocity is taken out of a scan, so
learning them changes no velocity. The part of the bias that does look like a velocity is left to the window, which
has geometry to tell it by. Jitter is an error that all the cells of one scan share.
"""

import numpy as np

from steam_dicp_ros.core.numerics.elimination import leading_covariance
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.intrinsics import add_to_row
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocity
from steam_dicp_ros.sensors.doppler.velocity_fit import MEASURED, errors_of, fit_motion
from steam_dicp_ros.sensors.frame import Samples
from steam_dicp_ros.sensors.sampling import COUNT, DOPPLER, RANGE, TIME, means_of

_TIME_SLICES, _ELEVATION_ROWS, _SECTORS = 8, 20, 64  # fine enough for the bias, yet a few hundred are occupied
_ROWS_PER_SINE = 28.65  # 2 degrees a row; the outer rows take all beyond 18 degrees
CELL_COUNT = _TIME_SLICES * _ELEVATION_ROWS * _SECTORS
# A cell has a mean direction (3), time and Doppler, a count of returns, and then these. The second is below
# `CELL_COUNT`, and a cell keeps it from scan to scan.
MEAN_RANGE, NUMBER = 6, 7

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
def doppler_cells(returns: Array, keep: Array, first: float, last: float) -> Array:
    """A column for each occupied cell of a scan that lasts from `first` to `last`."""
    rate, quarter = np.float32(_TIME_SLICES * 0.9999 / max(last - first, 1e-6)), np.float32(0.9999 * _SECTORS / 4)
    cells = np.empty(len(keep), np.uint32)
    for n in range(len(cells)):
        x, y = returns[0, n], returns[1, n]
        turn = y / (abs(x) + abs(y) + np.float32(1e-6))  # rises with azimuth, and is cheaper than atan2
        sector = np.int32((turn + np.float32(1.0 if x >= 0.0 else 3.0)) * quarter)
        row = np.int32(
            returns[2, n] / returns[RANGE, n] * np.float32(_ROWS_PER_SINE) + np.float32(_ELEVATION_ROWS // 2)
        )
        row = min(max(row, np.int32(0)), np.int32(_ELEVATION_ROWS - 1))
        moment = np.int32((returns[TIME, n] - np.float32(first)) * rate)
        cell = min(np.uint32((moment * _ELEVATION_ROWS + row) * _SECTORS + sector), np.uint32(CELL_COUNT - 1))
        cells[n] = cell if keep[n] else np.uint32(CELL_COUNT)

    columns, occupied, count = np.zeros(CELL_COUNT + 1, np.uint16), np.empty(CELL_COUNT + 2, np.uint32), np.uint64(1)
    columns[CELL_COUNT] = count  # what is not kept is summed too, in a column that is then dropped
    for n in range(len(cells)):
        cell = cells[n]
        if columns[cell] == 0:
            count += np.uint64(1)
            columns[cell], occupied[count] = count, cell
        cells[n] = columns[cell]
    sums, one = np.zeros((np.int64(count) + 1, 8), np.float32), np.float32(1.0)
    for n in range(len(cells)):
        distance, scale = returns[RANGE, n], one / returns[RANGE, n]
        x, y, z = returns[0, n] * scale, returns[1, n] * scale, returns[2, n] * scale
        add_to_row(sums, cells[n], (x, y, z, returns[TIME, n], returns[DOPPLER, n], one, distance, one))
    means = means_of(sums[2:], NUMBER + 1)
    for column in range(means.shape[1]):
        means[NUMBER, column] = occupied[column + 2]
    return means


@kernel
def _correct(
    table: Array, cells: Array, velocity: Array, acceleration: Array, time: float, noise: float
) -> tuple[Array, Array]:
    """Take each cell's bias off its Doppler. Gives the equations for a step from this motion, and the variances."""
    equations, variances = np.empty((7, cells.shape[1])), np.empty(cells.shape[1])
    for n in range(len(variances)):
        number = np.uint64(np.int64(cells[NUMBER, n]))
        cells[DOPPLER, n] = error = cells[DOPPLER, n] - table[number, _BIAS]
        for i in range(3):
            equations[i, n], equations[3 + i, n] = cells[i, n], cells[i, n] * (cells[TIME, n] - time)
            error += equations[i, n] * velocity[i] + equations[3 + i, n] * acceleration[i]
        own = table[number, _EXCESS_NOISE] * (1.0 / cells[COUNT, n] + _SHARED_VARIANCE)
        own += (_ONE_OBJECT_RANGE / cells[MEAN_RANGE, n]) ** 2 + table[number, _BIAS_VARIANCE]
        equations[MEASURED, n] = error
        variances[n] = noise * noise * own + _DISAGREEMENT * max(abs(error) - noise, 0.0) ** 2
    return equations, variances


@kernel
def _fit_step(equations: Array, weights: Array, expected: Array, deviation: float) -> tuple[Array, Array]:
    """The step of the motion that removes the errors, and the velocity's covariance.

    Its acceleration has a prior about that of `expected`, with this `deviation`.
    """
    prior = np.empty(6)
    for i in range(3):
        prior[i], prior[3 + i] = 1e-3, 1.0 / deviation**2  # a flat scan says nothing across its plane
    step, system = fit_motion(equations, weights, prior, expected)
    return step, leading_covariance(system, 3)


@kernel
def _observe(
    table: Array, numbers: Array, equations: Array, variances: Array, velocities: Array, known: int,
    velocity: Array, acceleration: Array, noise: float, seconds: float,
) -> Array:  # fmt: skip
    """Add the scan's velocity to the last `velocities`, of which so many are `known`. Gives its covariance.

    A scalar Kalman filter learns each cell's bias, and a running mean of its scatter gives its noise.
    """
    expected, weights = np.zeros(6), np.empty(len(variances))
    for i in range(3):
        expected[3 + i] = -acceleration[i]
    for n in range(len(weights)):
        weights[n] = 1.0 / (variances[n] + equations[MEASURED, n] ** 2 / _OUTLIER)
    step, covariance = _fit_step(equations, weights, expected, _FREE_ACCELERATION)
    for i in range(3):
        for k in range(3):
            velocities[k, i] = velocities[k + 1, i]
        velocities[3, i], expected[3 + i] = velocity[i] + step[i], 0.0
    if known == 0:
        return covariance
    # A bias that changes through the scan mimics an acceleration. The change from scan to scan exposes it.
    scatter = errors_of(equations, step)
    for i in range(3):
        step[3 + i] = (velocities[3, i] - velocities[2, i]) / seconds - acceleration[i]
    errors = errors_of(equations, step)
    for n in range(len(errors)):
        equations[MEASURED, n], number = errors[n], np.uint64(np.int64(numbers[n]))
        weights[n] = table[number, _BIAS_VARIANCE] / (variances[n] + scatter[n] ** 2 / _OUTLIER)
    # Weighed as the cells learn, or else each scan leaves a little velocity in the table, which adds up for hours.
    step = _fit_step(equations, weights, expected, _FIXED_ACCELERATION)[0]
    for n in range(len(errors)):
        number, surprise = np.uint64(np.int64(numbers[n])), scatter[n] ** 2 / variances[n]
        error = errors[n] + step[0] * equations[0, n] + step[1] * equations[1, n] + step[2] * equations[2, n]
        gain = noise * noise * weights[n]
        table[number, _BIAS] += gain * error
        table[number, _BIAS_VARIANCE] += _BIAS_WANDER - gain * table[number, _BIAS_VARIANCE]
        excess = table[number, _EXCESS_NOISE] * (1.0 + _NOISE_GAIN * (min(surprise, _OUTLIER) - 1.0))
        table[number, _EXCESS_NOISE] = max(excess, _LEAST_EXCESS)
    return covariance


@kernel
def _learn_jitter(jitter: Array, velocities: Array, covariance: Array, noise: float) -> None:
    """Successive second differences of white noise have the covariance -4 sigma^2. Smooth motion has none."""
    for i in range(3):
        a, b, c, d = velocities[0, i], velocities[1, i], velocities[2, i], velocities[3, i]
        seen = (a - 2.0 * b + c) * (b - 2.0 * c + d) / -4.0 - _MODELLED_SCATTER * covariance[i, i]
        limit = _OUTLIER * abs(jitter[i]) + noise**2
        jitter[i] += _JITTER_GAIN * (min(max(seen, -limit), limit) - jitter[i])


class DopplerPattern:
    def __init__(self, learning: bool) -> None:
        self._learning = learning
        self._table = np.tile(_UNSEEN_CELL, (CELL_COUNT, 1))
        self._velocities, self._known = np.zeros((4, 3)), 0  # of the last scans, and how many of those came in a row
        self._last_ns, self._jitter = 0, np.zeros(3)

    def measurements(self, cells: Array, stamp_ns: int, ego: EgoVelocity) -> tuple[Samples, Array, Array]:
        """The cells without the bias seen so far, their variances and the jitter. It then learns from them."""
        equations, variances = _correct(self._table, cells, *ego[:4])
        if self._learning:
            stamp_ns += round(ego.time * 1e9)
            seconds, self._last_ns = seconds_between(self._last_ns, stamp_ns), stamp_ns
            known = self._known if 0.0 < seconds < _LONGEST_STEP else 0
            covariance = _observe(
                self._table, cells[NUMBER], equations, variances, self._velocities, known,
                ego.velocity, ego.acceleration, ego.noise, seconds,
            )  # fmt: skip
            self._known = known + 1
            if self._known >= len(self._velocities):
                _learn_jitter(self._jitter, self._velocities, covariance, ego.noise)
        means = Samples(cells[:MEAN_RANGE])
        return means, _CORRELATION_FACTOR * variances, np.maximum(self._jitter, 0.0)
