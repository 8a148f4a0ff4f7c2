"""The interpolation against its exact form, and every Jacobian against finite differences."""

import numpy as np
import pytest

from steam_dicp_ros.estimation import doppler_bias, factors
from steam_dicp_ros.estimation.constraints import NO_PROJECTION, plane_jacobians
from steam_dicp_ros.estimation.interpolation import interpolate, local_states, prior_error
from steam_dicp_ros.estimation.motion_model import MotionModel, uniform_interval
from steam_dicp_ros.geometry import se3
from support import oracles

SECONDS, SPANS, COUNT = 0.05, 4, 60
every_model = pytest.mark.parametrize("model", [MotionModel(2), MotionModel(3), MotionModel(3, 20.0)], ids=str)


def make_case(model, **options):
    rng = np.random.default_rng(3)
    knots = oracles.random_knots(rng, model.order, 3, SECONDS, **options)
    return rng, knots, uniform_interval(model, SECONDS, SPANS), np.sort(rng.uniform(0.0, 2 * SPANS, COUNT))


def assert_normal_equations(system, errors, weights):
    """`errors` is a function of the step. The system must be J'WJ and J'We of its finite differences."""
    jacobian, (hessian, gradient) = oracles.finite_differences(errors, len(system)), oracles.symmetric(system)
    weighted = jacobian.T @ weights
    scale = np.sqrt(np.diag(weighted @ jacobian)) + 1e-3
    np.testing.assert_allclose(
        hessian / np.outer(scale, scale), weighted @ jacobian / np.outer(scale, scale), atol=1e-5
    )
    np.testing.assert_allclose(gradient / scale, weighted @ errors(np.zeros(len(system))) / scale, rtol=1e-5, atol=1e-4)


@every_model
def test_transition_and_covariance(model):
    phi, q = oracles.transition_and_covariance(model, 0.13)
    np.testing.assert_allclose(model.transition(np.array([0.13]))[0], phi, atol=1e-12)
    np.testing.assert_allclose(model.covariance(np.array([0.13]))[0], q, rtol=1e-8)


@every_model
def test_nodes_are_the_exact_interpolation(model):
    _, knots, interval, _ = make_case(model)
    poses, twists, _, _ = interpolate(*knots, interval.blend)
    for knot, node in np.ndindex(2, SPANS + 1):
        pose, twist = oracles.interpolate(model, knots, SECONDS, (knot + node / SPANS) * SECONDS)
        np.testing.assert_allclose(poses[knot, node], pose, atol=1e-8)
        np.testing.assert_allclose(twists[knot, node], twist, atol=1e-6)
    np.testing.assert_allclose(twists[1, -1], knots.rates[-1, :6], atol=1e-7)


@every_model
def test_points_between_nodes_are_within_a_millimetre_in_a_fast_turn(model):
    rng, knots, interval, places = make_case(model, turn=0.4, roughness=0.05)
    points = rng.uniform(-60.0, 60.0, (3, COUNT))
    placed = factors.place_points(interpolate(*knots, interval.blend)[0], points, places)
    for point, place, result in zip(points.T, places, placed.T, strict=True):
        pose, _ = oracles.interpolate(model, knots, SECONDS, place / SPANS * SECONDS)
        assert np.linalg.norm(pose[:3, :3] @ point + pose[:3, 3] - result) < 1e-3


@every_model
def test_interpolation_jacobians(model):
    _, knots, interval, _ = make_case(model, turn=3.0)
    poses, _, pose_jacobians, twist_jacobians = interpolate(*knots, interval.blend)

    def moved(step):
        new_poses, twists, _, _ = interpolate(*knots.plus(np.append(step, np.zeros(knots.knot_size))), interval.blend)
        return np.hstack([[se3.between(*pair) for pair in zip(poses[0], new_poses[0], strict=True)], twists[0]])

    expected = oracles.finite_differences(moved, 2 * knots.knot_size)
    np.testing.assert_allclose(np.concatenate([pose_jacobians[0], twist_jacobians[0]], axis=1), expected, atol=1e-5)


@every_model
def test_motion_prior(model):
    rng, knots, interval, _ = make_case(model, turn=3.0)
    information, size = np.kron(interval.information, np.diag(rng.uniform(0.5, 2.0, 6))), 3 * knots.knot_size
    system = np.zeros((size, size + 1))
    factors.add_motion_prior(system, *knots, interval.transition, information)

    def errors(step):
        return np.concatenate(
            [prior_error(local_states(*knots.plus(step), k), interval.transition)[:, -1] for k in (0, 1)]
        )

    assert_normal_equations(system, errors, np.kron(np.eye(2), information))


@every_model
def test_constant_twist_costs_nothing(model):
    _, knots, interval, _ = make_case(model, roughness=0.0)
    np.testing.assert_allclose(prior_error(local_states(*knots, 0), interval.transition)[:, -1], 0.0, atol=1e-9)


@every_model
def test_point_to_plane(model):
    rng, knots, interval, places = make_case(model)
    points, normals, weights = rng.uniform(-40.0, 40.0, (3, COUNT)), rng.normal(size=(3, COUNT)), rng.random(COUNT)

    def errors(step):
        return (factors.place_points(interpolate(*knots.plus(step), interval.blend)[0], points, places) * normals).sum(
            0
        )

    size = 3 * knots.knot_size
    system, (poses, _, jacobians, _) = np.zeros((size, size + 1)), interpolate(*knots, interval.blend)
    factors.add_point_to_plane(
        system, poses, jacobians, points, places, normals, errors(np.zeros(size)), weights, *NO_PROJECTION
    )
    assert_normal_equations(system, errors, np.diag(weights))


@every_model
def test_doppler_with_its_bias(model):
    rng, knots, interval, places = make_case(model)
    directions, measured, weights = rng.normal(size=(3, COUNT)), rng.normal(size=COUNT), rng.random(COUNT)
    directions /= np.linalg.norm(directions, axis=0)
    bias_jacobian, jitter = doppler_bias.bias_jacobian(rng.normal(size=3)), np.array([0.3, 0.0, 2.0])

    def errors(step):
        corrected = measured + bias_jacobian @ step[3 * knots.knot_size :] @ directions
        return factors.doppler_errors(interpolate(*knots.plus(step), interval.blend)[1], directions, places, corrected)

    size = 3 * knots.knot_size + 4
    system, jacobians = np.zeros((size, size + 1)), interpolate(*knots, interval.blend)[3]
    factors.add_doppler(system, jacobians, directions, places, bias_jacobian, errors(np.zeros(size)), weights)
    assert_normal_equations(system, errors, np.diag(weights))

    factors.eliminate_jitter(system, size - 4, jitter)
    assert_normal_equations(system, errors, np.linalg.inv(np.diag(1 / weights) + directions.T * jitter @ directions))


def test_a_motion_that_every_plane_ignores_gets_no_information():
    rng, knots, interval, places = make_case(MotionModel(2))
    poses, _, jacobians, _ = interpolate(*knots, interval.blend)
    points, normals, ones = rng.uniform(-40.0, 40.0, (3, COUNT)), rng.normal(size=(3, COUNT)), np.ones(COUNT)
    forward, node_jacobians = np.eye(1, 6), np.zeros_like(jacobians)
    node_jacobians[..., :6] = np.eye(6)  # each node moves as the first knot of its interval does
    system = np.zeros((36, 37))
    factors.add_point_to_plane(
        system, poses, node_jacobians, points, places, normals, ones, ones, forward, forward, ones[None]
    )
    assert not system[0].any()
    assert np.diag(system)[1:6].min() > 1.0


def test_a_static_point_ahead_reads_negative():
    twists = np.tile([10.0, 0, 0, 0, 0, 1.0], (1, 2, 1))
    ahead_and_left = np.array([[1.0, 0.0], [0.0, 1.0], [0.0, 0.0]])
    assert factors.doppler_errors(twists, ahead_and_left, np.zeros(2), np.array([-10.0, 0.0])).tolist() == [0.0, 0.0]


def test_rigid_plane_jacobians():
    rng = np.random.default_rng(1)
    points, normals, pose = rng.normal(size=(3, 9)), rng.normal(size=(3, 9)), se3.exp(rng.normal(size=6))

    def errors(step):
        return ((se3.retract(pose, step) @ np.vstack([points, np.ones(9)]))[:3] * normals).sum(0)

    np.testing.assert_allclose(
        plane_jacobians(points, normals, pose, np.ones(9)).T, oracles.finite_differences(errors, 6), atol=1e-7
    )
