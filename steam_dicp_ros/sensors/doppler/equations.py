"""The linear equations that a scan's Doppler sets for the sensor's motion.

They are columns: a direction d, then d (t - time), and last the Doppler, which a static point makes
-d'(velocity + acceleration (t - time)). A motion is those six unknowns.
"""

import numpy as np

from steam_dicp_ros.core.numerics.elimination import eliminate
from steam_dicp_ros.core.numerics.products import weighted_products
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel

MEASURED = 6  # the row of the Doppler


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
def eliminated_system(equations: Array, weights: Array, prior: Array, expected: Array) -> Array:
    """Over the first len(prior) unknowns, which have that information about the values `expected`.

    Only the equations that have a weight count.
    """
    size = len(prior)
    system = np.empty((size, size + 1))
    weighted_products(system, equations, weights)
    for i in range(size):
        system[i, i] += prior[i]
        system[i, size] -= prior[i] * expected[i]
    eliminate(system, size)
    return system
