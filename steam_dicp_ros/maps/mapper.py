"""Making a map: scans to submaps, submaps to loops, loops to poses."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import between, exp, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.gnss import GnssFix
from steam_dicp_ros.maps.atlas import Atlas
from steam_dicp_ros.maps.continuity import Gaps
from steam_dicp_ros.maps.earth.geodesy import GeodeticPose, LocalFrame
from steam_dicp_ros.maps.earth.gnss_localizer import GnssLocalizer
from steam_dicp_ros.maps.earth.placement import UNPLACED, covariances_in_hindsight, placed, weighed_fixes
from steam_dicp_ros.maps.graph.drift import propagated, unseen_motion
from steam_dicp_ros.maps.graph.edges import NO_FIXES, Edge, EdgeKind, Fixes, Graph, Placement
from steam_dicp_ros.maps.graph.gravity import Gravity
from steam_dicp_ros.maps.graph.loops import LoopFinder
from steam_dicp_ros.maps.graph.plumb import Plumb, false_pitches, plumb_of
from steam_dicp_ros.maps.graph.pose_graph import PoseGraph
from steam_dicp_ros.maps.graph.warnings import warnings_of
from steam_dicp_ros.maps.graph.ways import pieces_of
from steam_dicp_ros.maps.recognition.landmarks import find_landmarks
from steam_dicp_ros.maps.saved_map import write_saved_map
from steam_dicp_ros.maps.submaps import SUBMAP_LENGTH, Submap, Views, averaged, gathered, path_of
from steam_dicp_ros.sensors.geometry.point_map import PointMap
from steam_dicp_ros.settled_scan import SettledScan

_LEAST_STEP = 1e-10 * np.eye(6)  # a covariance, so that no edge is exact
_NOT_PLACED = "the map is not placed on the earth: no fix was usable, or the drive was too short to show its heading."


class Loop(NamedTuple):
    earlier: int  # the indices of two scans
    later: int
    is_kept: bool  # False if it contradicts the odometry or the other loops


class Extension(NamedTuple):
    """What a drive has done to the map that it extends."""

    added: int  # submaps
    revised: int  # of the earlier ones
    left_out: int  # of the drive's own, since their place was not known well enough
    points_come: int
    points_gone: int
    moved_m: float  # the most by which an earlier submap has moved


@dataclass(frozen=True, eq=False)
class ClosedMap:
    """A drive with its loops closed. The frame is the odometry's at the first scan, levelled if up is known.

    If fixes have placed it, the frame is east, north and up from `origin`.
    """

    stamps_ns: list[int]  # of each scan that was added
    poses: Array  # (N, 4, 4): T_map_base at those
    loops: list[Loop]
    loose_pieces: int  # that follow a lost track, and that no loop ties to the start
    atlas: Atlas
    graph: Graph
    warnings: list[str]  # why the map may be wrong
    fixes: Fixes = NO_FIXES  # of this drive
    extension: Extension | None = None

    @property
    def origin(self) -> tuple[float, ...] | None:
        """Latitude, longitude (degrees) and altitude (m). None if the map is not placed on the earth."""
        return None if self.graph.placement is None else self.graph.placement.origin

    def geodetic(self, stamps_ns: Sequence[int] | None = None, poses: Array | None = None) -> list[GeodeticPose]:
        """Its own poses on the earth, or others in its frame. Empty if it is not placed."""
        if (placement := self.graph.placement) is None:
            return []
        frame = placement.frame()
        rows = zip(stamps_ns or self.stamps_ns, self.poses if poses is None else poses, strict=True)
        return [
            frame.geodetic_pose(stamp_ns, pose, placement.covariance_at(self.atlas.poses, pose))
            for stamp_ns, pose in rows
        ]

    def points(self, voxel_size: float = 0.2) -> Array:
        """The whole cloud, (N, 3), with one point for each voxel."""
        cloud, origin = PointMap(voxel_size, 1, 0.0, 4), self.poses[0, :3, 3]
        for submap, pose in zip(self.atlas.submaps, self.atlas.poses, strict=True):
            cloud.insert(submap.cloud(pose)[:3] - origin[:, None])
        return cloud.points() + origin

    def save(self, folder: Path | str) -> None:
        """As the one file that a `Localizer` needs. An earlier one is replaced only once it is complete."""
        write_saved_map(Path(folder).expanduser(), self.atlas, self.graph)


class Mapper:
    def __init__(self, config: Config | None = None, frame: LocalFrame | None = None) -> None:
        """With `use_gnss`, `config` gives the antenna, the clock and the origin. `frame` is not public."""
        self.gnss = GnssLocalizer(config, frame, keeps_fixes=True) if config is not None and config.use_gnss else None
        self._fix_scans: list[int] = []  # for each fix, the scan after it
        self._on_earth: list[Array] = []  # the covariance of each submap there, as it was known at its end
        self._submaps: list[Submap] = []
        self._graph, self._atlas, self._views, self._gaps = PoseGraph(), Atlas(self._submaps), Views(), Gaps()
        self._loops = LoopFinder(self._atlas, self._graph)
        self._stamps_ns: list[int] = []
        self._poses: list[Array] = []  # of each scan, by the odometry
        self._starts: list[int] = []  # each submap's first scan
        self._drives: list[int] = []  # of each submap. Another begins whenever the odometry does
        self._steps: list[Edge] = []  # the odometry, from each submap to the next
        self._plumbs: list[Plumb] = []
        self._gravity = Gravity()
        self._open: list[SettledScan] = []  # of the submap that is being gathered
        self._began, self._is_linked = 0.0, True  # the travel at its start; whether the track has held since then
        self._drive, self._covariance = 0, np.zeros((6, 6))  # the second of the newest scan against that submap
        self._from_odom = np.eye(4)  # not the identity once the odometry has begun again

    @property
    def counts(self) -> tuple[int, int, int]:
        """Of the scans, the finished submaps and the loops so far."""
        return len(self._poses), len(self._submaps), sum(map(len, self._loops.revisits))

    @property
    def begun_submaps(self) -> int:
        return len(self._starts)

    @property
    def map_from_odom(self) -> Array:
        """T_map_odom, with the loops so far, or by the fixes once they have shown the heading."""
        on_earth = None if self.gnss is None else self.gnss.map_from_odom
        return self._by_loops() if on_earth is None else on_earth

    def add_fix(self, fix: GnssFix) -> None:
        """Before the scan that follows it. Any thread may call it. It is ignored without `use_gnss`."""
        if self.gnss is not None:
            self.gnss.add_fix(fix)

    def _by_loops(self) -> Array:
        if not self._submaps:
            return self._from_odom
        return self._atlas.poses[-1] @ inverse(self._poses[self._starts[len(self._submaps) - 1]]) @ self._from_odom

    def add(self, scan: SettledScan) -> None:
        last, gap = self._poses[-1] if self._poses else scan.pose, self._gaps.before(scan.stamp_ns)
        step_covariance = scan.step_covariance + _LEAST_STEP
        if scan.is_first:  # with nothing else to go by, it goes on where the last drive ended
            self._from_odom, self._drive = last @ inverse(scan.pose), self._drive + bool(self._poses)
        elif not scan.is_linked:
            step_covariance = np.diag(np.repeat(unseen_motion(gap, False), 3) ** 2)
        if self._poses and not scan.is_linked:
            self._finish_submap()
        if self.gnss is not None:
            self.gnss.add(scan)
            count = sum(len(track.fixes) for track in self.gnss.tracks)
            self._fix_scans += [len(self._poses)] * (count - len(self._fix_scans))
        up = None if scan.up is None else self._from_odom[:3, :3] @ scan.up
        scan = replace(scan, pose=self._from_odom @ scan.pose, up=up)
        self._covariance = propagated(self._covariance, inverse(last) @ scan.pose, step_covariance)
        self._is_linked &= scan.is_linked
        if self._views.take(scan):
            if self._views.travel - self._began > SUBMAP_LENGTH * self._views.scale:
                self._finish_submap()
            if not self._open:
                self._begin_submap(scan)
            self._open.append(scan)
        self._stamps_ns.append(scan.stamp_ns)
        self._poses.append(scan.pose)

    def preview(self) -> Atlas | None:
        """The finished submaps, with the loops so far. None if there is no submap yet."""
        if not self._submaps:
            return None
        if self.gnss is None:
            return self._atlas
        poses = self.map_from_odom @ inverse(self._by_loops()) @ self._atlas.poses
        return Atlas(self._submaps, poses, self._atlas.places)

    def close_loops(self) -> ClosedMap:
        """The map so far. More scans may be added afterwards."""
        self._finish_submap()
        if not self._submaps:
            raise InputError("no scan has had usable points, so there is no map")
        found = [loop for revisit in self._loops.revisits for loop in revisit]
        graph = self._whole_graph([*self._straightened(), *found])
        atlas = Atlas(list(self._submaps), self._graph.solved(graph.edges), self._atlas.places)
        if (placement := self._placement()) is not None:
            graph = replace(graph, placement=placement)
            atlas.move(placed(self._graph, graph.edges, atlas.poses, atlas.ups, placement.fixes))
        loops = [Loop(self._starts[one.first], self._starts[one.second], one.kind is EdgeKind.LOOP) for one in found]
        pieces = pieces_of(len(self._submaps), graph.edges)
        loose = len(set(pieces) - set(pieces[[0] if placement is None else placement.fixes.submaps]))
        warnings = self.warnings(loose) + ([_NOT_PLACED] if self.gnss is not None and placement is None else [])
        poses, fixes = self.scan_poses(atlas.poses), NO_FIXES if placement is None else placement.fixes
        return ClosedMap(list(self._stamps_ns), poses, loops, loose, atlas, graph, warnings, fixes)

    def warnings(self, loose_pieces: int) -> list[str]:
        return warnings_of(self._odometry_poses(), self._steps, self._loops.revisits, loose_pieces)

    def _begin_submap(self, scan: SettledScan) -> None:
        if index := len(self._submaps):
            step, kind = inverse(self._poses[self._starts[-1]]) @ scan.pose, EdgeKind.ODOMETRY
            self._steps.append(
                Edge(index - 1, index, step, self._covariance, kind if self._is_linked else EdgeKind.BREAK)
            )
        self._starts.append(len(self._poses))
        self._drives.append(self._drive)
        self._began, self._is_linked, self._covariance = self._views.travel, True, np.zeros((6, 6))

    def _finish_submap(self) -> None:
        if not self._open:
            return
        scans, self._open = self._open, []
        origin, scale, up = scans[0].pose, self._views.scale, self._gravity.up_in(scans)
        cloud, path = averaged(gathered(scans, origin), scale), path_of(scans, origin)
        place = find_landmarks(cloud[:3], path, scale, None if up is None else up.direction)
        self._graph.add_submap(self._steps[-1] if self._submaps else origin, up)
        self._submaps.append(Submap.of(cloud, scale, path))
        self._plumbs.append(plumb_of(cloud[:3], place.to_level[2, :3], scale))
        self._atlas.add(place, self._graph.poses)
        self._loops.examine()
        if self.gnss is not None:
            self._on_earth.append(UNPLACED if (belief := self.gnss.tracks[-1].belief) is None else belief.covariance)

    def _placement(self) -> Placement | None:
        """None unless the fixes have shown the heading."""
        if self.gnss is None or self.gnss.origin is None or not any(track.belief for track in self.gnss.tracks):
            return None
        submaps = np.maximum(np.searchsorted(self._starts, self._fix_scans, side="right") - 1, 0)
        to_submaps = np.linalg.solve(self._odometry_poses()[submaps], [self._poses[one] for one in self._fix_scans])
        fixes = weighed_fixes(self.gnss.tracks, submaps, to_submaps)
        return Placement(tuple(self.gnss.origin), fixes, covariances_in_hindsight(self._on_earth, self._steps))

    def _straightened(self) -> list[Edge]:
        """The odometry's edges without the steady turn that walls show. Gravity, where it is known, does better."""
        turns, poses = np.zeros((len(self._steps), 6)), self._odometry_poses()
        breaks = [edge.second for edge in self._steps if edge.kind is EdgeKind.BREAK]
        for start, stop in () if self._graph.ups else pairwise([0, *breaks, len(poses)]):
            turns[start : stop - 1, 3:] = false_pitches(poses[start:stop], self._plumbs[start:stop])
        return [edge._replace(pose=exp(-turn) @ edge.pose) for edge, turn in zip(self._steps, turns, strict=True)]

    def _odometry_poses(self) -> Array:
        return np.array([self._poses[start] for start in self._starts])

    def _whole_graph(self, edges: list[Edge]) -> Graph:
        stamps_ns = np.array(self._stamps_ns, np.int64)
        spans = stamps_ns[np.column_stack([self._starts, np.append(self._starts[1:], len(stamps_ns)).astype(int) - 1])]
        return Graph(edges, dict(self._graph.ups), spans, np.array(self._drives, np.int64))

    def scan_poses(self, closed: Array) -> Array:
        """Each scan moves with its submap, and by its share of what the next one has moved against that."""
        poses, bounds = np.array(self._poses), [0, *self._starts[1:], len(self._poses)]
        for index, (start, stop) in enumerate(pairwise(bounds)):
            moved = closed[index] @ inverse(poses[self._starts[index]]) @ poses[start : stop + 1]
            if index + 1 < len(closed) and self._steps[index].kind is EdgeKind.ODOMETRY:
                step = between(moved[-1], closed[index + 1])
                travel = np.cumsum(np.linalg.norm(np.diff(moved[:, :3, 3], axis=0), axis=1) + 1e-6)
                moved[1:] = moved[1:] @ np.array([exp(share * step) for share in travel / travel[-1]])
            poses[start:stop] = moved[: stop - start]
        return poses
