"""Random trajectories, and holding a factor against finite differences."""

import numpy as np

from steam_dicp_ros.core.trajectory.knots import Knots, step_between, stepped
from steam_dicp_ros.core.trajectory.motion_model import uniform_interval
from support import oracles

SECONDS, SPANS, COUNT = 0.05, 4, 60


def plus(knots, step):
    return Knots(*stepped(*knots, step))


def minus(knots, origin):
    return step_between(*knots, *origin)


def make_case(**options):
    rng = np.random.default_rng(3)
    knots = oracles.random_knots(rng, 3, SECONDS, **options)
    return rng, knots, uniform_interval(SECONDS, SPANS), np.sort(rng.uniform(0.0, 2 * SPANS, COUNT))


def assert_normal_equations(system, errors, weights):
    """`errors` is a function of the step. The system must be J'WJ and J'We of its finite differences."""
    jacobian, (hessian, gradient) = oracles.finite_differences(errors, len(system)), oracles.symmetric(system)
    weighted = jacobian.T @ weights
    scale = np.sqrt(np.diag(weighted @ jacobian)) + 1e-3
    np.testing.assert_allclose(
        hessian / np.outer(scale, scale), weighted @ jacobian / np.outer(scale, scale), atol=1e-5
    )
    np.testing.assert_allclose(gradient / scale, weighted @ errors(np.zeros(len(system))) / scale, rtol=1e-5, atol=1e-4)
