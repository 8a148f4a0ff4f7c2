"""One scan's part of the window: its knots, its measurements, and their normal equations."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.estimation import factors
from steam_dicp_ros.estimation.constraints import Constraints, find_constraints
from steam_dicp_ros.estimation.doppler_bias import without_bias
from steam_dicp_ros.estimation.interpolation import interpolate
from steam_dicp_ros.estimation.knots import Knots
from steam_dicp_ros.estimation.motion_model import MotionModel, uniform_interval
from steam_dicp_ros.estimation.weights import cauchy_terms, doppler_variances, point_variances, robust_weights
from steam_dicp_ros.frontend.frame import Frame, Samples
from steam_dicp_ros.geometry.se3 import between
from steam_dicp_ros.mapping.local_map import LocalMap
from steam_dicp_ros.mapping.planes import Matches
from steam_dicp_ros.scan import seconds_between

_SPANS_PER_SCAN = 8
_DOPPLER_SLACK = 2.0  # m/s for each metre of slack


class DopplerFactors(NamedTuple):
    samples: Samples
    noise: float
    bias_columns: Array  # (N, 5), or (N, 0) for no bias
    bias_basis: Array
    standstill: bool = False


class Anchor(NamedTuple):
    """A prior on the last pose of the segment that opens a window."""

    pose: Array
    deviations: Array  # (6,)


@dataclass(eq=False)
class _Planes:
    matches: Matches
    variances: Array
    constraints: Constraints
    inliers: Array  # a mask
    blindness: Array | None


class Segment:
    def __init__(
        self,
        config: Config,
        model: MotionModel,
        qc_inverse: Array,
        frame: Frame,
        start_ns: int,
        knots: Knots,
        doppler: DopplerFactors | None,
        anchor: Anchor | None = None,
    ) -> None:
        self.frame, self.start_ns, self.doppler, self.anchor = frame, start_ns, doppler, anchor
        self.model, self._config = model, config
        self.planes: _Planes | None = None
        self._knots = knots
        self._nodes: tuple[Array, Array, Array, Array] | None = None

        intervals, seconds = len(knots.poses) - 1, seconds_between(start_ns, frame.end_ns)
        spans = -(-_SPANS_PER_SCAN // config.states_per_scan) if frame.is_timed else 1
        self._interval = uniform_interval(model, seconds / intervals, spans)
        information = self._interval.information[:, None, :, None] * qc_inverse[:, None]
        self._prior_information = information.reshape(knots.knot_size, knots.knot_size)
        self._start, self._spans_per_second = (
            seconds_between(frame.scan.stamp_ns, start_ns),
            intervals * spans / seconds,
        )
        self._places = self._places_of(frame.keypoints)
        if doppler is not None:
            self._doppler_places = self._places_of(doppler.samples)
            self._doppler_variances = doppler_variances(config, doppler.samples.counts, doppler.noise)

    @property
    def knots(self) -> Knots:
        return self._knots

    @knots.setter
    def knots(self, knots: Knots) -> None:
        self._knots, self._nodes = knots, None

    def place(self, samples: Samples) -> Array:
        """Points of this scan, undistorted, in the odometry frame: (3, N)."""
        return factors.place_points(self._interpolated()[0], samples.vectors, self._places_of(samples))

    def associate(self, local_map: LocalMap, slack: float) -> None:
        """Match the keypoints to planes. Too few matches leave the scan without geometry."""
        config, keypoints = self._config, self.frame.keypoints
        placed = self.place(keypoints)
        matches = local_map.match(placed)
        tolerance = min(config.max_point_error, 5.0 * config.point_noise) + 3.0 * slack
        inliers = (matches.planarity > 0.0) & (np.abs(matches.distances(placed)) < tolerance)
        self.planes = None
        if np.count_nonzero(inliers) >= config.min_matches:
            constraints = find_constraints(keypoints.vectors, matches.normals, self._knots.poses[-1], inliers)
            # Noisy normals along a tunnel would pull against Doppler. Elsewhere weak geometry is better than none.
            blindness = None
            if config.handle_degeneracy and self.doppler is not None:
                blindness = constraints.blindness(None if self.doppler.standstill else self._knots.rates[-1, :3])
            self.planes = _Planes(matches, point_variances(config, keypoints, matches), constraints, inliers, blindness)

    def linearize(self, bias: Array, slack: float = 0.0) -> Array:
        """Normal equations over the knots, then the bias. `slack` (m) widens the robust costs."""
        config, (poses, rates), keypoints = self._config, self._knots, self.frame.keypoints
        size = len(poses) * self._knots.knot_size + len(bias)
        system = np.zeros((size, size + 1))
        node_poses, node_twists, pose_jacobians, twist_jacobians = self._interpolated()
        factors.add_motion_prior(system, poses, rates, self._interval.transition, self._prior_information)
        if self.anchor is not None:
            rows = (len(poses) - 1) * self._knots.knot_size + np.arange(6)
            system[rows, rows] += self.anchor.deviations**-2.0
            system[rows, -1] += self.anchor.deviations**-2.0 * between(self.anchor.pose, poses[-1])

        point_terms = None
        if self.planes is not None:
            matches, variances = self.planes.matches, self.planes.variances
            errors = matches.distances(factors.place_points(node_poses, keypoints.vectors, self._places))
            terms = point_terms = cauchy_terms(errors, variances, slack, config.point_cauchy_scale)
            if config.joint_robust_cost and self.doppler is not None:
                terms = terms + self._keypoint_doppler_terms(node_twists, self.doppler.noise, slack)
            weights = robust_weights(errors, variances, slack, terms, config.max_point_error)
            if self.planes.blindness is not None:
                pose_jacobians = self.planes.blindness @ pose_jacobians
            factors.add_point_to_plane(
                system, node_poses, pose_jacobians, keypoints.vectors, self._places, matches.normals, errors, weights
            )

        if self.doppler is not None:
            samples, _, columns, basis, _ = self.doppler
            places, variances, slack = self._doppler_places, self._doppler_variances, _DOPPLER_SLACK * slack
            measured = without_bias(samples.doppler, columns, basis, bias)
            errors = factors.doppler_errors(node_twists, samples.vectors, places, measured)
            terms = cauchy_terms(errors, variances, slack, config.doppler_cauchy_scale)
            if config.joint_robust_cost and not config.dense_doppler and point_terms is not None:
                terms += point_terms
            weights = robust_weights(errors, variances, slack, terms, config.max_doppler_error)
            factors.add_doppler(system, twist_jacobians, samples.vectors, places, columns, basis, errors, weights)
        return system

    def _keypoint_doppler_terms(self, node_twists: Array, noise: float, slack: float) -> Array:
        keypoints = self.frame.keypoints.as_directions()
        errors = factors.doppler_errors(node_twists, keypoints.vectors, self._places, keypoints.doppler)
        variances = doppler_variances(self._config, np.ones(len(errors)), noise)
        return np.nan_to_num(cauchy_terms(errors, variances, _DOPPLER_SLACK * slack, self._config.doppler_cauchy_scale))

    def _interpolated(self) -> tuple[Array, Array, Array, Array]:
        if self._nodes is None:
            self._nodes = interpolate(*self._knots, self._interval.blend)
        return self._nodes

    def _places_of(self, samples: Samples) -> Array:
        return (samples.times - self._start) * self._spans_per_second
