"""Robust weights: a measurement's information, times Cauchy's reweighting, inside the paper's gates.

`prediction_sigma` is the deviation that a state which has not converged adds to an error. It starts wide and
shrinks to zero, so that good measurements are not taken for outliers while the state is still off.
"""

import numpy as np

from steam_dicp_ros.core.runtime.jit import kernel

_GATE_SIGMAS = 3.0  # prediction sigmas by which the gate widens
NO_TERMS = np.empty(0)  # for a robust cost that no other error shares


@kernel
def cauchy_term(error: float, variance: float, prediction_sigma: float, scale: float) -> float:
    """u^2 / c^2, for the whitened error u."""
    return error * error / ((variance + prediction_sigma * prediction_sigma) * scale * scale)


@kernel
def robust_weight(error: float, variance: float, prediction_sigma: float, terms: float, gate: float) -> float:
    """`terms` is the sum of the Cauchy terms that share the cost."""
    weight = 1.0 / ((variance + prediction_sigma * prediction_sigma) * (1.0 + terms))
    return weight if abs(error) < gate + _GATE_SIGMAS * prediction_sigma else 0.0
