"""Submaps with their poses, and where a view fits among them. It serves loops and localisation alike."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import between, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.landmarks import Landmarks
from steam_dicp_ros.maps.place_index import Candidate, PlaceIndex
from steam_dicp_ros.maps.submaps import Submap, middle_of
from steam_dicp_ros.maps.surfaces import Match, Surfaces

_NEAR_SUBMAPS, _MOST_HELD = 4, 8  # that a view is matched to; that stay in memory, since adding one is cheap
_REACH, _TWIN = 100.0, 15.0  # m from a view's middle to theirs; m between two that show much the same
_ENOUGH_SHARED, _SHARE_OF_FEW = 12, 0.4  # landmarks: chance brings up to about ten of sixty together
_AMPLE_SHARED = 28
_AGREEMENT_BY_SHARED = (6, _ENOUGH_SHARED, _AMPLE_SHARED), (0.9, 0.6, 0.4)  # what the planes must reach
_EXPECTED_WORTH = 10  # landmarks
_RIVAL_SHARE = 0.7  # of the best candidate's landmarks
MOST_RIVALS = 4  # that are worth aligning
_SAME_PLACE, _SAME_HEADING = 2.0, 0.1  # m, rad


class View(NamedTuple):
    """What was seen lately, in a frame of its own."""

    cloud: Array  # of a few thousand points
    scale: float


class Atlas:
    def __init__(self, submaps: Sequence[Submap], poses: Sequence[Array] = (), places: Sequence[Landmarks] = ()):
        """`submaps` may load each one on demand. `poses` are T_map_submap."""
        self.submaps, self.poses, self.places = submaps, list(poses), list(places)
        self._middles = np.array([_middle(*one) for one in zip(poses, places, strict=True)]).reshape(-1, 3)
        self._index, self._near = PlaceIndex(), Surfaces(np.eye(4), 1.0)

    def add(self, pose: Array, place: Landmarks) -> None:
        """For the next of `submaps`."""
        self.poses.append(pose)
        self.places.append(place)
        self._middles = np.vstack([self._middles, _middle(pose, place)])

    def nearest(self, view: View, pose: Array, among: range | None = None) -> list[int]:
        """The submaps that cover a view at T_map_view best, the nearest first."""
        among, chosen = range(len(self.poses)) if among is None else among, list[int]()
        middle = pose[:3, :3] @ middle_of(view.cloud[:3], np.zeros(3), view.scale) + pose[:3, 3]
        distances = np.linalg.norm(self._middles[among.start : among.stop] - middle, axis=1)
        near = np.flatnonzero(distances < _REACH)
        for one in among.start + near[np.argsort(distances[near])]:
            if len(chosen) < _NEAR_SUBMAPS and not any(self._are_twins(one, other, view.scale) for other in chosen):
                chosen.append(int(one))
        return chosen

    def surfaces_near(self, view: View, pose: Array, among: range | None = None) -> Surfaces:
        """Those of the `nearest` submaps, and perhaps of others around them."""
        chosen, held = self.nearest(view, pose, among), set(self._near.paths)
        may_stay = held & set(chosen) and (among is None or held <= set(among))
        if not may_stay or len(held | set(chosen)) > _MOST_HELD:
            self._near = Surfaces(pose, view.scale)
        for one in chosen:
            if one not in self._near.paths:
                self._near.add(one, self.submaps[one], self.poses[one])
        return self._near

    def candidates(
        self,
        view: View,
        place: Landmarks,
        count: int | None = None,
        is_expected: Callable[[Candidate], bool] = lambda _: False,
    ) -> list[Candidate]:
        """Distinct places with the view's landmarks, among the first `count` submaps. Their poses are T_map_view.

        Chance seldom hits a pose that was expected, so such a one counts as if it shared more.
        """
        if new := self.places[len(self._index) : count]:
            self._index.extend(new)
        found = [
            one._replace(pose=self.poses[one.submap] @ one.pose) for one in self._index.candidates(place, view.scale)
        ]
        found = [one._replace(shared=one.shared + _EXPECTED_WORTH * is_expected(one)) for one in found]
        most, distinct = max((one.shared for one in found), default=0), list[Candidate]()
        if most < min(_ENOUGH_SHARED, _SHARE_OF_FEW * len(place.feet)):
            return []
        for one in sorted(found, key=lambda one: -one.shared):
            if one.shared >= _RIVAL_SHARE * most and not any(are_alike(one.pose, other.pose) for other in distinct):
                distinct.append(one)
        is_chance = len(distinct) > MOST_RIVALS and most < _AMPLE_SHARED  # a large map has more of it
        return [] if is_chance else distinct

    def verified(self, view: View, candidate: Candidate, among: range | None = None) -> Match | None:
        """Its match, if that leaves no doubt. The more landmarks agree, the less the planes have to prove."""
        match = self.surfaces_near(view, candidate.pose, among).align(view.cloud, candidate.pose, is_rough=True)
        needed = np.interp(candidate.shared, *_AGREEMENT_BY_SHARED)
        return match if match.fixes_all and match.agreement > needed else None

    def _are_twins(self, first: int, second: int, scale: float) -> bool:
        """As from two passes along a street in one direction."""
        gaps = self._middles[first] - self._middles[second], (self.poses[first] - self.poses[second])[:3, 3]
        return max(gap @ gap for gap in gaps) < (_TWIN * scale) ** 2


def are_alike(first: Array, second: Array) -> bool:
    step = between(first, second)
    return bool(np.linalg.norm(step[:3]) < _SAME_PLACE and np.linalg.norm(step[3:]) < _SAME_HEADING)


def _middle(pose: Array, place: Landmarks) -> Array:
    return (pose @ inverse(place.to_level))[:3, 3]
