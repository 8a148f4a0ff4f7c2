"""How the odometry's error adds up."""

import numpy as np

from steam_dicp_ros.core.numerics.se3 import adjoint, inverse
from steam_dicp_ros.core.runtime.arrays import Array

# m^2 and rad^2 for each metre. The odometry takes its local map as exact, so its covariances lack that map's drift.
_DRIFT = np.diag(np.repeat([0.03, 0.0003], 3) ** 2)


def propagated(covariance: Array, step: Array, step_covariance: Array) -> Array:
    """A pose's covariance in its own frame, after the odometry's `step` (4 x 4)."""
    back = adjoint(inverse(step))
    return back @ covariance @ back.T + step_covariance + _DRIFT * np.sqrt(step[:3, 3] @ step[:3, 3])
