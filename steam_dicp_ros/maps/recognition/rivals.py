"""Rival poses of a view in the map, with their weights, until one is far likelier than all the others.

Rivals come from landmarks, from a search around what is expected, and from the best rival itself: in a place that
repeats, that one has look-alikes a bay, an aisle or a floor away. Each keeps what the map has said of it so far, so
evidence adds up along the drive, and one that fell behind can come back.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import adjoint, between, exp, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.atlas import Atlas, View, are_alike
from steam_dicp_ros.maps.recognition.columns import Columns, Surroundings
from steam_dicp_ros.maps.recognition.evidence import Sightings
from steam_dicp_ros.maps.recognition.prior import FAR, Expectation
from steam_dicp_ros.maps.surfaces import Match

DECISIVE = 5.0  # the log of the odds for one rival against all the others: 150 to 1
_NEAR_REACH, _WIDE_REACH = 32, 80  # cells, of a search
_SEARCH_TURN, _MOST_TURNS = 0.025, 50  # rad between two headings of a search; their number, for one of near reach
_REFINING_TURNS, _REFINING_REACH = np.linspace(-0.024, 0.024, 7), 2  # rad, cells
_SYMMETRIES = np.pi * np.arange(0.0, 2.0, 0.5)  # rad: an aisle looks the same from its other end, a hall in each corner
_PEAKS, _WEAKEST = 6, 0.4  # that a search gives; a share of the best score, below which a pose is no rival
_MOST_UPDATED, _MOST_KEPT, _MOST_SIGHTINGS = 8, 32, 300_000  # rivals at each look, and in all; entries


@dataclass(eq=False)
class Rival:
    to_map: Array  # from the frame that all views share
    among: range | None = None  # the submaps that it is compared with, if not all
    score: float = 0.0  # how well the newest view fitted, up to 1
    log_prior: float = 0.0
    log_weight: float = 0.0  # against the leader
    verdicts: Array = field(default_factory=lambda: np.zeros(0, np.int8))


class Outcome(NamedTuple):
    leader: Rival
    match: Match  # of the leader
    fits: bool  # whether chance cannot explain that
    margin: float  # the log of its odds against all the others

    @property
    def is_decided(self) -> bool:
        return self.fits and self.margin >= DECISIVE


class Look(NamedTuple):
    """One view, in all the forms that it is compared in."""

    view: View
    columns: Columns
    origin: Array  # its pose in the frame that all views share


class Rivals:
    def __init__(self, atlas: Atlas, scale: float) -> None:
        self.all: list[Rival] = []  # the likeliest first
        self._atlas, self._sightings = atlas, Sightings(scale)
        # Of the newest look: its entries among the sightings, and the rivals that have their verdicts on those.
        self._look: Look
        self._log_prior: Callable[[Array, range | None], float]
        self._entries: Array
        self._updated: list[Rival] = []

    @property
    def is_full(self) -> bool:
        return len(self._sightings) > _MOST_SIGHTINGS

    def weigh(
        self,
        look: Look,
        proposals: Sequence[tuple[Array, range | None]],
        expectations: Sequence[Expectation],
        log_prior: Callable[[Array, range | None], float],
    ) -> Outcome | None:
        """Add a view's evidence. A proposal is T_map_view, with the submaps for it. None if nothing fits at all."""
        self._look, self._log_prior = look, log_prior
        self._entries, self._updated = self._sightings.add(look.columns, look.origin), []
        carried = [(self._pose_of(one), one.among) for one in self.all[:_MOST_UPDATED]]
        expected = [self._search(one) for one in expectations]
        self._try([*proposals, *carried])
        leader = match = None
        for _ in range(2):
            if (best := self._leader(expected)) is leader or best is None:
                break
            leader, match = best, self._align(best)
            if match.is_plausible:
                self._add_look_alikes(leader)
        if leader is None or match is None:
            return None
        margin = self._margin(leader, self._contenders(leader, expected), match)
        self.all = sorted(self.all, key=lambda one: -one.log_weight)[:_MOST_KEPT]
        return Outcome(leader, match, self._fits(leader, match), margin)

    def refutes_the_expected(self) -> bool:
        """Whether the map contradicts every rival that was expected, so that none need be better."""
        near = [one for one in self._updated if one.log_prior > -FAR]
        return bool(near) and all(
            self._sightings.log_odds_against_chance(one.verdicts, self._entries) < -FAR for one in near
        )

    def _pose_of(self, rival: Rival) -> Array:
        return rival.to_map @ self._look.origin

    def _surroundings(self, pose: Array, among: range | None, reach: int) -> Surroundings:
        atlas = self._atlas
        submaps = [(atlas.submaps[one], atlas.poses[one]) for one in atlas.nearest(self._look.view, pose, among)]
        return Surroundings(self._look.columns, pose, submaps, reach)

    def _try(self, proposals: Iterable[tuple[Array, range | None]]) -> None:
        for pose, among in proposals:
            if not any(are_alike(pose, self._pose_of(one), 0.25 * self._look.view.scale) for one in self._updated):
                self._enter(self._surroundings(pose, among, _REFINING_REACH), pose, among, np.zeros(3))

    def _enter(self, around: Surroundings, pose: Array, among: range | None, step: Array) -> Rival:
        """The rival that a step from `pose` leads to, with the newest view's verdicts."""
        step, score = around.refined(step, _REFINING_TURNS, _REFINING_REACH)
        pose, scale = self._look.columns.moved(pose, *step), self._look.view.scale
        rival = next((one for one in self.all if are_alike(pose, self._pose_of(one), scale)), None)
        if rival is None:
            self.all.append(rival := Rival(np.eye(4)))
        if rival not in self._updated or score > rival.score:
            rival.to_map, rival.among, rival.score = pose @ inverse(self._look.origin), among, score
            rival.verdicts = self._sightings.updated(rival.verdicts, self._entries, around.verdicts(*step))
            rival.log_prior = self._log_prior(pose, among)
            self._updated += [rival] * (rival not in self._updated)
        return rival

    def _floor_heights(self, pose: Array, among: range | None) -> tuple[Array, Array]:
        """Up, and how far above a pose the mapping drive came by on each floor."""
        position, up = pose[:3, 3], self._atlas.up_at(pose[:3, 3])
        floors = self._atlas.floors_at(position, up, among)
        return up, np.array([(floor.position - position) @ up for floor in floors])

    def _search(self, expected: Expectation) -> Rival:
        """Enter the poses that fit around an expected one. Gives the likeliest of them."""
        columns, carried = self._look.columns, adjoint(self._look.columns.to_level)
        deviations = np.sqrt((carried @ expected.covariance @ carried.T).diagonal())
        reach = int(np.clip(2.5 * deviations[:2].max() / columns.cell, _NEAR_REACH, _WIDE_REACH))
        turns = int(min(2.5 * deviations[5] / _SEARCH_TURN, 0.5 * _MOST_TURNS * (_NEAR_REACH / reach) ** 2))
        around = self._surroundings(expected.pose, expected.among, reach + _REFINING_REACH)
        steps, scores = around.peaks(_SEARCH_TURN * np.arange(-turns, turns + 1), reach)
        strong = np.flatnonzero(scores > _WEAKEST * scores.max(initial=0.0))[: 20 * _PEAKS]
        steps, scores = steps[strong], scores[strong]
        priors = np.array([expected.log_prior(columns.moved(expected.pose, *step)) for step in steps])
        likeliest = np.argsort(-FAR * scores - priors)[: _PEAKS // 2]
        chosen = [steps[one] for one in dict.fromkeys([*likeliest, *range(min(len(steps), _PEAKS // 2))])]
        chosen += [] if (priors > -FAR).any() else [np.zeros(3)]
        entered = [self._enter(around, expected.pose, expected.among, step) for step in chosen]
        return max(entered, key=lambda one: one.log_prior + FAR * one.score * (one.log_prior > -FAR))

    def _add_look_alikes(self, leader: Rival) -> None:
        pose = self._pose_of(leader)
        around = self._surroundings(pose, leader.among, _WIDE_REACH + _REFINING_REACH)
        steps, scores = around.peaks(_SYMMETRIES, _WIDE_REACH)
        for step in steps[scores > _WEAKEST * leader.score][: _PEAKS + 1]:
            self._enter(around, pose, leader.among, step)
        up, heights = self._floor_heights(pose, leader.among)
        if len(heights) > 1:
            steps = heights - heights[np.argmin(np.abs(heights))]
            self._try((_lifted(pose, step * up), leader.among) for step in steps)

    def _align(self, rival: Rival) -> Match:
        view, pose = self._look.view, self._pose_of(rival)
        match = self._atlas.surfaces_near(view, pose, rival.among).align(view.cloud, pose, is_rough=True)
        if match.is_plausible:
            rival.to_map = match.pose @ inverse(self._look.origin)
            rival.log_prior = self._log_prior(match.pose, rival.among)
        return match

    def _contenders(self, leader: Rival | None, expected: Sequence[Rival]) -> list[Rival]:
        """An expected pose may lie where nothing is mapped. It fits nothing there, but stands against any far pose."""
        best = max((one.score for one in self._updated), default=0.0)
        is_far = leader is not None and leader.log_prior <= -FAR
        best_near = max((one.score for one in self._updated if one.log_prior > -FAR), default=best)
        return [
            one
            for one in self.all
            if one.score >= _WEAKEST * (best_near if one.log_prior > -FAR else best) or (is_far and one in expected)
        ]

    def _leader(self, expected: Sequence[Rival]) -> Rival | None:
        contenders = [one for one in self._contenders(None, expected) if one in self._updated]
        if not contenders:
            return None
        first = max(contenders, key=lambda one: FAR * one.score + one.log_prior)
        return min(contenders, key=lambda one: (self._log_odds(first, one), one is not first))

    def _log_odds(self, first: Rival, second: Rival) -> float:
        return self._sightings.log_odds(first.verdicts, second.verdicts) + first.log_prior - second.log_prior

    def _margin(self, leader: Rival, contenders: Sequence[Rival], match: Match) -> float:
        """Sets the weights too."""
        for rival in self.all:
            step = between(match.pose, self._pose_of(rival))
            is_against = rival in contenders and self._is_apart(match, step)
            rival.log_weight = -self._log_odds(leader, rival) if is_against and rival is not leader else -np.inf
        margin, leader.log_weight = -np.logaddexp.reduce([rival.log_weight for rival in self.all]), 0.0
        return float(margin)

    def _is_apart(self, match: Match, step: Array) -> bool:
        """Whether a step from the leader is more than a slide along what no plane faces."""
        faced = step - match.free @ step
        return not are_alike(np.eye(4), exp(faced), self._look.view.scale)

    def _fits(self, leader: Rival, match: Match) -> bool:
        """Planes and things must both speak for it. An unexpected pose needs more, and all its motions fixed."""
        log_odds = (
            self._sightings.log_odds_against_chance(leader.verdicts, self._entries) + DECISIVE * match.is_convincing
        )
        if leader.log_prior > -FAR:
            return match.is_plausible and log_odds > DECISIVE
        return match.is_plausible and match.fixes_all and log_odds > 2.0 * DECISIVE


def _lifted(pose: Array, offset: Array) -> Array:
    lifted = pose.copy()
    lifted[:3, 3] += offset
    return lifted
