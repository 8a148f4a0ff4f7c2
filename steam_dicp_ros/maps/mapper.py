"""Making a map: scans to submaps, submaps to loops, loops to poses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import between, exp, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.maps.atlas import Atlas
from steam_dicp_ros.maps.drift import propagated
from steam_dicp_ros.maps.landmarks import find_landmarks
from steam_dicp_ros.maps.loops import LoopFinder
from steam_dicp_ros.maps.plumb import Plumb, false_pitches, plumb_of
from steam_dicp_ros.maps.pose_graph import Edge, optimize, require_gtsam
from steam_dicp_ros.maps.saved_map import write_saved_map
from steam_dicp_ros.maps.submaps import SUBMAP_LENGTH, Submap, Views, averaged, gathered, path_of
from steam_dicp_ros.sensors.geometry.point_map import PointMap
from steam_dicp_ros.settled_scan import SettledScan

_LEAST_STEP = 1e-10 * np.eye(6)  # a covariance, so that no edge is exact


class Loop(NamedTuple):
    earlier: int  # the indices of two scans
    later: int
    is_kept: bool  # False if it contradicts the odometry or the other loops


@dataclass(frozen=True, eq=False)
class ClosedMap:
    """A drive with its loops closed. The map's frame is the odometry's at the first scan."""

    stamps_ns: list[int]  # of each scan that was added
    poses: Array  # (N, 4, 4): T_map_base at those
    loops: list[Loop]
    loose_pieces: int  # that follow a lost track, and that no loop ties to the start
    atlas: Atlas

    def points(self, voxel_size: float = 0.2) -> Array:
        """The whole cloud, (N, 3), with one point for each voxel."""
        cloud, origin = PointMap(voxel_size, 1, 0.0, 4), self.poses[0, :3, 3]
        for submap, pose in zip(self.atlas.submaps, self.atlas.poses, strict=True):
            cloud.insert(submap.cloud(pose)[:3] - origin[:, None])
        return cloud.points() + origin

    def save(self, folder: Path | str) -> None:
        """As the one file that a `Localizer` needs. An earlier one is replaced only once it is complete."""
        write_saved_map(Path(folder).expanduser(), self.atlas)


class Mapper:
    def __init__(self) -> None:
        require_gtsam()
        self._submaps: list[Submap] = []
        self._atlas, self._views = Atlas(self._submaps), Views()
        self._loops = LoopFinder(self._atlas)
        self._stamps_ns: list[int] = []
        self._poses: list[Array] = []  # of each scan, by the odometry
        self._starts: list[int] = []  # each submap's first scan
        self._odometry: list[Edge] = []
        self._ups: dict[int, Array] = {}
        self._plumbs: list[Plumb] = []
        self._unlinked: set[int] = set()  # the submaps that follow a lost track
        self._open: list[SettledScan] = []  # of the submap that is being gathered
        self._began, self._is_linked = 0.0, True  # the travel at its start; whether the track has held since then
        self._covariance = np.zeros((6, 6))  # of the newest scan's pose against that submap's
        self._from_odom = np.eye(4)  # not the identity once the odometry has begun again

    @property
    def counts(self) -> tuple[int, int, int]:
        """Of the scans, the finished submaps and the loops so far."""
        return len(self._poses), len(self._submaps), sum(map(len, self._loops.revisits))

    def add(self, scan: SettledScan) -> None:
        last = self._poses[-1] if self._poses else scan.pose
        if scan.is_first:  # with nothing else to go by, it goes on where the last drive ended
            self._from_odom = last @ inverse(scan.pose)
        if self._poses and not scan.is_linked:
            self._finish_submap()
        up = None if scan.up is None else self._from_odom[:3, :3] @ scan.up
        scan = replace(scan, pose=self._from_odom @ scan.pose, up=up)
        self._covariance = propagated(self._covariance, inverse(last) @ scan.pose, scan.step_covariance + _LEAST_STEP)
        self._is_linked &= scan.is_linked
        if self._views.take(scan):
            if self._views.travel - self._began > SUBMAP_LENGTH * self._views.scale:
                self._finish_submap()
            if not self._open:
                self._begin_submap(scan)
            self._open.append(scan)
        self._stamps_ns.append(scan.stamp_ns)
        self._poses.append(scan.pose)

    def preview(self) -> tuple[Array, Atlas] | None:
        """T_map_odom and the finished submaps, with the loops so far. None if there is no submap yet."""
        if not self._submaps:
            return None
        atlas = self._optimized()[0]
        return atlas.poses[-1] @ inverse(self._atlas.poses[-1]) @ self._from_odom, atlas

    def close_loops(self) -> ClosedMap:
        """The map so far. More scans may be added afterwards."""
        self._finish_submap()
        if not self._submaps:
            raise InputError("no scan has had usable points, so there is no map")
        atlas, kept = self._optimized()
        pairs = {edge[:2] for edge in kept}
        loops = [
            Loop(self._starts[edge.first], self._starts[edge.second], edge[:2] in pairs)
            for revisit in self._loops.revisits
            for edge in revisit
        ]
        return ClosedMap(list(self._stamps_ns), self._scan_poses(atlas.poses), loops, self._loose_pieces(kept), atlas)

    def _optimized(self) -> tuple[Atlas, list[Edge]]:
        poses, kept = optimize(self._atlas.poses[0], self._straightened(), self._loops.revisits, self._ups)
        return Atlas(list(self._submaps), poses, self._atlas.places), kept

    def _begin_submap(self, scan: SettledScan) -> None:
        if index := len(self._submaps):
            step = inverse(self._atlas.poses[-1]) @ scan.pose
            self._odometry.append(Edge(index - 1, index, step, np.linalg.inv(self._covariance)))
            self._unlinked |= set() if self._is_linked else {index}
        self._starts.append(len(self._poses))
        self._began, self._is_linked, self._covariance = self._views.travel, True, np.zeros((6, 6))

    def _finish_submap(self) -> None:
        if not self._open:
            return
        scans, self._open, index = self._open, [], len(self._submaps)
        origin, scale = scans[0].pose, self._views.scale
        if ups := [scan.up for scan in scans if scan.up is not None]:
            self._ups[index] = np.mean(ups, axis=0) @ origin[:3, :3]
        cloud, path = averaged(gathered(scans, origin), scale), path_of(scans, origin)
        self._submaps.append(Submap.of(cloud, scale, path))
        self._atlas.add(origin, find_landmarks(cloud[:3], path, scale, self._ups.get(index)))
        self._plumbs.append(plumb_of(cloud[:3], self._atlas.places[-1].to_level[2, :3], scale))
        self._loops.examine(index not in self._unlinked)

    def _straightened(self) -> list[Edge]:
        """The odometry's edges without the steady turn that walls show. Gravity, where it is known, does better."""
        edges = self._odometry[: len(self._submaps) - 1]  # without that to the open submap
        turns = np.zeros((len(edges), 6))
        for start, stop in (
            () if self._ups else pairwise([0, *sorted(self._unlinked - {len(self._submaps)}), len(self._submaps)])
        ):
            turns[start : stop - 1, 3:] = false_pitches(self._atlas.poses[start:stop], self._plumbs[start:stop])
        return [edge._replace(pose=exp(-turn) @ edge.pose) for edge, turn in zip(edges, turns, strict=True)]

    def _scan_poses(self, closed: Sequence[Array]) -> Array:
        """Each scan moves with its submap, and by its share of what the next one has moved against that."""
        poses, bounds = np.array(self._poses), [0, *self._starts[1:], len(self._poses)]
        for index, (start, stop) in enumerate(pairwise(bounds)):
            moved = closed[index] @ inverse(self._atlas.poses[index]) @ poses[start : stop + 1]
            if index + 1 < len(closed) and index + 1 not in self._unlinked:
                step = between(moved[-1], closed[index + 1])
                travel = np.cumsum(np.linalg.norm(np.diff(moved[:, :3, 3], axis=0), axis=1) + 1e-6)
                moved[1:] = moved[1:] @ np.array([exp(share * step) for share in travel / travel[-1]])
            poses[start:stop] = moved[: stop - start]
        return poses

    def _loose_pieces(self, loops: Sequence[Edge]) -> int:
        pieces = np.cumsum([index in self._unlinked for index in range(len(self._submaps))])
        for loop in loops:
            pieces[pieces == pieces[loop.second]] = pieces[loop.first]
        return len(set(pieces.tolist())) - 1
