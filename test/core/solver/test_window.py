"""The sliding window against one batch solution."""

import numpy as np
import pytest

from steam_dicp_ros.core.solver.marginal import Marginal, Transition
from steam_dicp_ros.core.solver.window import SolveError, Window
from steam_dicp_ros.core.trajectory.knots import Knots
from steam_dicp_ros.core.trajectory.motions import ALL_MOTIONS
from support import oracles
from support.curves import minus
from support.drives import STREETS, poses_of, scans_of, track

KNOT, BIAS, SCANS = 12, 3, 9


class LinearScan:
    """Random linear factors on three knots and the bias. Rotations are pinned, so the problem is exactly linear."""

    lever = 1.0

    def __init__(self, rng, first):
        rest = at_rest(2)
        self.knots = Knots(np.concatenate([first.poses, rest.poses]), np.concatenate([first.rates, rest.rates]))
        rotation = np.isin(np.arange(3 * KNOT + BIAS), [knot * KNOT + axis for knot in range(3) for axis in (3, 4, 5)])
        self.jacobian = np.vstack([rng.normal(size=(50, len(rotation))) * ~rotation, np.eye(len(rotation))[rotation]])
        self.measured = np.append(rng.normal(size=50), np.zeros(9))

    def linearize(self, bias, prediction_sigma):
        errors = self.jacobian @ np.append(minus(self.knots, at_rest(3)), bias) - self.measured
        return np.column_stack([self.jacobian.T @ self.jacobian, self.jacobian.T @ errors])


def at_rest(count):
    return Knots(np.tile(np.eye(4), (count, 1, 1)), np.zeros((count, 6)))


def unit_prior():
    return Marginal(np.eye(KNOT + BIAS, KNOT + BIAS + 1), at_rest(1), np.zeros(BIAS))


@pytest.mark.parametrize("relinearize_threshold", [0.0, 1e9])
def test_marginalisation_gives_the_batch_solution_and_covariance(relinearize_threshold):
    rng, window, size = (
        np.random.default_rng(0),
        Window(unit_prior(), relinearize_threshold),
        (2 * SCANS + 1) * KNOT + BIAS,
    )
    bias_columns = np.arange(size - BIAS, size)
    rows, measured = [np.eye(size)[np.r_[:KNOT, bias_columns]]], [np.zeros(KNOT + BIAS)]
    for index in range(SCANS):
        scan = LinearScan(rng, Knots(*(part[-1:] for part in window.segments[-1].knots)) if index else at_rest(1))
        window.push(scan)
        if len(window.segments) > 5:
            window.marginalize_oldest()
        window.step()
        window.smooth()
        rows.append(scan.jacobian @ np.eye(size)[np.r_[2 * index * KNOT : (2 * index + 3) * KNOT, bias_columns]])
        measured.append(scan.measured)

    jacobian = np.vstack(rows)
    batch = np.linalg.lstsq(jacobian, np.concatenate(measured), rcond=None)[0]
    assert len(window.segments) == 5
    for index, scan in enumerate(window.segments, SCANS - 5):
        np.testing.assert_allclose(
            minus(scan.knots, at_rest(3)), batch[2 * index * KNOT : (2 * index + 3) * KNOT], atol=1e-9
        )
    np.testing.assert_allclose(window.bias, batch[-BIAS:], atol=1e-9)
    newest = slice(-KNOT - BIAS, -BIAS)
    np.testing.assert_allclose(window.covariance(), np.linalg.inv(jacobian.T @ jacobian)[newest, newest], atol=1e-9)


def test_a_short_window_follows_one_that_marginalises_nothing():
    scans = scans_of(STREETS, 15)
    short, batch = (poses_of(track(scans, window_size=size, relinearize_threshold=0.0)) for size in (5, 20))
    np.testing.assert_allclose(short, batch, atol=1e-3)


def test_a_wandering_bias_keeps_its_mean_and_gains_variance():
    root = np.random.default_rng(1).normal(size=(40, KNOT + BIAS + 1))
    before = unit_prior()._replace(system=(root.T @ root)[:-1].copy())
    (old_h, old_g), (new_h, new_g) = (
        oracles.symmetric(one.system) for one in (before, before.after(Transition(0.5 * np.eye(BIAS))))
    )
    np.testing.assert_allclose(np.linalg.solve(new_h, new_g), np.linalg.solve(old_h, old_g), atol=1e-10)
    np.testing.assert_allclose(
        np.linalg.inv(new_h) - np.linalg.inv(old_h), np.diag([0.0] * KNOT + [0.5] * BIAS), atol=1e-10
    )


def test_a_gauge_reset_makes_the_pose_certain_and_teaches_nothing_else():
    root = np.random.default_rng(1).normal(size=(40, KNOT + BIAS + 1))
    before = unit_prior()._replace(system=(root.T @ root)[:-1].copy())
    after = before.after(Transition(np.zeros((BIAS, BIAS)), ALL_MOTIONS.where([0])))
    (old_h, old_g), (new_h, new_g) = oracles.symmetric(before.system), oracles.symmetric(after.system)
    np.testing.assert_allclose(np.linalg.solve(new_h, new_g), np.linalg.solve(old_h, old_g), atol=1e-10)
    np.testing.assert_allclose(np.linalg.inv(new_h)[1:, 1:], np.linalg.inv(old_h)[1:, 1:], atol=1e-10)
    np.testing.assert_allclose(np.linalg.inv(new_h)[0], np.eye(KNOT + BIAS)[0] * 0.005**2, atol=1e-10)


@pytest.mark.parametrize("poison", [np.nan, np.inf])
def test_a_system_that_is_not_finite_is_a_solve_error(poison):
    window, scan = Window(unit_prior(), 0.0), LinearScan(np.random.default_rng(0), at_rest(1))
    scan.measured[0] = poison
    window.push(scan)
    with np.errstate(invalid="ignore"), pytest.raises(SolveError):
        window.step()


def test_some_of_the_biases_alone_have_their_block_of_the_covariance():
    root = np.random.default_rng(2).normal(size=(40, KNOT + BIAS + 1))
    marginal = unit_prior()._replace(system=np.triu(root.T @ root)[:-1].copy())
    covariance = np.linalg.inv(oracles.symmetric(marginal.system)[0])
    information = oracles.symmetric(marginal.bias_system(slice(0, 2)))[0]
    np.testing.assert_allclose(np.linalg.inv(information), covariance[KNOT:-1, KNOT:-1], atol=1e-12)


@pytest.mark.parametrize("rank", [1, 4, KNOT + BIAS])
def test_any_covariance_can_be_gained_even_a_singular_one(rank):
    rng = np.random.default_rng(rank)
    root, steps = rng.normal(size=(40, KNOT + BIAS + 1)), rng.normal(size=(rank, KNOT + BIAS))
    before = unit_prior()._replace(system=np.triu(root.T @ root)[:-1].copy())
    after = before.after(Transition(steps.T @ steps))
    (old_h, old_g), (new_h, new_g) = oracles.symmetric(before.system), oracles.symmetric(after.system)
    np.testing.assert_allclose(np.linalg.solve(new_h, new_g), np.linalg.solve(old_h, old_g), atol=1e-9)
    np.testing.assert_allclose(np.linalg.inv(new_h) - np.linalg.inv(old_h), steps.T @ steps, atol=1e-8)


def test_an_attempt_that_is_returned_to_is_as_if_no_other_had_been_made():
    def solved(with_rival):
        rng, window = np.random.default_rng(1), Window(unit_prior(), 0.0)
        window.push(first := LinearScan(rng, at_rest(1)))
        window.step()
        last = Knots(*(part[-1:] for part in first.knots))
        window.push(LinearScan(rng, last), Transition(np.eye(BIAS)))
        window.step()
        if with_rival:
            attempt = window.attempt()
            window.pop()
            window.push(LinearScan(rng, last))
            window.step()
            window.return_to(attempt)
        window.smooth()
        return [window.bias, window.covariance(), *(part for scan in window.segments for part in scan.knots)]

    for kept, restored in zip(solved(False), solved(True), strict=True):
        np.testing.assert_allclose(restored, kept, atol=1e-9)
