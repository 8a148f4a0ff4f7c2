"""The Doppler factor: static points recede at minus the sensor's velocity along their beam."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.factors.robust import cauchy_terms, robust_weights
from steam_dicp_ros.frontend.frame import Samples
from steam_dicp_ros.numerics.elimination import add_lifted
from steam_dicp_ros.numerics.products import weighted_products
from steam_dicp_ros.numerics.se3 import adjoint, inverse, matmul
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel
from steam_dicp_ros.solver.factor import Factor
from steam_dicp_ros.trajectory.curve import Curve, span_ends

_SPEED_PER_PREDICTION_SIGMA = 2.0  # 1/s: a prediction that is a metre off may be this far off in speed


class DopplerNoise(NamedTuple):
    variances: Array  # of each sample, (m/s)^2
    jitter: Array  # (3,), the variance of a false velocity that lasts for this scan only
    return_variance: float  # of one return


class DopplerFactor(Factor):
    measures_velocity = True

    def __init__(
        self,
        config: Config,
        samples: Samples,
        node_times: Array,
        noise: DopplerNoise,
        bias_jacobian: Array,
        bias_slice: slice,
        mount: Array | None = None,
    ) -> None:
        """`bias_jacobian` leads from the bias to the velocity that it feigns. `mount` is T_reference_lidar."""
        self.mount, self._to_lidar = mount, None if mount is None else adjoint(inverse(mount))
        self.noise, self.bias_jacobian, self.bias_slice = noise, bias_jacobian, bias_slice
        self._config, self._samples, self._node_times = config, samples, node_times

    def add_to(
        self, system: Array, curve: Curve, bias: Array, prediction_sigma: float, other_terms: Array | None = None
    ) -> None:
        """`other_terms` are those of errors that share each sample's robust cost."""
        config, directions, (variances, jitter, _) = self._config, self._samples.vectors, self.noise
        measured = self._samples.doppler + (self.bias_jacobian @ bias) @ directions
        twists, jacobians = curve.nodes.twists, curve.nodes.twist_jacobians
        if self._to_lidar is not None:  # its velocity is R'(v + w x r), so the turn rate shows too
            twists, jacobians = twists @ self._to_lidar.T, self._to_lidar[:3] @ jacobians
        errors = doppler_errors(twists, directions, self._node_times, measured)
        sigmas = np.full(len(errors), _SPEED_PER_PREDICTION_SIGMA * prediction_sigma)
        level_jitter = jitter[:2].max()
        terms = cauchy_terms(errors, variances + level_jitter, sigmas, config.doppler_cauchy_scale)
        if other_terms is not None:
            terms += other_terms
        weights = robust_weights(errors, variances, sigmas, terms, config.max_doppler_error)
        add_doppler(system, jacobians, directions, self._node_times, self.bias_jacobian, errors, weights)
        if len(bias):
            eliminate_jitter(system, len(system) - len(bias), jitter)

    def keypoint_terms(self, curve: Curve, keypoints: Samples, node_times: Array, prediction_sigma: float) -> Array:
        """The terms in the Cauchy cost of the keypoints' own Doppler."""
        directions = keypoints.as_directions()
        errors = doppler_errors(curve.nodes.twists, directions.vectors, node_times, directions.doppler)
        variances = np.full(len(errors), self.noise.return_variance)
        sigmas = np.full(len(errors), _SPEED_PER_PREDICTION_SIGMA * prediction_sigma)
        return np.nan_to_num(cauchy_terms(errors, variances, sigmas, self._config.doppler_cauchy_scale))


@kernel
def doppler_errors(node_twists: Array, directions: Array, node_times: Array, measured: Array) -> Array:
    """e = r' + d'v(t), in m/s: a static point recedes at -d'v when the sensor's body velocity is v."""
    per_interval = node_twists.shape[1] - 1
    ends = span_ends(node_times, len(node_twists) * per_interval)
    errors = measured.copy()
    for span in range(len(ends) - 1):
        knot, node = span // per_interval, span % per_interval
        for i in range(3):
            first, change = node_twists[knot, node, i], node_twists[knot, node + 1, i] - node_twists[knot, node, i]
            for n in range(ends[span], ends[span + 1]):
                errors[n] += directions[i, n] * (first + (node_times[n] - span) * change)
    return errors


@kernel
def add_doppler(
    system: Array,
    twist_jacobians: Array,
    directions: Array,
    node_times: Array,
    bias_jacobian: Array,
    errors: Array,
    weights: Array,
) -> None:
    """The factor of `doppler_errors`, where Doppler sees the velocity v(t) + bias_jacobian bias."""
    per_interval, columns = twist_jacobians.shape[1] - 1, twist_jacobians.shape[3]
    first_bias = (len(twist_jacobians) + 1) * columns // 2
    ends = span_ends(node_times, len(twist_jacobians) * per_interval)
    # Rows 0-2 and 3-5 are the Jacobians against the velocities at a span's two ends. Row 6 is the error.
    rows, block, jacobian = np.empty((7, len(node_times))), np.empty((6, 7)), np.empty((6, columns))
    both_ends = np.concatenate((bias_jacobian, bias_jacobian))
    for span in range(len(ends) - 1):
        knot, node, start, stop = span // per_interval, span % per_interval, ends[span], ends[span + 1]
        if start == stop:
            continue
        for n in range(start, stop):
            fraction, rows[6, n] = node_times[n] - span, errors[n]
            for i in range(3):
                rows[i, n], rows[3 + i, n] = (1.0 - fraction) * directions[i, n], fraction * directions[i, n]
        weighted_products(block, rows, weights, start, stop)
        for i in range(6):
            for j in range(columns):
                jacobian[i, j] = twist_jacobians[knot, node + i // 3, i % 3, j]
        first = knot * columns // 2
        add_lifted(system, first, jacobian, block)
        add_lifted(system, first_bias, both_ends, block)
        cross = matmul(jacobian.T.copy(), matmul(block[:, :6].copy(), both_ends))
        for j in range(columns):
            for column in range(bias_jacobian.shape[1]):
                system[first + j, first_bias + column] += cross[j, column]


@kernel
def eliminate_jitter(system: Array, first_offset: int, variances: Array) -> None:
    """Marginalise a false velocity of these variances, which has the same Jacobian as the bias's offset."""
    size = len(system)
    column = np.empty(size + 1)
    for axis in range(3):
        pivot = first_offset + axis
        if variances[axis] > 0.0:
            for j in range(size + 1):
                column[j] = system[j, pivot] if j < pivot else system[pivot, j]
            scale = 1.0 / (column[pivot] + 1.0 / variances[axis])
            for i in range(size):
                factor = scale * column[i]
                for j in range(np.uint64(i), np.uint64(size + 1)):
                    system[i, j] -= factor * column[j]
