"""Robust weights: a measurement's information, times Cauchy's reweighting, inside the paper's gates.

`prediction_sigmas` are the deviations that a state which has not converged adds to the errors. They start wide and
shrink to zero, so that good measurements are not taken for outliers while the state is still off.
"""

import numpy as np

from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel

_GATE_SIGMAS = 3.0  # prediction sigmas by which the gate widens


@kernel
def cauchy_terms(errors: Array, variances: Array, prediction_sigmas: Array, scale: float) -> Array:
    """u^2 / c^2, for the whitened error u."""
    terms = np.empty(len(errors))
    for n in range(len(errors)):
        terms[n] = errors[n] ** 2 / ((variances[n] + prediction_sigmas[n] ** 2) * scale * scale)
    return terms


@kernel
def robust_weights(errors: Array, variances: Array, prediction_sigmas: Array, terms: Array, gate: float) -> Array:
    weights = np.empty(len(errors))
    for n in range(len(errors)):
        weight = 1.0 / ((variances[n] + prediction_sigmas[n] ** 2) * (1.0 + terms[n]))
        weights[n] = weight if abs(errors[n]) < gate + _GATE_SIGMAS * prediction_sigmas[n] else 0.0
    return weights
