"""The point-to-plane factor: keypoints, undistorted by the trajectory, lie on the planes of the map."""

from functools import partial

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.elimination import add_lifted, eliminate
from steam_dicp_ros.core.numerics.products import weighted_products
from steam_dicp_ros.core.numerics.se3 import retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.solver.robust import robust_weight
from steam_dicp_ros.core.solver.segment import Factor
from steam_dicp_ros.core.trajectory.curve import Curve, place_points, span_ends
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE, LEVER
from steam_dicp_ros.sensors.frame import Samples
from steam_dicp_ros.sensors.geometry.degeneracy import NO_CONSTRAINTS, find_constraints, plane_jacobians
from steam_dicp_ros.sensors.geometry.fit import Fit, find_inliers
from steam_dicp_ros.sensors.geometry.lanes import Lanes
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.geometry.planes import OFFSET, PLANARITY, VARIANCE, Matches
from steam_dicp_ros.sensors.geometry.rigid_alignment import rigid_step

_LEAST_PLANARITY = 0.05  # it only keeps a division finite
_RIGID_DAMPING = np.repeat([1.0, LEVER**2], 3) / 0.05**2
_DISTORTION = np.repeat([0.03, 0.003], 3)  # m and rad, over one scan of a map that is initialising
_BATCH = 288  # keypoints, whose Jacobians stay in the fastest cache

_ANGLE_NOISE = 0.0003  # rad, of a beam's direction
# Errors that do not average out, as shares of one return's noise: those of neighbouring returns, and those of a
# surface that the beam grazes, which looks different from each range.
_SHARED_NOISE, _GRAZING_NOISE = 0.15, 0.7
_REUSE = 2.0  # times the variance: successive scans meet the same planes, and with them the same errors
_SHIFT_SHARE = 0.3  # of the variance of a wrong pose at the range `LEVER`; the rest is from its turn


class PointToPlane(Factor):
    """It adds nothing until `associate` has found enough planes."""

    def __init__(
        self,
        config: Config,
        keypoints: Samples,
        node_times: Array,
        map_error: float | None = None,
        lanes: tuple[Array, Array] | None = None,
    ) -> None:
        """`map_error` (m) is that of the poses from which a map that is initialising was made. Later it is None.

        With `lanes`, which are the directions ahead and up, the planes that may be traffic are left out.
        """
        self._lanes = None if lanes is None else Lanes(keypoints.vectors, *lanes)
        self.keypoints, self.node_times = keypoints, node_times
        self.matches: Matches | None = None
        self.needs_downweighted = False  # whether some motion is fixed only by keypoints that are down-weighted
        self.constraints = NO_CONSTRAINTS
        self._config, self._map_error, self._levers = config, map_error, sigma_levers(keypoints.vectors)
        self._last_placed: tuple[Curve, Array] | None = None
        self._is_whole = keypoints.counts >= 1.0 if config.lidars[1:] and (keypoints.counts < 1.0).any() else None

    @property
    def is_matched(self) -> bool:
        """Whether enough of the keypoints found a plane."""
        return self.matches is not None

    def associate(self, curve: Curve, local_map: LocalMap, prediction_sigma: float, velocity_known: bool) -> None:
        """Match the keypoints to planes, and find which motions those constrain."""
        keypoints, pose = self.keypoints, curve.knots.poses[-1]
        placed = place_points(curve.nodes.poses, keypoints.vectors, self.node_times)  # the step needs the nodes too
        self._last_placed = curve, placed
        matches = local_map.match(placed)
        if self._lanes is not None:
            matches.rows[:, self._lanes.may_be_traffic(matches.normals, pose)] = Matches.none(1).rows
        inliers, fit = self._inliers(matches, placed, prediction_sigma)
        self.matches, self.constraints = None, NO_CONSTRAINTS
        if fit.inliers < self._config.min_matches:
            return
        self.matches, self._variances = matches, point_variances(self._config, keypoints, matches, pose)
        if self._map_error:
            self._variances += (self._map_error * self._levers) ** 2
        constrain = partial(find_constraints, keypoints.vectors, matches, pose, velocity_known=velocity_known)
        # Down-weighted keypoints are too weak to check Doppler. They count as constraints where nothing else serves.
        self.constraints = constrain(inliers if self._is_whole is None else inliers * self._is_whole)
        left_open = self.constraints.free_turns if velocity_known else self.constraints.unconstrained
        self.needs_downweighted = self._is_whole is not None and left_open.size > 0
        if self.needs_downweighted:
            self.constraints = constrain(inliers)

    def fit(self, curve: Curve) -> Fit:
        """Of the last matches, where the scan lies now."""
        if self.matches is None:
            return Fit(len(self.keypoints), 0, 0, 0)
        return self._inliers(self.matches, self._placed(curve), 0.0)[1]

    def own_pose(self, curve: Curve) -> tuple[int, Array]:
        """A time in the middle of the keypoints', and the pose then by the planes alone, where they constrain it."""
        assert self.matches is not None
        timeline, (errors, weights) = curve.timeline, self._residuals(curve, 0.0)
        node = timeline.nearest_node(self.node_times[len(self.node_times) // 2])
        pose = curve.node_poses[node]
        rows = plane_jacobians(self.keypoints.vectors, self.matches.normals, pose, np.ones(len(self.keypoints)))
        if self.constraints.unconstrained.size:
            rows = self.constraints.unconstrained.remover().T @ rows
        step, _ = rigid_step(rows, errors, weights, _RIGID_DAMPING)
        return timeline.stamp_of(*node), retract(pose, step)

    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        if self.matches is None:
            return
        poses, _, jacobians, _ = curve.nodes
        errors, weights = self._residuals(curve, prediction_sigma)
        size = len(curve.knots.poses) * KNOT_SIZE
        own = system if self._map_error is None else np.zeros((size, size + 1))
        # Bare ground has only the rings of the scan pattern, which move along with the lidar.
        if self._config.handle_degeneracy and self.constraints.featureless.size > 1:
            jacobians = self.constraints.featureless.remover() @ jacobians
        points, normals = self.keypoints.vectors, self.matches.normals
        add_point_to_plane(own, poses, jacobians, points, self.node_times, normals, errors, weights)
        if own is not system:
            _add_without_distortion(system, own, curve.timeline.seconds)

    def _placed(self, curve: Curve) -> Array:
        """The keypoints in the map's frame. Matching and the step after it ask for the same curve."""
        if self._last_placed is None or self._last_placed[0] is not curve:
            self._last_placed = curve, curve.place(self.keypoints.vectors, self.node_times)
        return self._last_placed[1]

    def _residuals(self, curve: Curve, prediction_sigma: float) -> tuple[Array, Array]:
        assert self.matches is not None
        placed, config = self._placed(curve), self._config
        return _weighed_distances(
            self.matches.rows, placed, self._variances, self._levers, prediction_sigma,
            config.point_cauchy_scale, config.max_point_error,
        )  # fmt: skip

    def _inliers(self, matches: Matches, placed: Array, prediction_sigma: float) -> tuple[Array, Fit]:
        noise, limit = self._config.point_noise, self._config.max_point_error
        return find_inliers(matches, placed, noise, limit, prediction_sigma, self._levers)


@kernel
def _add_without_distortion(system: Array, own: Array, seconds: float) -> None:
    """Add the planes' `own` equations, after marginalising the error of the twist that undistorted the first scan.

    Else each scan would take on that error, and hand it back to the map's first scan with the opposite sign.
    """
    size = len(own)
    knots, joint = size // KNOT_SIZE, np.zeros((6 + size, 6 + size + 1))  # that error, then the knots
    mimicked = np.empty(size)  # the step of each unknown that looks like a unit of the error about its axis
    for i in range(size):
        mimicked[i] = (i // KNOT_SIZE) / (knots - 1) - 0.5 if i % KNOT_SIZE < 6 else 1.0 / seconds
        for j in range(size + 1):
            joint[6 + i, 6 + j] = own[i, j]
            joint[i % 6, 6 + j] += mimicked[i] * (own[i, j] if i <= j else own[j, i])
    for axis in range(6):
        joint[axis, axis] = _DISTORTION[axis] ** -2.0
        for j in range(size):
            joint[axis, j % 6] += joint[axis, 6 + j] * mimicked[j]
    eliminate(joint, 6)
    for i in range(size):
        system[i, len(system)] += joint[6 + i, 6 + size]
        for j in range(i, size):
            system[i, j] += joint[6 + i, 6 + j]


@kernel
def _weighed_distances(
    matches: Array, placed: Array, variances: Array, levers: Array, prediction_sigma: float, scale: float, gate: float
) -> tuple[Array, Array]:
    """The distances to the planes (m), and their robust weights."""
    errors, weights = np.empty(len(levers)), np.empty(len(levers))
    for n in range(len(levers)):
        along = matches[0, n] * placed[0, n] + matches[1, n] * placed[1, n] + matches[2, n] * placed[2, n]
        errors[n] = along - matches[OFFSET, n]
    for n in range(len(levers)):
        # A blunt plane, such as foliage, must not gain weight on the sharp ones while the prediction loosens all.
        sigma = prediction_sigma * levers[n] / max(matches[PLANARITY, n], _LEAST_PLANARITY)
        weights[n] = robust_weight(errors[n], variances[n], scale, sigma, gate)
    return errors, weights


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
) -> None:
    """e = n'(T(t) q - p), in metres."""
    per_interval, columns = node_poses.shape[1] - 1, pose_jacobians.shape[3]
    ends = span_ends(node_times, len(node_poses) * per_interval)
    # Rows 0-5 and 6-11 are the Jacobians against the poses at a span's two ends. Row 12 is the error.
    rows, block, size = np.empty((13, _BATCH)), np.empty((12, 13)), 6 * (per_interval + 1)
    sums = np.zeros((len(node_poses), size, size + 1))  # the equations over each interval's nodes
    for span in range(len(ends) - 1):
        knot, node = span // per_interval, span % per_interval
        for start in range(ends[span], ends[span + 1], np.uint64(_BATCH)):
            count = min(ends[span + 1] - start, np.uint64(_BATCH))
            for side in range(2):
                pose, row = node_poses[knot, node + side], 6 * side
                r00, r01, r02, r10, r11 = pose[0, 0], pose[0, 1], pose[0, 2], pose[1, 0], pose[1, 1]
                r12, r20, r21, r22 = pose[1, 2], pose[2, 0], pose[2, 1], pose[2, 2]
                for n in range(count):
                    share = (2 * side - 1) * (node_times[start + n] - span) + (1 - side)
                    u, v, w = (
                        share * normals[0, start + n],
                        share * normals[1, start + n],
                        share * normals[2, start + n],
                    )
                    a, b, c = r00 * u + r10 * v + r20 * w, r01 * u + r11 * v + r21 * w, r02 * u + r12 * v + r22 * w
                    x, y, z = points[0, start + n], points[1, start + n], points[2, start + n]
                    rows[row, n], rows[row + 1, n], rows[row + 2, n] = a, b, c
                    rows[row + 3, n], rows[row + 4, n], rows[row + 5, n] = y * c - z * b, z * a - x * c, x * b - y * a
            for n in range(count):
                rows[12, n] = errors[start + n]
            weighted_products(block, rows, weights[start : start + count])
            for i in range(12):
                for j in range(12):
                    sums[knot, 6 * node + i, 6 * node + j] += block[i, j]
                sums[knot, 6 * node + i, size] += block[i, 12]
    for knot in range(len(sums)):
        add_lifted(system, knot * columns // 2, pose_jacobians[knot].reshape(size, columns), sums[knot])


def point_variances(config: Config, keypoints: Samples, matches: Matches, pose: Array) -> Array:
    """For keypoints seen from `pose`. Infinite where there is no plane."""
    if config.weighting == "paper":
        with np.errstate(divide="ignore"):
            return matches.planarity**-4.0 / np.minimum(keypoints.counts, 1.0)
    return _measured_variances(keypoints.vectors, keypoints.counts, matches.rows, pose, config.point_noise)


@kernel
def _measured_variances(points: Array, counts: Array, matches: Array, pose: Array, noise: float) -> Array:
    variances = np.empty(len(counts))
    for n in range(len(counts)):
        x, y, z = points[0, n], points[1, n], points[2, n]
        square_range, along = x * x + y * y + z * z, 0.0
        for i in range(3):
            along += matches[i, n] * (pose[i, 0] * x + pose[i, 1] * y + pose[i, 2] * z)
        grazing = ((1.0 - along * along / square_range) ** 2) ** 2
        own = (noise**2 + _ANGLE_NOISE**2 * square_range) / counts[n]
        shared = noise**2 * (_SHARED_NOISE**2 + _GRAZING_NOISE**2 * grazing)
        variance = _REUSE * (matches[VARIANCE, n] + own + shared)
        variances[n] = variance if matches[PLANARITY, n] > 0.0 else np.inf
    return variances


@kernel
def sigma_levers(points: Array) -> Array:
    """How far each point is off when the pose is a metre off: a wrong turn moves far points more."""
    levers = np.empty(points.shape[1])
    for n in range(len(levers)):
        square_range = points[0, n] ** 2 + points[1, n] ** 2 + points[2, n] ** 2
        levers[n] = np.sqrt(_SHIFT_SHARE + (1.0 - _SHIFT_SHARE) * square_range / LEVER**2)
    return levers
