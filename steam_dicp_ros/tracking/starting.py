"""Finding the motion during a map's first scan.

One scan cannot show all of its own motion, yet the map is undistorted by it. So when the second scan comes, the map is
begun again with each of several twists, and keeps the one from which the second scan fits best. Twists that were not
clearly worse stay as rivals, and the next scans are tried on them too.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import between, retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import place_at_twist
from steam_dicp_ros.core.trajectory.dead_reckoning import Prediction
from steam_dicp_ros.core.trajectory.knots import LEVER, reach_of
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.degeneracy import ENOUGH_SUPPORT
from steam_dicp_ros.sensors.geometry.fit import Fit
from steam_dicp_ros.sensors.geometry.overlap import LEAST_SHIFT, Overlap
from steam_dicp_ros.sensors.geometry.rigid_alignment import FIRM_SUPPORT
from steam_dicp_ros.sensors.geometry.search import REACH, SEARCH_POINTS, search
from steam_dicp_ros.tracking.scan_window import ScanWindow
from steam_dicp_ros.tracking.sensors import Sensors

# Deviations of the step between the first two scans: in metres and radians, and in map voxels and radians.
_MEASURED_STEP, _UNKNOWN_STEP = (0.03, 0.003), (1.5, 0.12)
_CHANCE = 2 * ENOUGH_SUPPORT  # of score, by which a rival may lead without being better
_CLEAN = 0.25  # the share of conflicts in a fit that leaves no room for a much better one
_SAME_PLACE = 0.3 * REACH  # map voxels
_DECIDING_SCANS = 4  # after the first. By then, a rival has won or is dropped


class _Trial(NamedTuple):
    """How the second scan fared in a map that was begun with one twist."""

    fit: Fit
    support: int  # the planes that face its least constrained motion
    twist: Array  # where the solve ended
    is_clean: bool  # whether planes fix every turn, with few conflicts


class Start:
    def __init__(self, window: ScanWindow, sensors: Sensors, second: Frame, has_searched: bool = False) -> None:
        """The window's newest scan is to be the map's first, and keeps its pose.

        If a sensor's test `has_searched` for the motion, planes that confirm its guess need not be searched again.
        """
        self._window, self._sensors, self._second, self._has_searched = window, sensors, second, has_searched
        self._first, self._pose = window.segments[-1].frame, window.segments[-1].knots.poses[-1]
        self._seconds = seconds_between(self._first.end_ns, second.end_ns)
        self._later, self._has_begun = [second], False
        self._trials: list[_Trial] = []
        self._rivals: list[Array] = []  # the twist in use, then those that may yet be better

    @property
    def is_undecided(self) -> bool:
        return len(self._rivals) > 1

    def begin_at_best_twist(self, guess: Array, others: Sequence[Frame] = ()) -> None:
        """`others` are further lidars' scans. A velocity that only they show is taken: planes may follow traffic."""
        sensors, second = self._sensors, self._second
        if not sensors.are_in(second) and any(map(sensors.are_in, others)):
            steady = Prediction.steady(self._first.end_ns, second.end_ns, second.time.step_ns, guess, 1)
            return self._begin(np.append(sensors.predict(steady, [second, *others]).velocities[-1], guess[3:]))
        found = self._best_near(guess)
        for sensor in sensors:
            factors = self._window.segments[0].measured[sensor]
            if sensor.reading_type and any(not factor.is_verified for factor in factors):
                sensor.set_aside(True)
                without = self._best_near(np.append(guess[:3], np.zeros(3)))
                if without.fit.is_clearly_better_than(found.fit) and not self._may_match_itself(without):
                    found = without
                else:
                    sensor.set_aside(False)
        self._rivals = [found.twist]
        if not self._window.segments[0].observability.has_velocity:
            self._rivals = self._distinct([found, *self._trials])
        self._begin(found.twist)

    def reconsider(self, frame: Frame) -> None:
        """Track all scans so far from each rival, and go on from the best. The window is left just before `frame`."""
        segments = self._window.segments
        if not (segments[-1].has_points and segments[-1].frame.scan is self._later[-1].scan):
            self._rivals = []
            return
        self._later.append(frame)
        trials = [self._replay(twist, self._later) for twist in self._rivals]
        best = max(trials, key=lambda trial: trial.fit.score)
        best = best if best.fit.score > trials[0].fit.score + _CHANCE else trials[0]
        self._rivals = self._distinct([best, *trials])[: None if len(self._later) < _DECIDING_SCANS else 1]
        self._replay(best.twist, self._later[:-1])
        self._window.map.update(self._window.segments)

    def _distinct(self, trials: Sequence[_Trial]) -> list[Array]:
        """The twist of the first, and of each other that is not clearly worse and leads to another place."""
        twists, reach = [trials[0].twist], REACH * self._second.voxel_size / self._seconds
        for trial in trials:
            is_new = all(math.dist(trial.twist[:3], other[:3]) > reach for other in twists)
            if is_new and not trials[0].fit.is_clearly_better_than(trial.fit):
                twists.append(trial.twist)
        return twists

    def _replay(self, twist: Array, frames: Sequence[Frame]) -> _Trial:
        """Its fit is the sum over the frames."""
        self._begin(twist)
        window, fits = self._window, list[Fit]()
        for frame in frames:
            if fits:
                window.map.update(window.segments)
            draft = window.draft(frame)
            fits.append(window.accept(draft, window.attempt(draft)).fit)
        fit, constraints = Fit(*np.sum(fits, axis=0).tolist()), window.segments[-1].constraints
        return _Trial(fit, constraints.support, twist, fit.conflict_share < _CLEAN and not constraints.free_turns.size)

    def _best_near(self, guess: Array) -> _Trial:
        found, measured = self._try(guess), self._window.segments[0].observability
        if measured.has_velocity and (measured.has_turn_rate or found.is_clean):
            return found
        has_no_rival = self._has_searched or self._window.segments[-1].is_easy
        if found.is_clean and found.support >= FIRM_SUPPORT and has_no_rival:
            return found
        shift = _MEASURED_STEP[0] if measured.has_velocity else _UNKNOWN_STEP[0] * self._second.voxel_size
        turn = _MEASURED_STEP[1] if measured.has_turn_rate else _UNKNOWN_STEP[1]
        twists = self._twists_by_planes(guess, np.repeat([shift, turn], 3), found)
        for other in map(self._try, [twist for twist in twists if not self._leads_to(twist, found)]):
            # A scan pattern matches itself, so a standstill that few planes confirm has no claim to stay.
            is_weak = not measured.has_velocity and found.support < ENOUGH_SUPPORT
            is_cleaner = other.fit.conflicts < found.fit.conflicts and not found.fit.is_clearly_better_than(other.fit)
            if other.fit.is_clearly_better_than(found.fit) or (is_weak and is_cleaner):
                found = other
        if not measured.has_velocity and found.support < FIRM_SUPPORT:  # foliage has few planes, but it overlaps
            for twist in self._twists_by_overlap():
                if not found.fit.is_clearly_better_than((other := self._try(twist)).fit):
                    found = other if other.support >= FIRM_SUPPORT else other._replace(twist=twist)
        return found

    def _may_match_itself(self, trial: _Trial) -> bool:
        """Whether it is a standstill that few planes confirm. A scan pattern, or traffic that keeps pace, gives one."""
        is_standstill = math.hypot(*trial.twist[:3]) * self._seconds < REACH * self._second.voxel_size
        has_velocity = self._window.segments[0].observability.has_velocity
        return is_standstill and not has_velocity and trial.support < ENOUGH_SUPPORT

    def _leads_to(self, twist: Array, trial: _Trial) -> bool:
        """Whether a registration from there would end where that trial did."""
        size = self._second.voxel_size
        return reach_of((twist - trial.twist) * self._seconds, 1, 6, LEVER * size) < _SAME_PLACE * size

    def _twists_by_planes(self, guess: Array, deviations: Array, found: _Trial) -> list[Array]:
        self._begin(guess)
        second, pose = self._second, retract(self._pose, guess * self._seconds)
        keypoints, twist = second.keypoints.at_most(SEARCH_POINTS), self._window.segments[0].curve.mean_twist()
        points = place_at_twist(twist, keypoints.vectors, keypoints.times - second.time.last)
        match, covariance = self._window.map.planes.match, np.diag(deviations**2)
        known = (
            between(pose, retract(self._pose, found.twist * self._seconds)) if found.support >= FIRM_SUPPORT else None
        )
        steps = search(points, np.ones(len(keypoints)), pose, covariance, match, second.voxel_size, known=known)
        return [between(self._pose, retract(pose, step)) / self._seconds for step in steps]

    def _twists_by_overlap(self) -> list[Array]:
        peaks, least = Overlap(self._first, self._second).search(np.eye(3)), LEAST_SHIFT * self._second.voxel_size
        return [peak.twist(self._seconds) for peak in peaks[:1] if np.linalg.norm(peak.vector) > least]

    def _try(self, twist: Array) -> _Trial:
        trial = self._replay(twist, [self._second])
        self._trials.append(trial._replace(twist=self._window.newest_state().mean_twist))
        return self._trials[-1]

    def _begin(self, twist: Array) -> None:
        self._window.begin_map(self._first, self._pose, twist, keeps_biases=not self._has_begun)
        self._has_begun = True
        self._window.map.update(self._window.segments)
