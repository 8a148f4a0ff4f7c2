"""Which motions the sensors observe, and so which ones nothing observes where the planes leave them open."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.knots import LEVER
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.sensors.geometry.degeneracy import Constraints

ALL_AXES, NO_AXES = np.eye(3), np.empty((0, 3))
_LEAST_LEVER = 0.5  # m, across the axis of a turn, between two places whose velocities are to show that turn
_LEAST_SHARE = 0.5  # of a motion must lie along a measured axis, or a slight misalignment would pass for a measurement


class Observed(NamedTuple):
    """What one factor measures of the twist. Axes are unit vectors (k, 3) in the reference frame."""

    velocity_axes: Array = NO_AXES
    turn_axes: Array = NO_AXES
    place: Array = np.zeros(3)  # whose velocity it measures


class Observability:
    """What all the factors of one scan measure together."""

    def __init__(self, observed: Sequence[Observed]) -> None:
        self._places = [one.place for one in observed if len(one.velocity_axes) == 3]
        self._partial = [one for one in observed if len(one.velocity_axes) % 3 or len(one.turn_axes) % 3]
        self.has_velocity = bool(self._places)  # along all three axes
        self.has_speed = any(len(one.velocity_axes) for one in observed)  # along any
        self.has_turn_rate = any(len(one.turn_axes) == 3 for one in observed)

    def unobserved(self, constraints: Constraints) -> Motions:
        """The motions that neither the planes nor these factors observe."""
        motions = constraints.free_turns if self.has_velocity else constraints.unconstrained
        if motions.size and self.has_turn_rate:  # only the shifts among them are left
            least_turning = np.argsort(np.linalg.norm(motions.twists[:, 3:], axis=1))
            motions = motions.where(least_turning[: max(motions.size - constraints.free_turns.size, 0)])
        if motions.size and self._partial:
            motions = self._across_measured_axes(motions)
        return self.unobserved_turns(motions) if self.has_velocity else motions

    def unobserved_turns(self, turns: Motions) -> Motions:
        """Those that no two velocities show. Sensors at two places see every turn but that about the line between."""
        if turns.size == 0 or len(self._places) < 2:
            return turns
        arms = [(place - self._places[0]).tolist() for place in self._places[1:]]
        return turns.where(
            [
                index
                for index, (x, y, z) in enumerate(turns.twists[:, 3:].tolist())
                if max(math.hypot(y * c - z * b, z * a - x * c, x * b - y * a) for a, b, c in arms)
                < _LEAST_LEVER * math.hypot(x, y, z)
            ]
        )

    def _across_measured_axes(self, motions: Motions) -> Motions:
        """The part of the subspace that sensors with fewer than three axes hardly read."""
        shifts, turns = motions.twists[:, :3].T, LEVER * motions.twists[:, 3:].T
        readings = [part for one in self._partial for part in (one.velocity_axes @ shifts, one.turn_axes @ turns)]
        _, sizes, mixtures = np.linalg.svd(np.vstack(readings))
        unread = mixtures[np.count_nonzero(sizes > _LEAST_SHARE) :]
        return Motions(unread @ motions.twists, unread @ motions.duals)
