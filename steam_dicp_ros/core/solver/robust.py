"""Robust weights: a measurement's information, times Cauchy's reweighting, inside the paper's gates.

`prediction_sigma` is the deviation that a state which has not converged adds to an error. It starts wide and
shrinks to zero, so that good measurements are not taken for outliers while the state is still off.
"""

from steam_dicp_ros.core.runtime.jit import kernel

_GATE_SIGMAS = 3.0  # prediction sigmas by which the gate widens


@kernel
def robust_weight(error: float, variance: float, spread: float, prediction_sigma: float, gate: float) -> float:
    """The weight halves at an error of `spread` deviations."""
    widened = variance + prediction_sigma * prediction_sigma
    weight = 1.0 / (widened + (error / spread) ** 2)
    return weight if abs(error) < gate + _GATE_SIGMAS * prediction_sigma else 0.0
