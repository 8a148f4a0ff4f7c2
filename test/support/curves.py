"""Random trajectories, and holding a factor against finite differences."""

import numpy as np
import pytest

from steam_dicp_ros.core.trajectory.motion_model import MotionModel, uniform_interval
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
