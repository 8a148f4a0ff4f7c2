"""The point-to-plane factor: keypoints, undistorted by the trajectory, lie on the planes of the map."""

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.factors.degeneracy import NO_CONSTRAINTS, NO_PROJECTION, find_constraints
from steam_dicp_ros.factors.fit import Fit, find_inliers
from steam_dicp_ros.factors.plane_noise import point_variances, sigma_levers
from steam_dicp_ros.factors.robust import cauchy_terms, robust_weights
from steam_dicp_ros.frontend.frame import Samples
from steam_dicp_ros.mapping.local_map import LocalMap
from steam_dicp_ros.mapping.planes import Matches
from steam_dicp_ros.numerics.elimination import add_lifted
from steam_dicp_ros.numerics.products import weighted_products
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel
from steam_dicp_ros.solver.factor import Factor
from steam_dicp_ros.trajectory.curve import Curve, span_ends

_LEAST_PLANARITY = 0.05  # it only keeps a division finite


class PointToPlane(Factor):
    """It adds nothing until `associate` has found enough planes."""

    def __init__(self, config: Config, keypoints: Samples, node_times: Array, map_deviation: float = 0.0) -> None:
        """`map_deviation` (m) is that of the poses from which the map was made."""
        self.keypoints, self.node_times = keypoints, node_times
        self.matches: Matches | None = None
        self.constraints = NO_CONSTRAINTS
        self._config, self._map_deviation, self._levers = config, map_deviation, sigma_levers(keypoints.vectors)

    def associate(self, curve: Curve, local_map: LocalMap, prediction_sigma: float, velocity_known: bool) -> None:
        """Match the keypoints to planes, and find which motions those constrain."""
        keypoints, pose = self.keypoints, curve.knots.poses[-1]
        placed = curve.place(keypoints.vectors, self.node_times)
        matches = local_map.match(placed)
        inliers = self._inliers(matches, placed, prediction_sigma)
        self.matches, self.constraints = None, NO_CONSTRAINTS
        if np.count_nonzero(inliers) < self._config.min_matches:
            return
        self.matches, self._variances = matches, point_variances(self._config, keypoints, matches, pose)
        if self._map_deviation:
            self._variances += (self._map_deviation * self._levers) ** 2
        # A blunt plane, such as foliage, must not gain weight on the sharp ones while the prediction loosens all.
        self._blunted_levers = self._levers / np.maximum(matches.planarity, _LEAST_PLANARITY)
        # With no other measure of the velocity, the slopes that range noise feigns along each beam would move the pose.
        self.constraints = find_constraints(keypoints.vectors, matches, pose, inliers, slopes=velocity_known)

    def fit(self, curve: Curve) -> Fit:
        """Of the last matches, where the scan lies now."""
        if self.matches is None:
            return Fit(len(self.keypoints), 0, 0, 0)
        placed = curve.place(self.keypoints.vectors, self.node_times)
        return Fit.of(self.matches, self._inliers(self.matches, placed, 0.0))

    def errors(self, curve: Curve, prediction_sigma: float) -> tuple[Array, Array]:
        """The distances to the planes (m), and their terms in the Cauchy cost."""
        assert self.matches is not None
        errors = self.matches.distances(curve.place(self.keypoints.vectors, self.node_times))
        sigmas = prediction_sigma * self._blunted_levers
        return errors, cauchy_terms(errors, self._variances, sigmas, self._config.point_cauchy_scale)

    def add_to(
        self, system: Array, curve: Curve, bias: Array, prediction_sigma: float, other_terms: Array | None = None
    ) -> None:
        """`other_terms` are those of errors that share each keypoint's robust cost."""
        if self.matches is None:
            return
        config, nodes = self._config, curve.nodes
        errors, terms = self.errors(curve, prediction_sigma)
        terms, sigmas = terms if other_terms is None else terms + other_terms, prediction_sigma * self._blunted_levers
        weights = robust_weights(errors, self._variances, sigmas, terms, config.max_point_error)
        projection = self.constraints.projection if config.handle_degeneracy else NO_PROJECTION
        add_point_to_plane(
            system, nodes.poses, nodes.pose_jacobians, self.keypoints.vectors, self.node_times, self.matches.normals,
            errors, weights, *projection,
        )  # fmt: skip

    def _inliers(self, matches: Matches, placed: Array, prediction_sigma: float) -> Array:
        noise, limit = self._config.point_noise, self._config.max_point_error
        return find_inliers(matches, matches.distances(placed), noise, limit, prediction_sigma * self._levers)


@kernel
def add_point_to_plane(
    system: Array,
    node_poses: Array,
    pose_jacobians: Array,
    points: Array,
    node_times: Array,
    normals: Array,
    errors: Array,
    weights: Array,
    twists: Array,
    duals: Array,
    ignored: Array,
) -> None:
    """e = n'(T(t) q - p), in metres. The last three arguments are a `DegeneracyProjection`."""
    per_interval, columns = node_poses.shape[1] - 1, pose_jacobians.shape[3]
    ends = span_ends(node_times, len(node_poses) * per_interval)
    # Rows 0-5 and 6-11 are the Jacobians against the poses at a span's two ends. Row 12 is the error.
    rows, block = np.empty((13, len(node_times))), np.empty((12, 13))
    for span in range(len(ends) - 1):
        knot, node, start, stop = span // per_interval, span % per_interval, ends[span], ends[span + 1]
        if start == stop:
            continue
        for side in range(2):
            pose = node_poses[knot, node + side]
            for i in range(3):
                a, b, c, row = pose[0, i], pose[1, i], pose[2, i], 6 * side + i
                for n in range(start, stop):
                    share = (2 * side - 1) * (node_times[n] - span) + (1 - side)
                    rows[row, n] = share * (a * normals[0, n] + b * normals[1, n] + c * normals[2, n])
            for i in range(3):
                j, k, row = (i + 1) % 3, (i + 2) % 3, 6 * side
                for n in range(start, stop):
                    rows[row + 3 + i, n] = points[j, n] * rows[row + k, n] - points[k, n] * rows[row + j, n]
            for m in range(len(twists)):  # the last row serves as scratch
                a, row = twists[m], 6 * side
                for n in range(start, stop):
                    along = a[0] * rows[row, n] + a[1] * rows[row + 1, n] + a[2] * rows[row + 2, n]
                    along += a[3] * rows[row + 3, n] + a[4] * rows[row + 4, n] + a[5] * rows[row + 5, n]
                    rows[12, n] = along * ignored[m, n]
                for i in range(6):
                    for n in range(start, stop):
                        rows[row + i, n] -= duals[m, i] * rows[12, n]
        for n in range(start, stop):
            rows[12, n] = errors[n]
        weighted_products(block, rows, weights, start, stop)
        jacobian = pose_jacobians[knot, node : node + 2].copy().reshape(12, columns)
        add_lifted(system, knot * columns // 2, jacobian, block)
