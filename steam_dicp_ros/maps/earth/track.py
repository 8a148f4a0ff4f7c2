"""Feeding the filter with settled scans and their fixes, and starting it once the base has moved."""

from collections import deque
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.rotations import about_axes
from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.gnss import GnssState
from steam_dicp_ros.maps.earth import regimes
from steam_dicp_ros.maps.earth.alignment import aligned
from steam_dicp_ros.maps.earth.filter import EarthFilter, Verdict
from steam_dicp_ros.maps.earth.geodesy import UNKNOWN_HEIGHT
from steam_dicp_ros.maps.earth.receiver import Sighting
from steam_dicp_ros.maps.graph.drift import propagated
from steam_dicp_ros.maps.graph.edges import Up
from steam_dicp_ros.maps.graph.gravity import Gravity
from steam_dicp_ros.maps.localization.belief import Belief
from steam_dicp_ros.maps.submaps import SUBMAP_LENGTH
from steam_dicp_ros.settled_scan import SettledScan

_UNKNOWN_TILT, _UNKNOWN_HEADING = 0.1, 1.0  # rad: a base stands about upright
_USEFUL_HEADING, _LINEAR_HEADING = 0.25, 0.05  # rad, of its deviation: to give a pose, and to stop starting over
_GROWTH, _LEAST_REACH = 1.3, 0.1  # of the path's reach from one start to the next; m
_MOST_REPLAYED = 300  # fixes
_ABSENT_NS = 3 * 10**9


class _Visit(NamedTuple):
    """A fix, with all that the filter takes along with it."""

    sighting: Sighting
    pose: Array  # T_odom_base at the scan after it
    covariance: Array  # of the step from the visit before
    up: Up | None


class EarthTrack:
    """It is of one run of the odometry, in one frame."""

    def __init__(self, keeps_fixes: bool) -> None:
        self.belief: Belief | None = None  # T_earth_base at the newest scan, once the heading is known
        self.fixes: deque[tuple[Sighting, Verdict]] = deque(maxlen=None if keeps_fixes else _MOST_REPLAYED)
        self._filter: EarthFilter | None = None
        self._early: deque[_Visit] | None = deque(maxlen=_MOST_REPLAYED)  # None once the heading is well known
        self._gravity, self._up = Gravity(), np.array([0.0, 0.0, 1.0])  # the second in the odometry's frame
        self._pose: Array | None = None  # T_odom_base at the newest scan,
        self._filtered = np.eye(4)  # and where the filter is
        self._covariance = np.zeros((6, 6))  # of the step between the two
        self._reach, self._unlevelled, self._fix_ns, self._scan_ns = 0.0, np.inf, 0, 0

    @property
    def state(self) -> GnssState:
        if self._filter is None or not 0 <= self._scan_ns - self._fix_ns < _ABSENT_NS:
            return GnssState.ABSENT
        if self.belief is None:
            return GnssState.ALIGNING
        return GnssState.BELIEVED if regimes.is_believed(self._filter.shares) else GnssState.DOUBTED

    def add(self, scan: SettledScan, sightings: list[Sighting]) -> None:
        if self._pose is None:
            self._pose, self._up = scan.pose, scan.pose[:3, 2]
        else:
            step, self._pose = inverse(self._pose) @ scan.pose, scan.pose
            self._covariance = propagated(self._covariance, step, scan.step_covariance)
            self._unlevelled += np.linalg.norm(step[:3, 3])
            self.belief = None if self.belief is None else self.belief.carried_to(scan, over_breaks=True)
        if not scan.is_linked:  # the heading is in doubt again. Until fixes have shown it, the belief carries on
            self._filter, self._early = None, deque(maxlen=_MOST_REPLAYED)
        self._scan_ns, self._up = scan.stamp_ns, self._up if scan.up is None else scan.up
        for sighting in sightings:
            is_due = self._unlevelled > SUBMAP_LENGTH or self._filter is None
            up = self._gravity.up_in([scan]) if is_due else None
            self._take(_Visit(sighting, scan.pose, self._covariance, up))
            self._covariance, self._fix_ns = np.zeros((6, 6)), sighting.stamp_ns
            self._unlevelled = self._unlevelled if up is None else 0.0

    def _take(self, visit: _Visit) -> None:
        if self._early is not None:
            self._early.append(visit)
            reach = np.linalg.norm((visit.pose - self._early[0].pose)[:3, 3])
            if self._filter is None or reach > max(_GROWTH * self._reach, _LEAST_REACH):
                self._reach = float(reach)
                self._start_over(list(self._early))
        assert self._filter is not None
        self._apply(self._filter, visit)
        pose, covariance = self._filter.pose, self._filter.covariance()
        if (deviation := np.sqrt(covariance[5, 5])) < _USEFUL_HEADING or self._early is None:
            self.belief = Belief(pose, about_axes(inverse(pose), covariance), visit.pose)
        if deviation < _LINEAR_HEADING:
            self._early = None

    def _start_over(self, visits: list[_Visit]) -> None:
        """From the heading that fits all those best, and up to the last but one."""
        antennas = np.array([one.pose[:3, :3] @ one.sighting.antenna + one.pose[:3, 3] for one in visits])
        fixes = np.array([one.sighting.position for one in visits])
        weights = np.array([one.sighting.deviations**-2 for one in visits])
        pose = aligned(antennas, fixes, weights, self._up) @ visits[0].pose
        deviations = np.array([UNKNOWN_HEIGHT] * 3 + [_UNKNOWN_TILT, _UNKNOWN_TILT, _UNKNOWN_HEADING])
        self._filter = EarthFilter(pose, np.diag(deviations**2))
        self._filtered = visits[0].pose
        for _ in visits[:-1]:
            self.fixes.pop()
        for index, visit in enumerate(visits[:-1]):
            self._apply(self._filter, visit._replace(covariance=visit.covariance * bool(index)))

    def _apply(self, earth: EarthFilter, visit: _Visit) -> None:
        earth.move(inverse(self._filtered) @ visit.pose, visit.covariance)
        self._filtered = visit.pose
        if visit.up is not None:
            earth.level(visit.up)
        self.fixes.append((visit.sighting, earth.correct(visit.sighting)))
