"""Fitting the sensor's motion to the Doppler of one scan.

The equations are columns: a direction d, then d (t - time), and last the Doppler, which a static point makes
-d'(velocity + acceleration (t - time)). A motion is those six unknowns.
"""

import numpy as np

from steam_dicp_ros.core.numerics.elimination import back_substitute, eliminate
from steam_dicp_ros.core.numerics.products import weighted_products
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel

MEASURED = 6  # the row of the Doppler
_STATIC_ODDS = 10.0  # that something stands still, if its Doppler fits exactly


@kernel
def errors_of(equations: Array, motion: Array) -> Array:
    errors = np.empty(equations.shape[1])
    for n in range(len(errors)):
        error = equations[MEASURED, n]
        for i in range(6):
            error += equations[i, n] * motion[i]
        errors[n] = error
    return errors


@kernel
def fit_motion(equations: Array, weights: Array, prior: Array, expected: Array) -> tuple[Array, Array]:
    """Weighted least squares over the first len(prior) unknowns. Gives them, and their eliminated normal equations.

    `prior` is the information that each unknown has about its `expected` value. Equations beyond `weights` are unused.
    """
    size = len(prior)
    system = np.empty((size, size + 1))
    weighted_products(system, equations, weights)
    for i in range(size):
        system[i, i] += prior[i]
        system[i, size] -= prior[i] * expected[i]
    eliminate(system, size)
    return back_substitute(system, prior[:0]), system


@kernel
def static_odds(error: float, variance: float) -> float:
    """The odds that something with this Doppler error stands still: nearly a Gaussian, and zero beyond four sigma."""
    return _STATIC_ODDS * max(1.0 - error * error / (16.0 * variance), 0.0) ** 8


@kernel
def refit_motion(
    equations: Array, errors: Array, variances: Array, votes: Array, prior: Array, expected: Array
) -> Array:
    """One step of the robust fit. Each equation's `votes` count by the chance that it is static, given its error."""
    weights = np.empty(len(votes))
    for n in range(len(weights)):
        odds = static_odds(errors[n], variances[n])
        weights[n] = votes[n] * odds / ((1.0 + odds) * variances[n])
    return fit_motion(equations, weights, prior, expected)[0]
