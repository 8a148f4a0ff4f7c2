"""Every Jacobian against finite differences."""

import numpy as np

from steam_dicp_ros import Config
from steam_dicp_ros.core.numerics import se3
from steam_dicp_ros.core.solver.motion_prior import add_motion_prior
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline, place_points
from steam_dicp_ros.core.trajectory.interpolation import interpolate, local_states, prior_error
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE
from steam_dicp_ros.core.trajectory.motions import ALL_MOTIONS
from steam_dicp_ros.sensors.doppler import bias as doppler_bias
from steam_dicp_ros.sensors.doppler.factor import (
    DopplerFactor,
    DopplerNoise,
    add_doppler,
    doppler_errors,
    eliminate_jitter,
)
from steam_dicp_ros.sensors.frame import Samples
from steam_dicp_ros.sensors.geometry.degeneracy import plane_jacobians
from steam_dicp_ros.sensors.geometry.point_to_plane import add_point_to_plane
from support import oracles
from support.curves import COUNT, SECONDS, SPANS, assert_normal_equations, make_case, plus

NO_BIAS = np.empty((3, 0)), np.empty(0)


def test_motion_prior():
    rng, knots, interval, _ = make_case(turn=3.0)
    information, size = np.kron(interval.information, np.diag(rng.uniform(0.5, 2.0, 6))), 3 * KNOT_SIZE
    system = np.zeros((size, size + 1))
    add_motion_prior(system, *knots, interval.transition, information)

    def errors(step):
        return np.concatenate(
            [prior_error(local_states(*plus(knots, step), k), interval.transition)[:, -1] for k in (0, 1)]
        )

    assert_normal_equations(system, errors, np.kron(np.eye(2), information))


def test_point_to_plane():
    rng, knots, interval, node_times = make_case()
    points, normals, weights = rng.uniform(-40.0, 40.0, (3, COUNT)), rng.normal(size=(3, COUNT)), rng.random(COUNT)

    def errors(step):
        return (
            place_points(interpolate(*plus(knots, step), interval.blend, False)[0], points, node_times) * normals
        ).sum(0)

    size = 3 * KNOT_SIZE
    system, (poses, _, jacobians, _) = np.zeros((size, size + 1)), interpolate(*knots, interval.blend, False)
    add_point_to_plane(system, poses, jacobians, points, node_times, normals, errors(np.zeros(size)), weights)
    assert_normal_equations(system, errors, np.diag(weights))


def test_doppler_with_its_bias():
    rng, knots, interval, node_times = make_case()
    directions, measured, weights = rng.normal(size=(3, COUNT)), rng.normal(size=COUNT), rng.random(COUNT)
    directions /= np.linalg.norm(directions, axis=0)
    bias_jacobian, jitter = doppler_bias.bias_jacobian(rng.normal(size=3)), np.array([0.3, 0.0, 2.0])

    def errors(step):
        twists = interpolate(*plus(knots, step), interval.blend, False)[1]
        return doppler_errors(twists, directions, node_times, measured, bias_jacobian, step[3 * KNOT_SIZE :])

    size = 3 * KNOT_SIZE + 4
    system, jacobians = np.zeros((size, size + 1)), interpolate(*knots, interval.blend, False)[3]
    add_doppler(system, jacobians, directions, node_times, bias_jacobian, errors(np.zeros(size)), weights)
    assert_normal_equations(system, errors, np.diag(weights))

    eliminate_jitter(system, size - 4, jitter)
    assert_normal_equations(system, errors, np.linalg.inv(np.diag(1 / weights) + directions.T * jitter @ directions))


def test_a_motion_that_is_projected_out_gets_no_information():
    rng, knots, interval, node_times = make_case()
    poses, _, jacobians, _ = interpolate(*knots, interval.blend, False)
    points, normals, ones = rng.uniform(-40.0, 40.0, (3, COUNT)), rng.normal(size=(3, COUNT)), np.ones(COUNT)
    without_forward, node_jacobians = ALL_MOTIONS.where([0]).remover(), np.zeros_like(jacobians)
    node_jacobians[..., :6] = np.eye(6)  # each node moves as the first knot of its interval does
    system = np.zeros((36, 37))
    add_point_to_plane(system, poses, without_forward @ node_jacobians, points, node_times, normals, ones, ones)
    assert not system[0].any()
    assert np.diag(system)[1:6].min() > 1.0


def test_a_static_point_ahead_reads_negative():
    twists = np.tile([10.0, 0, 0, 0, 0, 1.0], (1, 2, 1))
    ahead_and_left = np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]])
    assert doppler_errors(twists, ahead_and_left, np.zeros(2), np.array([-10.0, 0.0]), *NO_BIAS).tolist() == [0.0, 0.0]


def test_rigid_plane_jacobians():
    rng = np.random.default_rng(1)
    points, normals, pose = rng.normal(size=(3, 9)), rng.normal(size=(3, 9)), se3.exp(rng.normal(size=6))

    def errors(step):
        return ((se3.retract(pose, step) @ np.vstack([points, np.ones(9)]))[:3] * normals).sum(0)

    np.testing.assert_allclose(
        plane_jacobians(points, normals, pose, np.ones(9)).T, oracles.finite_differences(errors, 6), atol=1e-7
    )


def test_doppler_on_a_lever_arm():
    rng, knots, _, node_times = make_case(turn=1.0, roughness=0.1)
    timeline, mount = Timeline(0, round(2e9 * SECONDS), 2, SPANS), se3.exp(rng.normal(size=6))
    directions = rng.normal(size=(3, COUNT))
    directions /= np.linalg.norm(directions, axis=0)

    def predicted(step):
        twists = Curve(timeline, plus(knots, step)).nodes.twists
        at_lidar = (twists[..., :3] + np.cross(twists[..., 3:], mount[:3, 3])) @ mount[:3, :3]
        return doppler_errors(at_lidar, directions, node_times, np.zeros(COUNT), *NO_BIAS)

    size, rows = 3 * KNOT_SIZE, np.zeros((6, COUNT))
    rows[:3], rows[4] = directions, rng.normal(0.0, 0.01, COUNT) - predicted(np.zeros(size))
    noise, system = DopplerNoise(np.ones(COUNT), np.zeros(3), 1.0), np.zeros((size, size + 1))
    factor = DopplerFactor(
        Config(doppler_cauchy_scale=100.0), Samples(rows), node_times, noise, np.zeros((3, 0)), slice(0), mount
    )
    factor.add_to(system, Curve(timeline, knots), np.empty(0), 0.0)
    assert_normal_equations(system, lambda step: rows[4] + predicted(step), np.eye(COUNT))
