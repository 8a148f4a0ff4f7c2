"""The Doppler factor: static points recede at minus the sensor's velocity along their beam."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.elimination import add_lifted
from steam_dicp_ros.core.numerics.products import transformed_covariance, weighted_products
from steam_dicp_ros.core.numerics.se3 import adjoint, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.solver.robust import robust_weight
from steam_dicp_ros.core.trajectory.curve import Curve, span_ends
from steam_dicp_ros.sensors.doppler.ego_velocity import CREEP
from steam_dicp_ros.sensors.frame import Samples
from steam_dicp_ros.sensors.observability import ALL_AXES, Observed
from steam_dicp_ros.sensors.sampling import DOPPLER
from steam_dicp_ros.sensors.sensor import SensorFactor

_SPEED_PER_PREDICTION_SIGMA = 2.0  # 1/s: a prediction that is a metre off may be this far off in speed
_UNMODELLED_BIAS = 0.1  # the share of the noise that the model of the bias may miss
_AT_ORIGIN = Observed(ALL_AXES)


class DopplerNoise(NamedTuple):
    variances: Array  # of each sample, (m/s)^2
    jitter: Array  # (3,), the variance of a false velocity that lasts for this scan only
    return_variance: float  # of one return
    withheld: Array | None = None  # the covariance of the bias that is kept from the window
    is_hemmed_in: bool = False  # by traffic that creeps


class DopplerFactor(SensorFactor):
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
        self._mount, self._to_lidar = mount, None if mount is None else adjoint(inverse(mount))
        self.observed = _AT_ORIGIN if mount is None else Observed(ALL_AXES, place=mount[:3, 3])
        self.noise, self.bias_jacobian, self.bias_slice = noise, bias_jacobian, bias_slice
        self._config, self.samples, self._node_times = config, samples, node_times
        self.doubt = "creeping traffic hides the road, so the speed may be that against it" * noise.is_hemmed_in

    def withheld_covariance(self) -> Array:
        covariance = (_UNMODELLED_BIAS**2 * self.noise.return_variance + self.noise.is_hemmed_in * CREEP**2) * ALL_AXES
        if self.noise.withheld is None:
            return covariance
        jacobian = self.bias_jacobian if self._mount is None else self._mount[:3, :3] @ self.bias_jacobian
        return covariance + transformed_covariance(self.noise.withheld, jacobian)

    def depend_on(self, states: slice, jacobian: Array, assumed: Array, variances: Array) -> None:
        """Bring in further states, after the bias, which add `jacobian` (states - `assumed`) to the lidar's velocity.

        The `variances` (3,) are of what that leaves out.
        """
        own = self.bias_slice
        assert isinstance(own, slice)
        indices = [*range(own.start, own.stop), *range(states.start, states.stop)]
        self.samples = self.samples.copy()
        self.samples.doppler -= (jacobian @ assumed) @ self.samples.vectors
        self.noise = self.noise._replace(jitter=self.noise.jitter + variances)
        self.bias_jacobian, self.bias_slice = np.concatenate([self.bias_jacobian, jacobian], 1), np.array(indices)

    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        config, samples, (variances, jitter, *_) = self._config, self.samples, self.noise
        _, twists, _, jacobians = curve.nodes
        if self._to_lidar is not None:  # its velocity is R'(v + w x r), so the turn rate shows too
            twists, jacobians = _velocities_of_lidar(twists, jacobians, self._to_lidar)
        _add_weighted(
            system, twists, jacobians, samples.rows, self._node_times, self.bias_jacobian, bias, variances, jitter,
            _SPEED_PER_PREDICTION_SIGMA * prediction_sigma, config.doppler_cauchy_scale, config.max_doppler_error,
        )  # fmt: skip


@kernel
def _add_weighted(
    system: Array, twists: Array, jacobians: Array, samples: Array, node_times: Array, bias_jacobian: Array,
    bias: Array, variances: Array, jitter: Array, sigma: float, scale: float, gate: float,
) -> None:  # fmt: skip
    errors = doppler_errors(twists, samples, node_times, samples[DOPPLER], bias_jacobian, bias)
    weights = _weights(errors, variances, jitter, sigma, scale, gate)
    add_doppler(system, jacobians, samples, node_times, bias_jacobian, errors, weights)
    if bias_jacobian.size:
        eliminate_jitter(system, len(system) - len(bias), jitter)


@kernel
def _velocities_of_lidar(twists: Array, jacobians: Array, to_lidar: Array) -> tuple[Array, Array]:
    """At each node, with their Jacobians."""
    knots, nodes, _, columns = jacobians.shape
    velocities, own_jacobians = np.zeros((knots, nodes, 3)), np.zeros((knots, nodes, 3, columns))
    for knot in range(knots):
        for node in range(nodes):
            for i in range(3):
                for j in range(6):
                    velocities[knot, node, i] += to_lidar[i, j] * twists[knot, node, j]
                    for c in range(columns):
                        own_jacobians[knot, node, i, c] += to_lidar[i, j] * jacobians[knot, node, j, c]
    return velocities, own_jacobians


@kernel
def _weights(errors: Array, variances: Array, jitter: Array, sigma: float, scale: float, gate: float) -> Array:
    """Jitter shifts all the errors alike, so it widens what counts as an outlier, but lowers no weight."""
    weights, level_jitter = np.empty(len(errors)), max(jitter[0], jitter[1])
    for n in range(len(errors)):
        spread = scale * np.sqrt(1.0 + level_jitter / (variances[n] + sigma * sigma))
        weights[n] = robust_weight(errors[n], variances[n], spread, sigma, gate)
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
    size = (3 * len(ends) + 5) // 6 * 6  # the velocities at all nodes, padded to the multiple that `add_lifted` needs
    jacobian, sums = np.zeros((size, first_bias + bias_jacobian.shape[1])), np.zeros((size, size + 1))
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
        for i in range(6):
            for j in range(6):
                sums[3 * span + i, 3 * span + j] += block[i, j]
            sums[3 * span + i, size] += block[i, 6]
            for j in range(columns):
                jacobian[3 * span + i, knot * columns // 2 + j] = twist_jacobians[knot, node + i // 3, i % 3, j]
            for j in range(bias_jacobian.shape[1]):
                jacobian[3 * span + i, first_bias + j] = bias_jacobian[i % 3, j]
    add_lifted(system, 0, jacobian, sums)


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
