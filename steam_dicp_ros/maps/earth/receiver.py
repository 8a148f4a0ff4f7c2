"""A receiver's fixes, until the scans around them have settled and the odometry shows where its antenna was."""

import math
from collections import deque
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import between, exp
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.gnss import GROUND_AUGMENTED, GnssFix
from steam_dicp_ros.maps.earth.geodesy import UNKNOWN_HEIGHT, LocalFrame, require_pyproj
from steam_dicp_ros.settled_scan import SettledScan

_UNSTATED, _UNSTATED_AUGMENTED = 1.5, 0.1  # m along each axis, of a fix that states no deviation
_LEAST, _MOST = 0.01, 1e3  # m, of a stated one
_HEIGHT_FACTOR = 2.0  # satellites are only above, so the height is this much worse
_HIGHEST = 2e4  # m, of an altitude
_UNSEEN_ACCELERATION = 1.0  # m/s^2, between two scans
_SHORTEST_STEP_NS = 90_000_000  # fixes that come faster share all their error
_MOST_WAITING, _LONGEST_WAIT_NS = 10_000, 10 * 10**9  # a fix further ahead of the scans is of another clock


class Sighting(NamedTuple):
    """A fix, and where the odometry has the antenna at its time."""

    stamp_ns: int
    position: Array  # east, north and up
    deviations: Array  # the same, as stated
    antenna: Array  # in the base frame of the scan that follows it
    slack: float  # m, by which that may be off


class Receiver:
    """One thread may add fixes while another takes them."""

    def __init__(self, config: Config, frame: LocalFrame | None = None) -> None:
        require_pyproj()
        self.frame = frame or (LocalFrame(config.gnss_origin) if config.gnss_origin else None)
        self.antenna = np.array(config.gnss_antenna or (0.0, 0.0, 0.0))
        self._offset_ns, self._fixes = round(1e9 * config.gnss_time_offset), deque[GnssFix](maxlen=_MOST_WAITING)
        self._last: SettledScan | None = None
        self._taken_ns = 0

    def add(self, fix: GnssFix) -> None:
        if fix.is_usable:
            self._fixes.append(fix)

    def sightings(self, scan: SettledScan) -> list[Sighting]:
        """Those since the scan before."""
        last, self._last = self._last, scan
        fixes = list(self._take_until(scan.stamp_ns))
        if last is None or not scan.is_linked or scan.stamp_ns <= last.stamp_ns:
            return []
        sightings = []
        for stamp_ns, fix in fixes:
            if stamp_ns > last.stamp_ns and abs(stamp_ns - self._taken_ns) >= _SHORTEST_STEP_NS:
                self._taken_ns = stamp_ns
                sightings.append(self._sighting(fix, stamp_ns, last, scan))
        return sightings

    def _take_until(self, end_ns: int) -> Iterator[tuple[int, GnssFix]]:
        while self._fixes:
            stamp_ns = self._fixes[0].stamp_ns + self._offset_ns
            newest_ns = self._fixes[-1].stamp_ns + self._offset_ns
            if stamp_ns > end_ns and newest_ns > stamp_ns - _LONGEST_WAIT_NS:
                return
            fix = self._fixes.popleft()
            if stamp_ns <= end_ns:
                yield stamp_ns, fix

    def _sighting(self, fix: GnssFix, stamp_ns: int, last: SettledScan, scan: SettledScan) -> Sighting:
        has_height = abs(fix.altitude) < _HIGHEST
        self.frame = frame = self.frame or LocalFrame(
            (fix.latitude, fix.longitude, fix.altitude if has_height else 0.0)
        )
        position = frame.position_of(fix.latitude, fix.longitude, fix.altitude if has_height else frame.origin[2])
        level = fix.horizontal_deviation if fix.horizontal_deviation > 0.0 else _UNSTATED
        level = _UNSTATED_AUGMENTED if fix.status == GROUND_AUGMENTED and not fix.horizontal_deviation > 0.0 else level
        height = fix.vertical_deviation if fix.vertical_deviation > 0.0 else _HEIGHT_FACTOR * level
        height = height if has_height and frame.has_altitudes else UNKNOWN_HEIGHT
        deviations = np.clip([level, level, height], _LEAST, _MOST)

        before, after = 1e-9 * (stamp_ns - last.stamp_ns), 1e-9 * (scan.stamp_ns - stamp_ns)
        step = between(scan.pose, last.pose)
        pose = exp(step * after / (before + after))
        slack = min(0.5 * _UNSEEN_ACCELERATION * before * after, 0.5 * math.hypot(*step[:3]))
        return Sighting(stamp_ns, position, deviations, pose[:3, :3] @ self.antenna + pose[:3, 3], slack)
