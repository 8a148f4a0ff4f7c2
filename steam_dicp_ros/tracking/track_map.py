"""The map that scans are tracked in: when they enter it, and how well they usually fit it."""

from collections.abc import Sequence
from dataclasses import replace
from weakref import WeakSet

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.workers import Workers
from steam_dicp_ros.sensors.frame import Samples
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.rig.further_lidars import Part
from steam_dicp_ros.tracking.judgement import UsualFit
from steam_dicp_ros.tracking.scan_segment import ScanSegment, best_informed

_INITIAL_SCANS = 3  # a map of fewer is initialising
_SHORT_SCAN = 0.15  # s
_FIRST_MAP_STRIDE = 2  # scans; the first lidar's own map is matched only now and then


class TrackMap:
    def __init__(self, config: Config, workers: Workers) -> None:
        self.planes, self._delay, self._is_thin = LocalMap(config, workers), config.map_delay, config.thin_map
        # Mounts are learned against the first lidar's points alone: in its own, a further lidar would confirm any.
        # A bush looks different from each side, so that map is strict, and it needs no very large planes.
        self.of_first_lidar = self.planes
        if config.calibrate and config.lidars[1:]:
            fine = replace(config, surfel_levels=min(config.surfel_levels, 2))
            self.of_first_lidar = LocalMap(fine, workers, is_strict=True)
        self._maps = [self.planes] if self.of_first_lidar is self.planes else [self.planes, self.of_first_lidar]
        self._begin()

    def _begin(self) -> None:
        self.usual_fit, self._mapped_scans = UsualFit(), 0
        self._has_skipped = False  # the last scan
        self.newest: ScanSegment | None = None  # the last scan with points
        self._waiting: list[ScanSegment] = []
        self._initial: list[ScanSegment] = []
        self._mapped: WeakSet[ScanSegment] = WeakSet()

    @property
    def is_initializing(self) -> bool:
        """Whether it has so few scans that their motion is uncertain. It is then laid again with each new one."""
        return self._mapped_scans < _INITIAL_SCANS

    def update(self, segments: Sequence[ScanSegment]) -> None:
        """Queue the window's newest scan, and add those that have waited long enough."""
        if not (newest := segments[-1]).has_points:
            return self.flush()
        if self.is_initializing:
            self.lay_again()
            self._initial.append(newest)
        self._waiting.append(newest)
        self.newest = newest
        # The next scan fixes where this one ended, which matters only if it has point times.
        delay = self._delay if newest.frame.is_timed else max(self._delay - 1, 0)
        # A lone patch of road may be passed before the delay ends.
        if self.is_initializing or best_informed(segments).constraints.is_degenerate:
            self.flush()
        else:
            self.flush(delay, may_skip=self._is_thin)
        for one in self._maps:
            one.crop(newest.knots.poses[-1, :3, 3])

    def lay_again(self) -> None:
        """Rebuild a map that is initialising from where the window now puts its scans."""
        initial, newest = self._initial, self.newest
        self.clear()
        self._waiting, self._initial, self.newest = list(initial), initial, newest
        self.flush()

    def flush(self, keep_waiting: int = 0, may_skip: bool = False) -> None:
        while len(self._waiting) > keep_waiting:
            segment = self._waiting.pop(0)
            frame = segment.frame
            # A scan that the map already explains adds little, above all if the next one follows at once.
            is_known = segment.has_planes_to_spare or (segment.is_easy and segment.curve.timeline.seconds < _SHORT_SCAN)
            self._has_skipped = may_skip and is_known and not self._has_skipped
            if not self._has_skipped:
                points = segment.place(frame.map_points)
                is_for_both = frame.lidar == 0 and self._mapped_scans % _FIRST_MAP_STRIDE == 0
                for one in self._maps if is_for_both else [self.planes]:
                    one.insert(points, frame.voxel_size, not self.is_initializing)
                self._mapped_scans += 1
            self._mapped.add(segment)
            self.add_parts(segment, segment.parts)

    def add_parts(self, segment: ScanSegment, parts: Sequence[Part]) -> None:
        """Add other lidars' points, if their segment is in the map. Otherwise they will come with it."""
        if segment in self._mapped and (mapped := [part.map_points for part in parts if len(part.map_points)]):
            points = segment.place(Samples.joined(mapped))
            self.planes.insert(points, segment.frame.voxel_size, not self.is_initializing)

    def clear(self) -> None:
        for one in self._maps:
            one.clear()
        self._begin()
