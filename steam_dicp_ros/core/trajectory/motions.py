"""Subspaces of the sensor's twists, such as the motions that a scene leaves unconstrained."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.knots import LEVER

_AXES = ("x", "y", "z", "roll", "pitch", "yaw")
_AXIS_LEVERS = np.repeat([1.0, LEVER], 3)


class Motions(NamedTuple):
    """A subspace of the sensor's twists."""

    twists: Array  # (k, 6), each of which moves the scan's points by about a metre
    duals: Array  # (k, 6), with duals twists' = I

    @property
    def size(self) -> int:
        return len(self.twists)

    def projector(self) -> Array:
        """The 6 x 6 matrix that gives a twist's part in this subspace."""
        return self.twists.T @ self.duals

    def remover(self) -> Array:
        """The 6 x 6 matrix that takes that part out of a twist."""
        return np.eye(6) - self.projector()

    def where(self, chosen: Array | list[int]) -> "Motions":
        """Those with these indices."""
        return Motions(self.twists.take(chosen, 0), self.duals.take(chosen, 0)) if len(chosen) else NO_MOTIONS


ALL_MOTIONS = Motions(np.diag(1.0 / _AXIS_LEVERS), np.diag(_AXIS_LEVERS))
ALL_TURNS, NO_MOTIONS = ALL_MOTIONS.where([3, 4, 5]), Motions(np.empty((0, 6)), np.empty((0, 6)))


def axis_names(twists: Array) -> str:
    """The axes along or about which k independent twists (k, 6) mostly move: k of them."""
    basis = np.linalg.qr((twists * _AXIS_LEVERS).T)[0] if len(twists) else twists.T
    return ", ".join(_AXES[axis] for axis in sorted(np.argsort(-(basis**2).sum(axis=1))[: len(twists)]))
