"""How the odometry's error adds up."""

import numpy as np

from steam_dicp_ros.core.numerics.se3 import adjoint, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.settled_scan import AFTER_LOST_TRACK

# m^2 and rad^2 for each metre. The odometry takes its local map as exact, so its covariances lack that map's drift.
_DRIFT = np.diag(np.repeat([0.03, 0.0003], 3) ** 2)
_UNSEEN_ACCELERATION, _UNSEEN_SPEED, _UNSEEN_TURN_RATE = 1.0, 5.0, 0.1  # deviations, in m/s^2, m/s and rad/s


def propagated(covariance: Array, step: Array, step_covariance: Array) -> Array:
    """A pose's covariance in its own frame, after the odometry's `step` (4 x 4)."""
    back = adjoint(inverse(step))
    return back @ covariance @ back.T + step_covariance + _DRIFT * np.sqrt(step[:3, 3] @ step[:3, 3])


def unseen_motion(seconds: float, is_linked: bool) -> tuple[float, float]:
    """The deviations, in m and rad, of a step over a gap in the scans, and over a lost track unless it `is_linked`."""
    least = np.zeros(6) if is_linked else np.sqrt(AFTER_LOST_TRACK.diagonal())
    metres = min(0.5 * _UNSEEN_ACCELERATION * seconds**2, _UNSEEN_SPEED * seconds)
    return max(metres, least[0]), max(min(_UNSEEN_TURN_RATE * seconds, np.pi), least[3])
