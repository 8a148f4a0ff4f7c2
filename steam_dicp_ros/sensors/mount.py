"""Where a sensor is mounted and how its clock runs, as seven states of the window.

The states are a shift and a turn, both in the axes of the reference frame, and a time that is added to the sensor's
stamps. The window treats them as linear, which holds only for small corrections. So they count from a nominal mount,
which starts as the given one and takes over whatever is large.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag

from steam_dicp_ros.core.numerics.se3 import exp
from steam_dicp_ros.core.runtime.arrays import Array

SHIFT, TURN, TIME = slice(0, 3), slice(3, 6), 6
NO_WIDENING = np.zeros((7, 7))


def per_state(shift: float, turn: float, time: float) -> Array:
    """Seven values from one for each kind of state, in m, rad and s."""
    return np.repeat([shift, turn, time], [3, 3, 1])


def turn_covariance(covariance: Array) -> Array:
    """The covariance of all seven states, from that of the turn alone."""
    return block_diag(np.zeros((3, 3)), covariance, 0.0)


def to_sensor_axes(pose: Array) -> Array:
    """The 6 x 6 matrix that gives a shift and a turn as a step in the frame of a sensor that is mounted at `pose`."""
    matrix = np.zeros((6, 6))
    matrix[SHIFT, SHIFT] = matrix[TURN, TURN] = pose[:3, :3].T
    return matrix


class MountEstimate(NamedTuple):
    """What is reported of a mount."""

    given: Array  # T_reference_sensor
    pose: Array  # the same, as estimated
    time_offset: float  # s, to be added to its stamps
    covariance: Array
    prior_deviations: Array
    times_moved: int  # how often it stopped fitting a mount that had been confirmed
    is_placed_by_arrival: bool = False  # then the user has been told of its clock


class Mount:
    def __init__(self, deviations: Array, lasting_errors: Array) -> None:
        """`deviations` are those of the given mount. No drive removes the `lasting_errors`, so they are reported."""
        self.given, self.given_offset = np.eye(4), 0.0  # T_reference_sensor, and s
        self.nominal_rotation: Array | None = None  # in place of the given one
        self.nominal_time = 0.0  # s, on top of the given offset
        self.states, self.origin, self.covariance = np.zeros(7), np.zeros(7), np.diag(deviations**2)
        self.is_confirmed, self.times_moved = False, 0
        self._deviations, self._lasting_errors = deviations, lasting_errors
        self._widening = NO_WIDENING  # what the window has yet to add to its own covariance

    @property
    def correction(self) -> Array:
        """The step from the nominal mount to the estimated one."""
        return self.states - self.origin

    @property
    def turn_variance(self) -> float:
        """Summed over the three axes."""
        return float(sum(self.covariance.diagonal()[TURN].tolist()))

    def pose(self, correction: Array) -> Array:
        """T_reference_sensor after that step from the nominal mount."""
        pose = exp(correction[:6] * (0, 0, 0, 1, 1, 1))
        pose[:3, :3] = pose[:3, :3] @ (self.given[:3, :3] if self.nominal_rotation is None else self.nominal_rotation)
        pose[:3, 3] = self.given[:3, 3] + correction[SHIFT]
        return pose

    def follow(self, states: Array, covariance: Array) -> None:
        """Take over the window's estimate."""
        self.states, self.covariance = states, covariance + self._widening

    def restart_at(self, correction: Array) -> None:
        """Replace the estimate. The window keeps its numbers, which then count from another origin."""
        self.origin = self.states - correction

    def relinearize_turn(self) -> None:
        """Move the estimated turn into the nominal mount. The estimate stays the same."""
        self.nominal_rotation = self.pose(self.correction)[:3, :3]
        self.restart_at(self.correction * per_state(1.0, 0.0, 1.0))

    def widen(self, covariance: Array) -> None:
        """Make the estimate less certain by that much."""
        self._widening, self.covariance = self._widening + covariance, self.covariance + covariance

    def reopen(self, covariance: Array) -> None:
        """Widen an estimate that no longer fits. If it had been confirmed, the sensor has moved."""
        self.widen(covariance)
        self.times_moved, self.is_confirmed = self.times_moved + self.is_confirmed, False

    def take_widening(self) -> Array:
        """Hand the window the covariance that it has yet to add."""
        widening, self._widening = self._widening, NO_WIDENING
        return widening

    def estimate(self, correction: Array | None) -> MountEstimate:
        """With the correction that is in use. For a sensor that fits nowhere it is None, and the given mount stands."""
        if correction is None:
            pose, offset, covariance = self.given, self.given_offset, np.diag(self._deviations**2)
        else:
            pose, offset = self.pose(correction), self.given_offset + self.nominal_time + correction[TIME]
            covariance = self.covariance + np.diag(self._lasting_errors**2)
        return MountEstimate(self.given, pose, offset, covariance, self._deviations, self.times_moved)
