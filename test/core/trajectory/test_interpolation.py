import numpy as np
import pytest

from steam_dicp_ros.core.numerics import se3
from steam_dicp_ros.core.trajectory.curve import place_points
from steam_dicp_ros.core.trajectory.interpolation import interpolate, local_states, prior_error
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE
from steam_dicp_ros.core.trajectory.motion_model import covariance, transition
from support import oracles
from support.curves import COUNT, SECONDS, SPANS, make_case, plus


def test_transition_and_covariance():
    phi, q = oracles.transition_and_covariance(0.13)
    np.testing.assert_allclose(transition(np.array([0.13]))[0], phi, atol=1e-12)
    np.testing.assert_allclose(covariance(np.array([0.13]))[0], q, rtol=1e-8)


def test_nodes_are_the_exact_interpolation():
    _, knots, interval, _ = make_case()
    poses, twists, _, _ = interpolate(*knots, interval.blend, False)
    for knot, node in np.ndindex(2, SPANS + 1):
        pose, twist = oracles.interpolate(knots, SECONDS, (knot + node / SPANS) * SECONDS)
        np.testing.assert_allclose(poses[knot, node], pose, atol=1e-8)
        np.testing.assert_allclose(twists[knot, node], twist, atol=1e-6)
    np.testing.assert_allclose(twists[1, -1], knots.rates[-1, :6], atol=1e-7)


def test_points_between_nodes_are_within_a_millimetre_in_a_fast_turn():
    rng, knots, interval, node_times = make_case(turn=0.4, roughness=0.05)
    points = rng.uniform(-60.0, 60.0, (3, COUNT))
    placed = place_points(interpolate(*knots, interval.blend, False)[0], points, node_times)
    for point, place, result in zip(points.T, node_times, placed.T, strict=True):
        pose, _ = oracles.interpolate(knots, SECONDS, place / SPANS * SECONDS)
        assert np.linalg.norm(pose[:3, :3] @ point + pose[:3, 3] - result) < 1e-3


def test_interpolation_jacobians():
    _, knots, interval, _ = make_case(turn=3.0)
    poses, _, pose_jacobians, twist_jacobians = interpolate(*knots, interval.blend, False)

    def moved(step):
        new_poses, twists, _, _ = interpolate(*plus(knots, np.append(step, np.zeros(KNOT_SIZE))), interval.blend, False)
        return np.hstack([[se3.between(*pair) for pair in zip(poses[0], new_poses[0], strict=True)], twists[0]])

    expected = oracles.finite_differences(moved, 2 * KNOT_SIZE)
    np.testing.assert_allclose(np.concatenate([pose_jacobians[0], twist_jacobians[0]], axis=1), expected, atol=1e-5)


def test_constant_twist_costs_nothing():
    _, knots, interval, _ = make_case(roughness=0.0)
    np.testing.assert_allclose(prior_error(local_states(*knots, 0), interval.transition)[:, -1], 0.0, atol=1e-9)


def test_poses_alone_are_the_same_poses():
    _, knots, interval, _ = make_case()
    np.testing.assert_array_equal(*(interpolate(*knots, interval.blend, only)[0] for only in (True, False)))


@pytest.mark.parametrize("ordered", [True, False])
def test_each_point_is_placed_by_its_own_span_and_the_outer_ones_extrapolate(ordered):
    rng, knots, interval, _ = make_case()
    poses = interpolate(*knots, interval.blend, True)[0]
    points, times = rng.uniform(-40.0, 40.0, (3, 1000)), rng.uniform(-2.0, 2 * SPANS + 2.0, 1000)
    times = np.sort(times) if ordered else times
    spans = np.clip(np.floor(times), 0, 2 * SPANS - 1).astype(int)
    old, new = (poses[spans // SPANS, spans % SPANS + end] for end in (0, 1))
    blended = old + (times - spans)[:, None, None] * (new - old)
    expected = np.einsum("nij,jn->in", blended[:, :3, :3], points) + blended[:, :3, 3].T
    np.testing.assert_allclose(place_points(poses, points, times), expected, atol=1e-9)
