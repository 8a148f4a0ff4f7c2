"""The gyroscope factor: between two nodes, the trajectory turns by what the gyroscope integrates.

For readings g, the turn rate is (I - gain) g(t + lag) - offset. The gain holds scale errors and a slight misalignment.
"""

from collections.abc import Sequence

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.solver.segment import Factor
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline
from steam_dicp_ros.core.trajectory.knots import LEVER
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.imu.samples import HELD_PERIODS, RATE, ImuTrack
from steam_dicp_ros.sensors.measurement import BiasPrior, Measurement, ScanContext

_OFFSET, _GAIN, _LAG, BIAS_SIZE = 0, 3, 12, 13  # where each starts among the bias states; the gain is row by row
_COUNTS = (3, 9, 1)
_DEVIATIONS = np.repeat([0.03, 0.005, 0.005], _COUNTS)  # rad/s, a share, s: those of a cheap sensor, uncalibrated
_WANDER = np.repeat([3e-5, 1e-5, 1e-5], _COUNTS)  # the same per sqrt(s), as it warms up
_LONGEST_LAG = 0.03  # s; more is a fault
# Where the planes insist on another turn in a scan, by this angle (rad) plus this share of it, the gyroscope yields.
_TOLERANCE, _RELATIVE_TOLERANCE = 0.002, 0.03
_NOISE_FACTOR = 8.0  # times the variance: the planes take the map as exact, and understate theirs by as much
_LONGEST_STEP = 0.02  # s, over which a rotation is integrated as if its axis stood still


class GyroFactor(Factor):
    measures_turn_rate = True

    def __init__(self, track: ImuTrack, noise_power: float, timeline: Timeline, bias: Array, bias_slice: slice) -> None:
        """The readings are taken at the lag in `bias`, and as linear in any change of it."""
        count, lag = timeline.intervals * timeline.spans, _lag_of(bias)
        self._span, self._noise_power, self.bias_slice = timeline.seconds / count, noise_power, bias_slice
        start = track.seconds(timeline.start_ns) + lag
        covered = int((track.times[-1] + HELD_PERIODS * track.period - start) / self._span + 0.5)
        # Over half spans, with one more at each end, so that the slope of each span's mean is centred on it.
        halves = track.means(RATE, start + 0.5 * self._span * np.arange(-1, 2 * min(max(covered, 0), count) + 2))
        at_nodes = 0.5 * (halves[::2] + halves[1::2])
        self._slopes = (at_nodes[1:] - at_nodes[:-1]) / self._span
        self._without_lag = 0.5 * (halves[1:-1:2] + halves[2:-1:2]) - lag * self._slopes
        # Straight lines between samples flatten a vibration, by period^2 / 12 times its second derivative.
        rises = (halves[1::2] - halves[::2]) / (0.5 * self._span)
        self._without_lag -= min(track.period, 2.0 * self._span) ** 2 / 12.0 * (rises[1:] - rises[:-1]) / self._span

    def measured(self, bias: Array) -> Array:
        """The mean rate over each span between two nodes, in the lidar's axes."""
        return self._without_lag + _lag_of(bias) * self._slopes

    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        add_gyro(
            system, curve.nodes.poses, curve.nodes.pose_jacobians, self.measured(bias), self._slopes, bias, self._span,
            _NOISE_FACTOR * self._noise_power, prediction_sigma / LEVER,
        )  # fmt: skip


class Gyroscope(Measurement):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._trusted = self._relearn = False
        self._bias = np.zeros(BIAS_SIZE)

    @classmethod
    def create(cls, config: Config) -> Sequence[Measurement]:
        return [cls(config)] if config.use_imu else []

    def trust(self, trusted: bool) -> None:
        """What a faulty gyroscope taught of its bias is unlearned."""
        self._relearn, self._trusted = self._relearn or (self._trusted and not trusted), trusted

    def bias_prior(self, frame: Frame) -> BiasPrior:
        return self.last_bias or BiasPrior.around_zero(np.diag(_DEVIATIONS**2))

    def bias_wander(self, bias: Array, seconds: float, unchecked: Motions) -> Array:
        variances, self._relearn = _WANDER**2 * seconds + self._relearn * _DEVIATIONS**2, False
        return np.diag(variances)

    def factor(self, context: ScanContext) -> GyroFactor | None:
        imu, self._bias = context.frame.imu, context.bias
        if not self._trusted or imu is None or imu.track is None:
            return None
        return GyroFactor(imu.track, imu.noise_power, context.timeline, context.bias, self.bias_slice)

    def turn_rates(self, track: ImuTrack | None, start_ns: int, end_ns: int, count: int = 0) -> Array | None:
        """Corrected rates over `count` equal parts of that time, or over enough of them to integrate.

        None if the gyroscope is not trusted or has a gap there.
        """
        if track is None or not self._trusted or end_ns <= start_ns:
            return None
        bias, start, end = self._bias, track.seconds(start_ns), track.seconds(end_ns)
        if track.longest_gap(start, end):
            return None
        count = count or int((end - start) / _LONGEST_STEP) + 1
        rates = track.means(RATE, start + _lag_of(bias) + (end - start) / count * np.arange(count + 1))
        return rates - rates @ bias[_GAIN:_LAG].reshape(3, 3).T - bias[:_GAIN]


def _lag_of(bias: Array) -> float:
    return min(max(float(bias[_LAG]), -_LONGEST_LAG), _LONGEST_LAG)


@kernel
def gyro_errors(node_poses: Array, measured: Array, bias: Array, span: float) -> tuple[Array, Array]:
    """e = w + offset - (I - gain) measured (rad/s) for each span, and w = log(R_start' R_end) / span."""
    errors, rates, per_interval = np.empty(measured.shape), np.empty(measured.shape), node_poses.shape[1] - 1
    for n in range(len(measured)):
        knot, node = n // per_interval, n % per_interval
        step = between(node_poses[knot, node], node_poses[knot, node + 1])
        for i in range(3):
            rates[n, i] = step[3 + i] / span
            errors[n, i] = rates[n, i] + bias[_OFFSET + i] - measured[n, i]
            for j in range(3):
                errors[n, i] += bias[_GAIN + 3 * i + j] * measured[n, j]
    return errors, rates


@kernel
def add_gyro(
    system: Array,
    node_poses: Array,
    pose_jacobians: Array,
    measured: Array,
    slopes: Array,
    bias: Array,
    span: float,
    noise_power: float,
    turn_sigma: float,
) -> None:
    """The factor of `gyro_errors`; `measured` changes with the lag at `slopes`.

    The scan's turn may still be `turn_sigma` (rad) off.
    Between two knots, only the errors' mean teaches the bias: their deviations from it are mostly vibration.
    """
    per_interval, columns, last = node_poses.shape[1] - 1, pose_jacobians.shape[3], len(system)
    errors, rates = gyro_errors(node_poses, measured, bias, span)
    square_miss = square_turn = 0.0
    for i in range(3):
        miss = turn = 0.0
        for n in range(len(errors)):
            miss, turn = miss + span * errors[n, i], turn + span * rates[n, i]
        square_miss, square_turn = square_miss + miss * miss, square_turn + turn * turn
    square_tolerance = _TOLERANCE**2 + _RELATIVE_TOLERANCE**2 * square_turn + turn_sigma**2
    power = noise_power + turn_sigma**2 / (span * len(node_poses) * per_interval)
    weight = span / power / (1.0 + square_miss / square_tolerance) ** 2  # Geman and McClure's, for the whole scan

    rows, mean = np.empty((per_interval, last + 1)), np.empty(last + 1)
    for knot in range(len(node_poses)):
        first, count = knot * columns // 2, min(per_interval, len(errors) - knot * per_interval)
        for i in range(3 if count > 0 else 0):
            j, k = (i + 1) % 3, (i + 2) % 3
            for c in range(last + 1):
                mean[c] = 0.0
            for node in range(count):
                n, start, end = knot * per_interval + node, pose_jacobians[knot, node], pose_jacobians[knot, node + 1]
                for c in range(last):
                    rows[node, c] = 0.0
                for c in range(columns):  # dw = (end - start) / span + w x (end + start) / 2, to first order
                    cross = rates[n, j] * (end[3 + k, c] + start[3 + k, c]) - rates[n, k] * (
                        end[3 + j, c] + start[3 + j, c]
                    )
                    rows[node, first + c] = (end[3 + i, c] - start[3 + i, c]) / span + 0.5 * cross
                    mean[first + c] += rows[node, first + c] / count
                rows[node, last] = errors[n, i]
                mean[last] += errors[n, i] / count
                for axis in range(3):
                    mean[last - BIAS_SIZE + _GAIN + 3 * i + axis] += measured[n, axis] / count
                    mean[last - BIAS_SIZE + _LAG] += (
                        (bias[_GAIN + 3 * i + axis] - (i == axis)) * slopes[n, axis] / count
                    )
            for node in range(count):
                for c in range(first, first + columns):
                    rows[node, c] -= mean[c]
                rows[node, last] -= mean[last]
                _add_row(system, rows[node], weight)
            mean[last - BIAS_SIZE + _OFFSET + i] = 1.0
            _add_row(system, mean, weight * count)


@kernel
def _add_row(system: Array, row: Array, weight: float) -> None:
    """`row` is the Jacobian of one error, then that error."""
    for a in range(len(system)):
        if row[a] != 0.0:
            for b in range(np.uint64(a), np.uint64(len(row))):
                system[a, b] += weight * row[a] * row[b]
