"""Submaps with their poses, and which of them show a place. It serves loops and localisation alike."""

from collections.abc import Collection, Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.rotations import transformed
from steam_dicp_ros.core.numerics.se3 import between, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.recognition.landmarks import Landmarks
from steam_dicp_ros.maps.recognition.place_index import Candidate, PlaceIndex
from steam_dicp_ros.maps.submaps import Submap, middle_of
from steam_dicp_ros.maps.surfaces import Surfaces

PATH_ABOVE_FLOOR = 1.0  # m, in a tile: whatever the height of a base, its own floor is then the nearest
_VIEW_POINTS = 4000
_NEAR_SUBMAPS, _MOST_HELD = 4, 8  # that a view is matched to; that stay in memory, since adding one is cheap
_REACH, _TWIN = 100.0, 15.0  # m from a view's middle to theirs; m between two that show much the same
_HEIGHT_WEIGHT = 8.0  # the floor above is near, but shows nothing of this one
_ENOUGH_SHARED, _SHARE_OF_FEW = 12, 0.4  # landmarks: chance brings up to about ten of sixty together
_RIVAL_SHARE, _MOST_CANDIDATES = 0.5, 8  # of the best candidate's landmarks
_SAME_PLACE, _SAME_HEADING = 2.0, 0.2  # m, rad
_LOWEST_STOREY, _STEEPEST_ROAD = 2.0, 0.15  # m, and a slope
_FLOOR_RADIUS = 10.0  # m from a position, in which the mapping drive's path shows the floors
_PATH_REACH = 36.0  # m from a submap's origin: its length, or to a tile's corner


class View(NamedTuple):
    """What was seen lately, in a frame of its own."""

    cloud: Array  # of a few thousand points
    scale: float


class Spot(NamedTuple):
    """A position on the mapping drive's path."""

    submap: int
    position: Array


class Atlas:
    def __init__(
        self,
        submaps: Sequence[Submap],
        poses: Sequence[Array] | Array = (),
        places: Sequence[Landmarks] = (),
        tiles: int = 0,
    ):
        """`submaps` may load each one on demand. `poses` are T_map_submap.

        The first `tiles` of them are squares of an imported cloud. Each has all floors, and no rays.
        """
        self.tiles = tiles
        self.submaps, self.places, self._index = submaps, list(places), PlaceIndex()
        self.repeats: set[int] = set()  # submaps that show nothing new, and so are not looked up
        self._levels = np.array([inverse(place.to_level) for place in places]).reshape(-1, 4, 4)
        self.move(np.array(poses).reshape(-1, 4, 4))

    def add(self, place: Landmarks, poses: Array) -> None:
        """For the next of `submaps`. The poses are those of all."""
        self.places.append(place)
        self._levels = np.append(self._levels, [inverse(place.to_level)], axis=0)
        self.move(poses)

    def move(self, poses: Array) -> None:
        """Give all submaps other poses (N, 4, 4)."""
        self.poses, levels, self._near = poses, poses @ self._levels, Surfaces(np.eye(4), 1.0)
        self.middles, self.ups = levels[:, :3, 3], levels[:, :3, 2]

    def note_loop(self, earlier: int, later: int) -> None:
        """The later submap repeats the map if it lies on the earlier one, or on a neighbour of that."""
        others = {*range(max(earlier - 1, 0), min(earlier + 2, later))} - self.repeats
        if any(self._are_twins(later, other, 1.0) for other in others):
            self.repeats.add(later)

    def view_of(self, submap: int) -> View:
        return View(self.submaps[submap].cloud(np.eye(4), _VIEW_POINTS), self.submaps[submap].scale)

    def nearest(
        self, view: View, pose: Array, among: Sequence[int] | Array | None = None, reach: float = _REACH
    ) -> list[int]:
        """The submaps that cover a view at T_map_view best, the nearest first."""
        among, chosen = np.arange(len(self.poses)) if among is None else np.asarray(among, int), list[int]()
        middle = pose[:3, :3] @ middle_of(view.cloud[:3], np.zeros(3), view.scale) + pose[:3, 3]
        across = self._split(self.middles[among] - middle, among)[0]
        heights = self._split(self.middles[among] - pose[:3, 3], among)[1] * (among >= self.tiles)
        distances = np.hypot(across, _HEIGHT_WEIGHT * heights)
        near = np.flatnonzero(across < reach)
        for one in among[near[np.argsort(distances[near])]]:
            if not any(self._are_twins(one, other, view.scale) for other in chosen):
                chosen.append(int(one))
            if len(chosen) == _NEAR_SUBMAPS:
                break
        return chosen

    def around(self, position: Array, reach: float, among: Array | None = None) -> list[int]:
        """The submaps whose middles are within reach, the nearest first."""
        among = np.arange(len(self.poses)) if among is None else among
        distances = np.linalg.norm(self.middles[among] - position, axis=1)
        return among[distances < reach][np.argsort(distances[distances < reach], kind="stable")].tolist()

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

    def candidates(self, place: Landmarks, scale: float, among: Collection[int] | None = None) -> list[Candidate]:
        """Distinct places with a view's landmarks, the best first. Their poses are T_map_view."""
        self._index.extend(self.places[len(self._index) :])
        is_wanted = np.full(len(self.places), among is None)
        is_wanted[list(among or ())] = True
        is_wanted[list(self.repeats)] = False
        found = sorted(self._index.candidates(place, scale, is_wanted), key=lambda one: -one.shared)
        if not found or found[0].shared < min(_ENOUGH_SHARED, _SHARE_OF_FEW * len(place.feet)):
            return []
        distinct: list[Candidate] = []
        for one in (one._replace(pose=self.poses[one.submap] @ one.pose) for one in found):
            is_new = not any(are_alike(one.pose, other.pose, scale) for other in distinct)
            distinct += [one] if is_new and one.shared >= _RIVAL_SHARE * found[0].shared else []
        return distinct[:_MOST_CANDIDATES]

    def floors_at(self, position: Array, up: Array, among: range | None = None, doubt: float = 0.0) -> list[Spot]:
        """Where the mapping drive came near the vertical through a position, give or take `doubt` m: once a floor."""
        radius = _FLOOR_RADIUS + doubt

        def across(offsets: Array) -> Array:
            return np.linalg.norm(offsets - np.outer(offsets @ up, up), axis=1)

        near = np.flatnonzero(across(self.poses[:, :3, 3] - position) < radius + _PATH_REACH).tolist()
        near = [one for one in near if (one in among if among else one not in self.repeats)]
        paths = [transformed(self.poses[one], self.submaps[one].path) for one in near]
        owners, spots = np.repeat(near, list(map(len, paths))), np.vstack([np.empty((0, 3)), *paths])
        distances, floors = across(spots - position), list[Spot]()
        while distances.min(initial=radius) < radius:
            floors.append(Spot(int(owners[best := np.argmin(distances)]), spots[best]))
            gaps = spots - spots[best]
            distances[np.abs(gaps @ up) <= _LOWEST_STOREY + _STEEPEST_ROAD * across(gaps)] = np.inf
        return floors

    def up_at(self, position: Array) -> Array:
        return self.ups[np.argmin(np.linalg.norm(self.middles - position, axis=1))]

    def _split(self, offsets: Array, submaps: Array) -> tuple[Array, Array]:
        """Their lengths along the ground of those submaps, and their heights."""
        heights = np.einsum("ij,ij->i", offsets, self.ups[submaps])
        return np.sqrt(np.maximum(np.einsum("ij,ij->i", offsets, offsets) - heights**2, 0.0)), heights

    def _are_twins(self, first: int, second: int, scale: float) -> bool:
        """As from two passes along a street in one direction."""
        gaps = self.middles[first] - self.middles[second], (self.poses[first] - self.poses[second])[:3, 3]
        height = _HEIGHT_WEIGHT * gaps[0] @ self.ups[first]
        return bool(max(gap @ gap for gap in gaps) + height**2 < (_TWIN * scale) ** 2)


def are_alike(first: Array, second: Array, scale: float) -> bool:
    step = between(first, second)
    return bool(
        np.linalg.norm(step[:3]) < _SAME_PLACE * scale and np.linalg.norm(step[3:]) < _SAME_HEADING * min(scale, 1.0)
    )
