"""What the vehicle has seen lately, and when that is worth another look at the map."""

from collections import deque

import numpy as np

from steam_dicp_ros.core.numerics.voxel_table import EMPTY, VoxelTable
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.atlas import View
from steam_dicp_ros.maps.localization.guess import Stance
from steam_dicp_ros.maps.recognition.columns import find_columns
from steam_dicp_ros.maps.recognition.landmarks import Landmarks, find_landmarks, ground_normal, level_frame
from steam_dicp_ros.maps.recognition.rivals import Look
from steam_dicp_ros.maps.space.ground import Ground
from steam_dicp_ros.maps.submaps import SUBMAP_LENGTH, Submap, Views, gathered, path_of
from steam_dicp_ros.settled_scan import SettledScan

MATCH_PERIOD = 5  # scans
_MATCH_POINTS, _PLACE_POINTS, _LANDMARK_POINTS = 2000, 3000, 60_000
_STEEP = np.cos(np.radians(45.0))
_SEEN_VOXEL, _NEW_SHARE = 2.0, 0.1  # m; of the newest points lie in voxels that were empty, if the view has changed


class Trail:
    def __init__(self) -> None:
        self._views, self._seen = Views(), VoxelTable(_SEEN_VOXEL, 1)
        self._stretch: deque[tuple[float, SettledScan]] = deque()  # the latest views, each with its travel
        self._newest: deque[SettledScan] = deque(maxlen=MATCH_PERIOD)

    def __bool__(self) -> bool:
        return bool(self._stretch)

    @property
    def travel(self) -> float:
        return self._views.travel

    @property
    def scale(self) -> float:
        return self._views.scale

    def add(self, scan: SettledScan, is_linked: bool) -> None:
        """`is_linked` if its pose holds against those of the earlier scans."""
        if not is_linked:
            self._start_again()
            self._newest.clear()
        self._newest.append(scan)
        self._take(scan)

    def newest_view(self, origin: Array) -> View:
        return View(gathered(self._newest, origin, _MATCH_POINTS), self.scale)

    def renew_if_changed(self) -> bool:
        """At rest, take the newest scans in place of the others if they show much that those do not."""
        if not self._stretch or any(scan is self._stretch[-1][1] for scan in self._newest):
            return False
        points = gathered(self._newest, np.eye(4), _MATCH_POINTS)[:3]
        if points.size == 0 or np.mean(self._seen.find(points)[0] == EMPTY) < _NEW_SHARE:
            return False
        self._start_again()
        for scan in self._newest:
            self._take(scan)
        return True

    def landmarks(self, origin: Array) -> tuple[Submap, Landmarks]:
        """The whole trail as seen from T_odom_view, and its landmarks."""
        scans = [scan for _, scan in self._stretch]
        cloud, path, up = gathered(scans, origin, _LANDMARK_POINTS), path_of(scans, origin), scans[-1].up
        self._seen = VoxelTable(_SEEN_VOXEL * self.scale, 1)
        self._seen.claim(gathered(scans[-MATCH_PERIOD:], np.eye(4))[:3])
        place = find_landmarks(cloud[:3], path, self.scale, None if up is None else up @ origin[:3, :3])
        return Submap.of(cloud, self.scale, path), place

    def stances(self) -> list[Stance]:
        """On the commonest surface. If that is steep it may be a wall or a truck, so an upright base is its rival."""
        scans = [scan for _, scan in self._stretch]
        points, path = gathered(scans, scans[-1].pose, _LANDMARK_POINTS)[:3], path_of(scans, scans[-1].pose)
        levels = [level_frame(ground_normal(points, path, self.scale))[:3, :3]]
        levels += [np.eye(3)] if levels[0][2, 2] < _STEEP else []
        grounds = [Ground(level @ points, path @ level.T, self.scale) for level in levels]
        heights = [float(ground.heights_of(np.zeros((3, 1)))[0]) for ground in grounds]
        return list(map(Stance, levels, heights))

    def look(self, origin: Array, whole: Submap, place: Landmarks) -> Look:
        return Look(
            View(whole.cloud(np.eye(4), _PLACE_POINTS), self.scale), find_columns(whole, place.to_level), origin
        )

    def _start_again(self) -> None:
        self._stretch.clear()
        self._views.start_again()

    def _take(self, scan: SettledScan) -> None:
        if self._views.take(scan):
            self._stretch.append((self.travel, scan))
            while self.travel - self._stretch[0][0] > SUBMAP_LENGTH * self.scale:
                self._stretch.popleft()
