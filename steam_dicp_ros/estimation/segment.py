"""One scan's part of the window: its knots, its measurements, and their normal equations."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.estimation import factors
from steam_dicp_ros.estimation.constraints import NO_CONSTRAINTS, NO_MOTIONS, NO_PROJECTION, Motions, find_constraints
from steam_dicp_ros.estimation.fit import Fit, find_inliers
from steam_dicp_ros.estimation.interpolation import interpolate
from steam_dicp_ros.estimation.knots import Knots
from steam_dicp_ros.estimation.motion_prior import MotionPrior
from steam_dicp_ros.estimation.weights import cauchy_terms, point_variances, robust_weights, slack_levers
from steam_dicp_ros.frontend.frame import Frame, Samples
from steam_dicp_ros.geometry.se3 import between
from steam_dicp_ros.mapping.local_map import LocalMap
from steam_dicp_ros.mapping.planes import Matches
from steam_dicp_ros.scan import seconds_between

_BLUNTEST = 0.05  # planarity; it only keeps a division finite
_DOPPLER_SLACK = 2.0  # m/s for each metre of slack


class DopplerFactors(NamedTuple):
    samples: Samples
    variances: Array
    jitter: Array  # (3,), the variance of a false velocity that lasts for this scan only
    bias_jacobian: Array  # (3, bias coefficients)
    return_variance: float  # of one return


class Anchor(NamedTuple):
    """A prior on the last pose of the segment that opens a window."""

    pose: Array
    deviations: Array  # (6,)


@dataclass(eq=False)
class _Planes:
    matches: Matches
    variances: Array
    levers: Array  # times the slack. A blunt plane, such as foliage, must not gain weight while all are loose


class Segment:
    def __init__(
        self,
        config: Config,
        prior: MotionPrior,
        frame: Frame,
        start_ns: int,
        knots: Knots,
        doppler: DopplerFactors | None,
        anchor: Anchor | None = None,
    ) -> None:
        self.frame, self.start_ns, self.seconds = frame, start_ns, seconds_between(start_ns, frame.end_ns)
        self.prior, self.doppler, self.anchor, self._config = prior, doppler, anchor, config
        self.planes: _Planes | None = None
        self.constraints = NO_CONSTRAINTS
        self.map_deviation = 0.0  # m, of the poses that the map was made from
        self._knots = knots
        self._nodes: tuple[Array, Array, Array, Array] | None = None

        self._start = seconds_between(frame.stamp_ns, start_ns)
        self._spans_per_second = (len(knots.poses) - 1) * (len(prior.interval.blend) - 1) / self.seconds
        self._places, self._levers = self._places_of(frame.keypoints), slack_levers(frame.keypoints.vectors)
        if doppler is not None:
            self._doppler_places = self._places_of(doppler.samples)

    @property
    def knots(self) -> Knots:
        return self._knots

    @knots.setter
    def knots(self, knots: Knots) -> None:
        self._knots, self._nodes = knots, None

    def mean_twist(self) -> Array:
        return between(self._knots.poses[0], self._knots.poses[-1]) / self.seconds

    def unobserved(self) -> Motions:
        """What neither planes nor Doppler observe."""
        return self.constraints.unobserved(self.doppler is not None)

    def place(self, samples: Samples) -> Array:
        """Points of this scan, undistorted, in the odometry frame: (3, N)."""
        return factors.place_points(self._interpolated()[0], samples.vectors, self._places_of(samples))

    def associate(self, local_map: LocalMap, slack: float) -> None:
        """Match the keypoints to planes. Too few matches leave the scan without geometry."""
        keypoints = self.frame.keypoints
        placed = self.place(keypoints)
        matches = local_map.match(placed)
        inliers = self._inliers(matches, placed, slack)
        self.planes, self.constraints = None, NO_CONSTRAINTS
        if np.count_nonzero(inliers) >= self._config.min_matches:
            variances = point_variances(self._config, keypoints, matches, self._knots.poses[-1])
            if self.map_deviation:
                variances += (self.map_deviation * self._levers) ** 2
            self.planes = _Planes(matches, variances, self._levers / np.maximum(matches.planarity, _BLUNTEST))
            # Without Doppler, the slopes that range noise feigns along each beam would move the pose.
            slopes = self.doppler is not None
            self.constraints = find_constraints(keypoints.vectors, matches, self._knots.poses[-1], inliers, slopes)

    def fit(self) -> Fit:
        """Of the last matches, where the scan lies now."""
        keypoints = self.frame.keypoints
        if self.planes is None:
            return Fit(len(keypoints), 0, 0, 0)
        return Fit.of(self.planes.matches, self._inliers(self.planes.matches, self.place(keypoints), 0.0))

    def linearize(self, bias: Array, slack: float = 0.0) -> Array:
        """Normal equations over the knots, then the bias. `slack` (m) widens the robust costs."""
        config, knots, keypoints = self._config, self._knots, self.frame.keypoints
        size = len(knots.poses) * knots.knot_size + len(bias)
        system = np.zeros((size, size + 1))
        node_poses, node_twists, pose_jacobians, _ = self._interpolated()

        point_terms = None
        if self.planes is not None:
            matches, variances, slacks = self.planes.matches, self.planes.variances, slack * self.planes.levers
            errors = matches.distances(factors.place_points(node_poses, keypoints.vectors, self._places))
            terms = point_terms = cauchy_terms(errors, variances, slacks, config.point_cauchy_scale)
        if self.doppler is not None:  # first, so that its jitter is eliminated from it alone
            self._add_doppler(system, self.doppler, bias, slack, point_terms)
        if self.planes is not None:
            if config.joint_robust_cost and self.doppler is not None:
                terms = terms + self._keypoint_doppler_terms(node_twists, self.doppler.return_variance, slack)
            weights = robust_weights(errors, variances, slacks, terms, config.max_point_error)
            projection = self.constraints.projection if config.handle_degeneracy else NO_PROJECTION
            factors.add_point_to_plane(
                system, node_poses, pose_jacobians, keypoints.vectors, self._places, matches.normals, errors, weights,
                *projection,
            )  # fmt: skip

        fading = config.handle_degeneracy and self.anchor is None
        self.prior.add_to(system, knots, slack, self.constraints.free_turns if fading else NO_MOTIONS)
        if self.anchor is not None:
            rows = (len(knots.poses) - 1) * knots.knot_size + np.arange(6)
            system[rows, rows] += self.anchor.deviations**-2.0
            system[rows, -1] += self.anchor.deviations**-2.0 * between(self.anchor.pose, knots.poses[-1])
        return system

    def _add_doppler(
        self, system: Array, doppler: DopplerFactors, bias: Array, slack: float, point_terms: Array | None
    ) -> None:
        config, (_, node_twists, _, twist_jacobians) = self._config, self._interpolated()
        directions, places, variances = doppler.samples.vectors, self._doppler_places, doppler.variances
        measured = doppler.samples.doppler + (doppler.bias_jacobian @ bias) @ directions
        errors = factors.doppler_errors(node_twists, directions, places, measured)
        slacks = np.full(len(errors), _DOPPLER_SLACK * slack)
        terms = cauchy_terms(errors, variances + doppler.jitter[:2].max(), slacks, config.doppler_cauchy_scale)
        if config.joint_robust_cost and not config.dense_doppler and point_terms is not None:
            terms += point_terms
        weights = robust_weights(errors, variances, slacks, terms, config.max_doppler_error)
        factors.add_doppler(system, twist_jacobians, directions, places, doppler.bias_jacobian, errors, weights)
        if len(bias):
            factors.eliminate_jitter(system, len(system) - len(bias), doppler.jitter)

    def _keypoint_doppler_terms(self, node_twists: Array, variance: float, slack: float) -> Array:
        keypoints = self.frame.keypoints.as_directions()
        errors = factors.doppler_errors(node_twists, keypoints.vectors, self._places, keypoints.doppler)
        variances, slacks = np.full(len(errors), variance), np.full(len(errors), _DOPPLER_SLACK * slack)
        return np.nan_to_num(cauchy_terms(errors, variances, slacks, self._config.doppler_cauchy_scale))

    def _inliers(self, matches: Matches, placed: Array, slack: float) -> Array:
        noise, limit = self._config.point_noise, self._config.max_point_error
        return find_inliers(matches, matches.distances(placed), noise, limit, slack * self._levers)

    def _interpolated(self) -> tuple[Array, Array, Array, Array]:
        if self._nodes is None:
            self._nodes = interpolate(*self._knots, self.prior.interval.blend)
        return self._nodes

    def _places_of(self, samples: Samples) -> Array:
        return (samples.times - self._start) * self._spans_per_second
