"""Bringing the submaps of a saved map up to date with what a later drive has seen.

What that drive saw through is taken out, and what it has where they saw through is put in. Both are noted as changes.
What it did not look at stays. So does what it saw again, so that the map's shape does not wander from drive to drive.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy.spatial import cKDTree

from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.atlas import Atlas
from steam_dicp_ros.maps.recognition.landmarks import Landmarks, find_landmarks
from steam_dicp_ros.maps.space.sight import LOWEST_THING, RANGE, Witnesses, as_whole_things
from steam_dicp_ros.maps.space.traffic import is_traffic
from steam_dicp_ros.maps.submaps import CHANGE_CELL, POINT_SPACING, Submap
from steam_dicp_ros.maps.tiles.importing import landmarks_of_tile

_GAP = 1.5  # point spacings from any other, at which a point adds something
_QUIET_DRIVES = 4  # that find a changed place as it was, until it counts as fixed again


class Revision(Sequence[Submap]):
    """The old submaps as they are now, and after them those that are added."""

    def __init__(self, old: Atlas, new: Atlas, is_sure: Array, is_mapped: Array) -> None:
        """Both are in one frame. Only the new submaps whose place `is_sure` have a say.

        One whose street `is_mapped` will not be added, so the old ones get all that is new in it.
        """
        self.revised: dict[int, Submap] = {}
        self.come = self.gone = 0  # points
        self._old, self._new, self._added = old, new, list[Submap]()
        self._then, self._now = Witnesses(old), Witnesses(new, np.flatnonzero(is_sure))
        self._marked: dict[int, Submap] = {}  # new submaps, with their changes
        for one in range(len(old.poses)):
            if self._now.near(old.middles[one], 1.0):
                self._take_out(one)
        for one in np.flatnonzero(is_sure).tolist():
            self._put_in(one, is_mapped[one])

    def __len__(self) -> int:
        return len(self._old.poses) + len(self._added)

    def __getitem__(self, index: Any) -> Any:
        if index >= len(self._old.poses):
            return self._added[index - len(self._old.poses)]
        return self.revised.get(index) or self._old.submaps[index]

    def atlas_with(self, added: Sequence[int]) -> Atlas:
        """With those of the new submaps."""
        old, new = self._old, self._new
        self._added = [self._marked.get(one) or new.submaps[one] for one in added]
        places = [self._landmarks(one) if one in self.revised else place for one, place in enumerate(old.places)]
        poses = np.concatenate([old.poses, new.poses[added]])
        return Atlas(self, poses, [*places, *(new.places[one] for one in added)], old.tiles)

    def _take_out(self, old: int) -> None:
        submap, pose, seen = self[old], self._then.level_pose(old), self._then.sight(old).seen
        things = np.flatnonzero(seen.heights > LOWEST_THING * submap.scale)
        present, absent = self._now.counts(seen.cloud[:3, things], pose, submap.scale)
        is_gone = as_whole_things(seen.cloud[:3, things], absent > present, present > 0, submap.scale)
        changes = submap.changes.copy()
        spots = submap.changed_spots(self._old.places[old].to_level)
        changes[3] += self._now.counts(spots, pose, submap.scale).any(axis=0)
        if is_gone.any() or changes.size:
            gone, kept = things[is_gone], np.setdiff1d(np.arange(len(seen.heights)), things[is_gone])
            rest = replace(submap, steps=submap.steps[:, kept], rays=submap.rays[:, kept])
            rest = replace(rest, changes=changes[:, changes[3] < _QUIET_DRIVES])
            self.revised[old] = _with_changes(rest, submap.resolution * submap.steps[:, gone])
            self.gone += len(gone)

    def _put_in(self, new: int, is_mapped: bool) -> None:
        seen, pose, scale = self._now.sight(new).seen, self._now.level_pose(new), self._new.submaps[new].scale
        is_near = seen.ranges < RANGE * scale
        is_thing = is_near & (seen.heights > LOWEST_THING * scale)
        things = seen.cloud[:, is_thing]
        things = things[:, ~is_traffic(self._now, things[:3], seen.heights[is_thing], pose, scale)]
        has_come = np.zeros(things.shape[1], bool)
        was_there = self._then.counts(things[:3], pose, scale)[0] > 0
        for old in self._then.near(pose[:3, 3], scale):
            to_old = inverse(self._then.level_pose(old)) @ pose
            had, lacked = self._then.sight(old).verdicts(_moved(things, to_old)[:3])
            is_new = as_whole_things(things[:3], lacked & ~was_there, had | was_there, scale)
            has_come |= is_new
            if is_new.any():
                self._add(old, _moved(things[:, is_new], inverse(self._old.poses[old]) @ pose), is_change=True)
        if is_mapped:
            self._fill_gaps(new, np.hstack([seen.cloud[:, is_near & ~is_thing], things]), pose)
        else:
            spots = _moved(things[:, has_come], inverse(self._new.places[new].to_level))[:3]
            self._marked[new] = _with_changes(self._new.submaps[new], spots)

    def _fill_gaps(self, new: int, cloud: Array, pose: Array) -> None:
        """With what the old submaps around never saw, such as the other side of things."""
        old, scale = self._old, self._new.submaps[new].scale
        near = old.nearest(self._new.view_of(new), self._new.poses[new], reach=np.inf)
        known = np.hstack([self[one].cloud(inverse(pose) @ old.poses[one])[:3] for one in near])
        cloud = cloud[:, _is_apart(cloud, known, scale)]
        hosts = [one for one in near if one < old.tiles] if near[0] < old.tiles else near[:1]
        owners = cKDTree(old.middles[hosts, :2]).query(_moved(cloud, pose)[:2].T)[1]
        for index in np.unique(owners).tolist():
            own = _moved(cloud[:, owners == index], inverse(old.poses[hosts[index]]) @ pose)
            self._add(hosts[index], own, is_change=False)

    def _add(self, old: int, cloud: Array, is_change: bool) -> None:
        """Those points of a cloud in its frame that it does not have yet."""
        submap = self[old]
        known = submap.cloud(np.eye(4))
        cloud = cloud[:, _is_apart(cloud, known, submap.scale)]
        grown = replace(Submap.of(np.hstack([known, cloud]), submap.scale, submap.path), changes=submap.changes)
        self.revised[old] = _with_changes(grown, cloud[:3]) if is_change else grown
        self.come += cloud.shape[1]

    def _landmarks(self, old: int) -> Landmarks:
        if old < self._old.tiles:
            return landmarks_of_tile(self, self._old.poses[: self._old.tiles], old)
        submap = self[old]
        return find_landmarks(
            submap.cloud(np.eye(4))[:3], submap.path, submap.scale, self._old.places[old].to_level[2, :3]
        )


def _moved(cloud: Array, pose: Array) -> Array:
    return np.vstack([pose[:3, :3] @ cloud[:3] + pose[:3, 3:], pose[:3, :3] @ cloud[3:]])


def _is_apart(cloud: Array, others: Array, scale: float) -> Array:
    tree = cKDTree(others[:3].T, balanced_tree=False, compact_nodes=False)
    return np.isinf(tree.query(cloud[:3].T, distance_upper_bound=_GAP * POINT_SPACING * scale)[0])


def _with_changes(submap: Submap, points: Array) -> Submap:
    """At these points (3, N) in its frame."""
    fresh = np.vstack([np.floor(points / (CHANGE_CELL * submap.scale)), np.zeros(points.shape[1])]).astype(np.int16)
    changes = np.hstack([fresh, submap.changes])
    return replace(submap, changes=changes[:, np.unique(changes[:3], axis=1, return_index=True)[1]])
