"""The Doppler factor: static points recede at minus the sensor's velocity along their beam."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.elimination import add_lifted
from steam_dicp_ros.core.numerics.products import weighted_products
from steam_dicp_ros.core.numerics.se3 import adjoint, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.solver.robust import NO_TERMS, cauchy_term, robust_weight
from steam_dicp_ros.core.solver.segment import Factor
from steam_dicp_ros.core.trajectory.curve import Curve, span_ends
from steam_dicp_ros.sensors.frame import Samples
from steam_dicp_ros.sensors.geometry.point_to_plane import PointToPlane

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
        """`bias_jacobian` leads from the bias to the velocity that it mimics. `mount` is T_reference_lidar."""
        self.mount, self._to_lidar = mount, None if mount is None else adjoint(inverse(mount))
        self.noise, self.bias_jacobian, self.bias_slice = noise, bias_jacobian, bias_slice
        self._config, self.samples, self._node_times = config, samples, node_times
        self._informed, self._has_offset = np.ones(6), bias_jacobian.size > 0

    def leave_turns_to_gyroscope(self) -> None:
        """A mount that is slightly off mimics a steady turn, which would be taken for the gyroscope's offset."""
        self._informed[3:] = 0.0

    def depend_on(self, states: slice, jacobian: Array, assumed: Array, doubt: Array) -> None:
        """Further states, after the bias, which add `jacobian` (states - `assumed`) to the lidar's velocity.

        `doubt` (3,) is the variance of what that leaves out.
        """
        self.samples = self.samples.copy()
        self.samples.doppler -= (jacobian @ assumed) @ self.samples.vectors
        self.noise = self.noise._replace(jitter=self.noise.jitter + doubt)
        self.bias_jacobian, self.bias_slice = np.hstack([self.bias_jacobian, jacobian]), np.r_[self.bias_slice, states]

    def add_to(
        self, system: Array, curve: Curve, bias: Array, prediction_sigma: float, other_terms: Array = NO_TERMS
    ) -> None:
        """`other_terms` are those of errors that share each sample's robust cost."""
        config, samples, (variances, jitter, _) = self._config, self.samples, self.noise
        _, twists, _, jacobians = curve.nodes
        if self._to_lidar is not None:  # its velocity is R'(v + w x r), so the turn rate shows too
            twists, jacobians = twists @ self._to_lidar.T, (self._to_lidar[:3] * self._informed) @ jacobians
        errors = doppler_errors(twists, samples.vectors, self._node_times, samples.doppler, self.bias_jacobian, bias)
        sigma = _SPEED_PER_PREDICTION_SIGMA * prediction_sigma
        weights = _weights(
            errors, variances, jitter, sigma, other_terms, config.doppler_cauchy_scale, config.max_doppler_error
        )
        add_doppler(system, jacobians, samples.vectors, self._node_times, self.bias_jacobian, errors, weights)
        if self._has_offset:
            eliminate_jitter(system, len(system) - len(bias), jitter)

    def keypoint_terms(self, curve: Curve, keypoints: Samples, node_times: Array, prediction_sigma: float) -> Array:
        """The terms in the Cauchy cost of the keypoints' own Doppler."""
        directions, no_bias = keypoints.as_directions(), (np.empty((3, 0)), np.empty(0))
        errors = doppler_errors(curve.nodes.twists, directions.vectors, node_times, directions.doppler, *no_bias)
        variance = self.noise.return_variance + (_SPEED_PER_PREDICTION_SIGMA * prediction_sigma) ** 2
        return np.nan_to_num(errors**2 / (variance * self._config.doppler_cauchy_scale**2))


@kernel
def _weights(
    errors: Array, variances: Array, jitter: Array, sigma: float, other_terms: Array, scale: float, gate: float
) -> Array:
    weights, level_jitter = np.empty(len(errors)), max(jitter[0], jitter[1])
    for n in range(len(errors)):
        terms = cauchy_term(errors[n], variances[n] + level_jitter, sigma, scale)
        terms += other_terms[n] if len(other_terms) else 0.0
        weights[n] = robust_weight(errors[n], variances[n], sigma, terms, gate)
    return weights


@kernel
def doppler_errors(
    node_twists: Array, directions: Array, node_times: Array, measured: Array, bias_jacobian: Array, bias: Array
) -> Array:
    """e = r' + d'(v(t) + bias_jacobian bias), in m/s: a static point recedes at -d'v at the body velocity v."""
    per_interval = node_twists.shape[1] - 1
    ends = span_ends(node_times, len(node_twists) * per_interval)
    errors = measured.copy()
    for span in range(len(ends) - 1):
        knot, node = span // per_interval, span % per_interval
        for i in range(3):
            first, change = node_twists[knot, node, i], node_twists[knot, node + 1, i] - node_twists[knot, node, i]
            for j in range(len(bias)):
                first += bias_jacobian[i, j] * bias[j]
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
    """The factor of `doppler_errors`."""
    per_interval, columns = twist_jacobians.shape[1] - 1, twist_jacobians.shape[3]
    first_bias = (len(twist_jacobians) + 1) * columns // 2
    ends = span_ends(node_times, len(twist_jacobians) * per_interval)
    # Rows 0-2 and 3-5 are the Jacobians against the velocities at a span's two ends. Row 6 is the error.
    rows, block = np.empty((7, len(node_times))), np.empty((6, 7))
    jacobian = np.empty((6, first_bias + bias_jacobian.shape[1]))
    for span in range(len(ends) - 1):
        knot, node, start, count = span // per_interval, span % per_interval, ends[span], ends[span + 1] - ends[span]
        if count == 0:
            continue
        for n in range(count):
            fraction, rows[6, n] = node_times[start + n] - span, errors[start + n]
            for i in range(3):
                direction = directions[i, start + n]
                rows[i, n], rows[3 + i, n] = (1.0 - fraction) * direction, fraction * direction
        weighted_products(block, rows, weights[start : start + count])
        jacobian.fill(0.0)
        for i in range(6):
            for j in range(columns):
                jacobian[i, knot * columns // 2 + j] = twist_jacobians[knot, node + i // 3, i % 3, j]
            for j in range(bias_jacobian.shape[1]):
                jacobian[i, first_bias + j] = bias_jacobian[i % 3, j]
        add_lifted(system, 0, jacobian, block)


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


class JointCost(Factor):
    measures_velocity = True

    def __init__(self, doppler: DopplerFactor, planes: PointToPlane, same_samples: bool) -> None:
        """Only if the Doppler is that of the keypoints, `same_samples`, can a plane's error weigh it down in turn."""
        self._doppler, self._planes, self._same_samples = doppler, planes, same_samples
        self.bias_slice = doppler.bias_slice

    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        doppler, planes = self._doppler, self._planes
        shared = self._same_samples and planes.matches is not None and len(doppler.samples) == len(planes.keypoints)
        point_terms = planes.cauchy_terms(curve, prediction_sigma) if shared else NO_TERMS
        doppler.add_to(system, curve, bias, prediction_sigma, point_terms)
        doppler_terms = doppler.keypoint_terms(curve, planes.keypoints, planes.node_times, prediction_sigma)
        planes.add_to(system, curve, bias, prediction_sigma, doppler_terms)
