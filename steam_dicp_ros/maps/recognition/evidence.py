"""How much likelier one pose is than another, allowing that what is parked has changed.

What both poses explain, or neither, says nothing. Each *thing* that the map has under one pose and lacks under the
other is a vote. If all such things have come and gone since the map was made, the votes are tosses of a coin; the fewer
have, the more of them go to the right pose. That share is unknown, so the likelihood is averaged over it. This is a
Bayesian sign test. Tall things vote apart from low ones, since they seldom move. So do things at places that
have changed between the map's own drives, since they often do.
"""

import numpy as np

from steam_dicp_ros.core.numerics.rotations import transformed
from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.numerics.voxel_table import VoxelTable
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.recognition.columns import (
    CHANGING_CONFLICT,
    LOW_CONFLICT,
    SUPPORTED_FOR_NOW,
    TALL_CONFLICT,
    THING_RADIUS,
    Columns,
    crowds_of,
)

_RIGHT_SHARES = np.array([0.5, 0.65, 0.8, 0.95])  # of the votes, that may go to the right pose
_KINDS = LOW_CONFLICT, TALL_CONFLICT, CHANGING_CONFLICT  # of votes
_LOG_PRIORS = np.log([[0.2, 0.25, 0.3, 0.25], [0.05, 0.1, 0.25, 0.6], [0.5, 0.25, 0.15, 0.1]])  # of those shares
_FULL_VOTE = np.array([2.0, 1.0, 2.0])  # entries. Fewer may be strays
_CHANCE_OF_CONFLICT = 0.7  # for a thing, at a place that is not the right one
_BARE_OFFSET = 1e4  # m: it gives bare ground entries of its own


class Sightings:
    """The columns of all views so far, each spot once. A pose's *verdicts* have an entry for each."""

    def __init__(self, scale: float) -> None:
        self._scale, self._table, self._feet = scale, VoxelTable(scale, 1), np.empty((0, 3))
        self._conflicts = np.zeros(0, np.int8)  # the kind that each upright entry would be, and 0 for the bare

    def __len__(self) -> int:
        return len(self._feet)

    def add(self, view: Columns, pose: Array) -> Array:
        """The entry of each column of a view, whose pose is in a frame that all views share."""
        at_the_base = np.column_stack([view.cell * view.feet, np.full(len(view.feet), view.to_level[2, 3])])
        feet = transformed(pose @ inverse(view.to_level), at_the_base)
        feet[len(view.is_tall) :, 2] += _BARE_OFFSET
        entries = self._table.claim(np.ascontiguousarray(feet.T))[0]
        self._feet = np.vstack([self._feet, np.empty((self._table.count - len(self), 3))])
        self._feet[entries] = feet
        self._conflicts = np.pad(self._conflicts, (0, len(self) - len(self._conflicts)))
        np.minimum.at(
            self._conflicts, entries[: len(view.is_tall)], np.where(view.is_tall, TALL_CONFLICT, LOW_CONFLICT)
        )
        return entries

    def updated(self, verdicts: Array, entries: Array, news: Array) -> Array:
        """With those of the newest view's columns. A thing's column outweighs the bare ones beside it."""
        verdicts = np.pad(verdicts, (0, len(self) - len(verdicts)))
        is_of_a_thing = np.where(self._conflicts[entries] == 0, news < 0, news > 0)
        for chosen in (news != 0, is_of_a_thing):
            verdicts[entries[chosen]] = news[chosen]
        return verdicts

    def log_odds(self, first: Array, second: Array) -> float:
        """For the first of two poses against the second."""
        first, second = first[: len(second)], second[: len(first)]
        return _log_odds(*self._votes(_conflicts_against(first, second), _conflicts_against(second, first)))

    def log_odds_against_chance(self, verdicts: Array, entries: Array) -> float:
        """For a pose against some place that is not in the map, by the things of one view."""
        kinds = np.zeros(len(verdicts), np.int8)
        kinds[entries] = self._conflicts[entries]
        kinds[(kinds != 0) & np.isin(verdicts, (SUPPORTED_FOR_NOW, CHANGING_CONFLICT))] = CHANGING_CONFLICT
        supported, missing = self._votes(kinds * (verdicts > 0), kinds * (verdicts < 0))
        return _log_odds(_CHANCE_OF_CONFLICT * supported, missing)

    def _votes(self, wins: Array, losses: Array) -> Array:
        """For each of two sides, the votes of each kind. Neighbours share one, whatever their side."""
        votes = np.zeros((2, len(_KINDS)))
        for kind, conflict in enumerate(_KINDS):
            won, lost = np.flatnonzero(wins == conflict), np.flatnonzero(losses == conflict)
            crowds = crowds_of(self._feet[np.append(won, lost)], THING_RADIUS * self._scale)
            shares = 1.0 / np.maximum(crowds, _FULL_VOTE[kind])
            votes[:, kind] = shares[: len(won)].sum(), shares[len(won) :].sum()
        return votes


def _conflicts_against(own: Array, others: Array) -> Array:
    """The other pose's where this one is supported. A change under either makes the vote one of that kind."""
    return np.where(own == SUPPORTED_FOR_NOW, CHANGING_CONFLICT, others) * ((own > 0) & (others < 0))


def _log_odds(wins: Array, losses: Array) -> float:
    right, wrong = np.log(_RIGHT_SHARES), np.log1p(-_RIGHT_SHARES)
    for_first = _LOG_PRIORS + np.outer(wins, right) + np.outer(losses, wrong)
    for_second = _LOG_PRIORS + np.outer(wins, wrong) + np.outer(losses, right)
    return float(np.sum(np.logaddexp.reduce(for_first, axis=1) - np.logaddexp.reduce(for_second, axis=1)))
