"""When the window's scans enter the map."""

from collections.abc import Sequence
from weakref import WeakSet

from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.knots import reach_of
from steam_dicp_ros.sensors.frame import Samples
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.tracking.scan_segment import Part, ScanSegment, best_informed

_REMAPPED_SCANS = 3  # a map of fewer is young, and is laid anew with each scan
# Once it has this many scans, a vehicle that moves less (m) stops mapping, so that its map cannot creep.
_FEWEST_SCANS, _LEAST_STEP = 10, 0.05
_FIRST_MAP_STRIDE = 2  # scans; that map is matched only now and then


class MapFeed:
    def __init__(self, local_map: LocalMap, delay: int, origin: Array, first_map: LocalMap | None = None) -> None:
        """`first_map` gets the first lidar's points alone: in its own, a further lidar would confirm any mount."""
        self._map, self._first_map, self._delay = local_map, first_map, delay
        self._maps = [local_map] if first_map is None else [local_map, first_map]
        self._waiting: list[ScanSegment] = []
        self._young: list[ScanSegment] = []
        self._mapped_scans, self._mapped_pose = 0, origin
        self._mapped: WeakSet[ScanSegment] = WeakSet()

    @property
    def is_mature(self) -> bool:
        """Whether the map has enough scans to judge another by."""
        return self._mapped_scans >= _REMAPPED_SCANS

    def update(self, segments: Sequence[ScanSegment]) -> None:
        """Queue the window's newest scan, and add those that have waited long enough."""
        if not (newest := segments[-1]).has_points:
            return self.flush()
        if not self.is_mature:
            self.lay_again()
            self._young.append(newest)
        self._waiting.append(newest)
        # The next scan fixes where this one ended, which matters only if it has point times.
        delay = self._delay if newest.frame.is_timed else max(self._delay - 1, 0)
        # A bare patch of road may be passed before the delay ends.
        self.flush(delay if self.is_mature and not best_informed(segments).constraints.is_bare else 0)
        for one in self._maps:
            one.crop(newest.knots.poses[-1, :3, 3])

    def lay_again(self) -> None:
        """A young map's scans are placed better now than when they came."""
        young = self._young
        self.forget()
        self._waiting, self._young = list(young), young
        self.flush()

    def flush(self, keep_waiting: int = 0) -> None:
        while len(self._waiting) > keep_waiting:
            segment = self._waiting.pop(0)
            pose = segment.knots.poses[-1]
            moved = reach_of(between(self._mapped_pose, pose), 1, 6) > _LEAST_STEP
            if moved or self._mapped_scans < _FEWEST_SCANS or not segment.is_matched:
                frame, points = segment.frame, segment.place(segment.frame.map_points)
                self._map.insert(points, frame.voxel_size, self.is_mature)
                if self._first_map is not None and frame.lidar == 0 and self._mapped_scans % _FIRST_MAP_STRIDE == 0:
                    self._first_map.insert(points, frame.voxel_size, self.is_mature)
                self._insert_parts(segment, segment.parts)
                self._mapped_scans, self._mapped_pose = self._mapped_scans + 1, pose
                self._mapped.add(segment)

    def add_late(self, segment: ScanSegment, parts: Sequence[Part]) -> None:
        """Parts that have just joined a segment, which may be in the map already."""
        if segment in self._mapped:
            self._insert_parts(segment, parts)

    def _insert_parts(self, segment: ScanSegment, parts: Sequence[Part]) -> None:
        if mapped := [part.map_points for part in parts if len(part.map_points)]:
            self._map.insert(segment.place(Samples.joined(mapped)), segment.frame.voxel_size, self.is_mature)

    def forget(self) -> None:
        for one in self._maps:
            one.clear()
        self._mapped.clear()
        self._waiting, self._young, self._mapped_scans = [], [], 0
