"""Testing the mount of a further lidar against the trajectory and the map, before its points are used and ever after.

Doppler shows at once if it is turned away from the direction of travel. A turn about that direction, or a wrong place,
shows only when its points meet planes that another lidar mapped. A mount that is estimated learns from those tests, and
is sought anew when it fails them. One that is held, or is not found, is left out.
"""

import math
from collections.abc import Sequence

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.products import gram
from steam_dicp_ros.core.numerics.rotations import cross_matrix
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.core.trajectory.knots import LEVER, reach_of
from steam_dicp_ros.estimate import LidarState
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.evidence import DECISIVE, Evidence
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.mount import TIME, TURN
from steam_dicp_ros.sensors.rig.clock_search import ClockSearch
from steam_dicp_ros.sensors.rig.mount import LidarMount, with_noise
from steam_dicp_ros.sensors.rig.mount_alignment import MountAlignment, align_scan

_LARGEST_TURN, _LARGEST_SHIFT = math.radians(1.5), 0.5  # rad, m; held errors below them do less harm than its loss
_KNOWN_TURN, _KNOWN_PLACE = math.radians(0.5), 0.04  # rad, map voxels: enough to use its points
_SIGMAS = 4.0  # of the estimate, by which a test may miss it
_SURPRISE = 30.0  # the squared deviations of six values
_DOPPLER_TOLERANCE = 0.1  # m/s RMS, for the biases of two lidars and the vibration between them
_LEAST_CHANGE, _USUAL_GAIN = 0.02, 0.04  # m/s RMS; the weight of each scan in what is usual
_SHOWN_SHARE = 0.5  # of a velocity across a wide view shows in its Doppler
_TELLING_SPEED = 4.0  # m/s; slower, that tolerance hides a turn of a few degrees
_OF_A_VELOCITY, _OF_A_SPEED = DECISIVE / 4, DECISIVE / 20  # the evidence of one scan; successive ones err alike
_SHARED_NOISE = np.diag(np.repeat([0.02, math.radians(0.06)], 3) ** 2)  # the trajectory's error against the map
_FEWEST_INLIERS = 50  # that make a finding
_CLEAN_FIT = 3.0  # inliers for each conflict; fewer, and the alignment may have stopped short
_TESTING_SCANS = 40  # a lidar that meets no planes in this time cannot spoil any
_LEAST_MOTION = 0.3  # m/s of its points; at rest, no new planes are met
_PROVEN_SCANS = 100  # after which a search has succeeded, and a new failure is a new fault
_TESTING_PERIOD, _LEARNING_PERIOD, _USUAL_PERIOD = 3, 5, 20  # scans between two alignments
_MOST_PASSED = 10  # scans between two that are used; more are a dropout
_UNKNOWN_CLOCK = 0.2  # s; more shows in the speeds
_INITIAL_SCANS = 5  # a map that is initialising would take up the error of the mount
_SEARCHES = 2  # in a row, the second of which includes the clock
_HYPOTHESES = _FITS, _WRONG = "fits", "wrong"


class MountCheck:
    def __init__(self, config: Config, estimated: LidarMount | None) -> None:
        """`estimated` is None if the mount is held as given."""
        self._estimated, self._noise, self._searches, self._age = estimated, config.point_noise, 0, 0
        self._clock, self._given_ns, self._last_ns = ClockSearch(), 0, 0
        self._tolerated_turn = _LARGEST_TURN if estimated is None else _KNOWN_TURN
        self._usual_difference, self._usual_change = np.zeros(3), 0.0  # of its velocity from the trajectory's
        self._begin()

    def _begin(self) -> None:
        self.state, self.message = LidarState.TESTING, ""
        self._scans, self._moving_scans, self._next_alignment = 0, 0, _TESTING_PERIOD
        self._by_doppler, self._by_planes = Evidence(_HYPOTHESES), Evidence(_HYPOTHESES, _FITS)
        self._complaints: dict[Evidence, str] = {}  # what each last held against the mount
        self._doppler_agrees = self._planes_agree = True  # at the last test

    @property
    def is_trusted(self) -> bool:
        return self.state is LidarState.ACTIVE and self._doppler_agrees

    @property
    def is_proven(self) -> bool:
        """Whether it is trusted, and nothing speaks against its mount or its clock."""
        is_as_given = self._estimated is None or (self._estimated.agrees and self._estimated.knows_time)
        return self.is_trusted and self._planes_agree and is_as_given

    def usable(self, frame: Frame, needs_doppler: bool) -> Frame | None:
        """What the window may have of a scan. Doppler helps to find the mount, and leaves nothing in the map."""
        if self.is_trusted:
            return frame
        is_sought = self._estimated is not None and self.state is LidarState.TESTING and self._doppler_agrees
        return frame.without_points() if is_sought and (needs_doppler or self._age > _INITIAL_SCANS) else None

    def admit(self) -> None:
        """Use the lidar untested, since there is no other to test it against."""
        self._doppler_agrees = True
        if self.state is LidarState.TESTING:
            self.state = LidarState.ACTIVE

    def test_doppler(self, frame: Frame, curve: Curve, comparable: bool) -> None:
        """Compare the scan's velocity with that of the curve that holds its middle, before the scan is used."""
        if comparable and frame.doppler is not None and len(frame.doppler.samples):
            self._compare_velocities(frame, curve)
        else:
            self._doppler_agrees = True
            if self._by_doppler.verdict == _WRONG:  # Doppler can no longer clear it
                self._by_doppler = Evidence(_HYPOTHESES)
        self._judge(False)

    def test_clock(self, frame: Frame, curves: list[Curve]) -> None:
        """Look for a gross offset of the clock, with a scan whose Doppler is in use."""
        if frame.offset.given_ns != self._given_ns:
            self._clock, self._given_ns = ClockSearch(), frame.offset.given_ns
        if self._estimated is None or self.state is LidarState.MISALIGNED:
            return
        if found := self._clock.update(frame, curves):
            self._estimated.set_time(*found)
            self._begin()

    def test_planes(self, frame: Frame, curves: Sequence[Curve], local_map: LocalMap) -> None:
        """Align the scan to the map, if that is due. The `curves` must cover it."""
        twist, estimated = curves[-1].mean_twist(), self._estimated
        is_moving = reach_of(twist, 1, 6, LEVER) > _LEAST_MOTION
        # Scans that were passed over count too, so that a knock shows as soon.
        passed = round(seconds_between(self._last_ns, frame.end_ns) / max(frame.time.period, 0.01))
        passed, self._last_ns = min(max(passed, 1), _MOST_PASSED) if self.is_proven else 1, frame.end_ns
        self._scans, self._age = self._scans + passed, self._age + passed
        self._moving_scans += passed * (is_moving or estimated is None)
        if estimated is not None and self.is_trusted:
            estimated.drive(is_moving * passed * frame.time.period)
        confirms = False
        if self._scans >= self._next_alignment:
            covariance = None if estimated is None else estimated.mount.covariance
            found = align_scan(frame, curves, local_map, self._noise, covariance)
            confirms = found is not None and self._weigh(frame, found)
            self._next_alignment = self._scans + self._alignment_period(is_moving, confirms)
        self._judge(confirms)

    def _alignment_period(self, is_moving: bool, is_confirmed: bool) -> int:
        is_sought = (
            self.state is LidarState.TESTING and not is_confirmed and (is_moving or self._scans < _TESTING_SCANS)
        )
        if is_sought or (not self._planes_agree and self._by_planes.verdict != _WRONG):
            return _TESTING_PERIOD
        is_learning = self._estimated is not None and not self._estimated.is_settled and is_moving
        return _LEARNING_PERIOD if is_learning else _USUAL_PERIOD

    def _judge(self, is_confirmed: bool) -> None:
        against = (self._complaints[one] for one in (self._by_doppler, self._by_planes) if one.verdict == _WRONG)
        self.message, estimated = next(against, ""), self._estimated
        if self.message and estimated is not None and self._searches < _SEARCHES:
            estimated.reopen(_UNKNOWN_CLOCK * (self._searches > 0 or not estimated.mount.is_confirmed))
            self._searches += 1
            self._begin()
            self._doppler_agrees = False  # the next scan has to agree first
        elif self.message:
            self.state = LidarState.MISALIGNED
        elif self.state is LidarState.MISALIGNED and estimated is not None:
            self._begin()
        elif self.state is LidarState.MISALIGNED or is_confirmed or self._has_been_tested_enough():
            if self.state is LidarState.ACTIVE and self._moving_scans > _PROVEN_SCANS:
                self._searches = 0
            self.state = LidarState.ACTIVE
            if estimated is not None:
                estimated.mount.is_confirmed |= is_confirmed

    def _has_been_tested_enough(self) -> bool:
        knows_time = self._estimated is None or self._estimated.knows_time
        return self._moving_scans >= _TESTING_SCANS * (1 if knows_time else 3) and self._planes_agree

    def _compare_velocities(self, frame: Frame, curve: Curve) -> None:
        assert frame.ego is not None and frame.doppler is not None and frame.mount is not None
        twist, mount = curve.twist_near(frame.stamp_ns, frame.ego.time), frame.mount
        expected, seen = (twist[:3] + twist[3:] @ cross_matrix(mount[:3, 3])) @ mount[:3, :3], frame.ego.velocity
        speed, rays = math.hypot(*expected), frame.doppler.samples.vectors
        difference, spread = seen - expected, gram(rays) / rays.shape[1]
        mismatch, change = _along_rays(difference, spread), _along_rays(difference - self._usual_difference, spread)
        explained = self._explained_mismatch(speed, twist, frame.ego.acceleration)
        # Its own Doppler bias hides a slight knock, but that bias does not change at once.
        is_steady = self._estimated is not None and self._estimated.is_settled
        is_knocked = is_steady and change > _LEAST_CHANGE + _SIGMAS * self._usual_change
        tolerance = _DOPPLER_TOLERANCE + _SHOWN_SHARE * self._tolerated_turn * speed + explained
        self._doppler_agrees = not is_knocked and mismatch <= tolerance
        if self._doppler_agrees:
            self._usual_difference += _USUAL_GAIN * (difference - self._usual_difference)
            self._usual_change += _USUAL_GAIN * (change - self._usual_change)
            if speed > _TELLING_SPEED:
                self._by_doppler.add({_FITS: _OF_A_VELOCITY})
            else:
                self._by_doppler.fade()
            return
        # No turn changes the speed. Traffic that fills the view does, and passes.
        is_turned = abs(math.hypot(*seen) - speed) < mismatch
        self._by_doppler.add({_WRONG: _OF_A_VELOCITY if is_turned else _OF_A_SPEED})
        angle = math.degrees(math.atan2(np.linalg.norm(np.cross(seen, expected)), seen @ expected))
        if self.state is not LidarState.MISALIGNED or self._by_doppler not in self._complaints:
            self._complaints[self._by_doppler] = (
                f"its Doppler shows {np.linalg.norm(seen):.1f} m/s in a direction {angle:.1f} degrees from the "
                f"others' {speed:.1f} m/s"
            )

    def _explained_mismatch(self, speed: float, twist: Array, acceleration: Array) -> float:
        if self._estimated is None:
            return 0.0
        deviations = np.sqrt(self._estimated.mount.covariance.diagonal()).tolist()
        by_place = math.hypot(*twist[3:]) * max(deviations[:3])
        return _SIGMAS * (
            _SHOWN_SHARE * max(deviations[TURN]) * speed + by_place + math.hypot(*acceleration) * deviations[TIME]
        )

    def _weigh(self, frame: Frame, found: MountAlignment) -> bool:
        """Whether the planes confirm the mount."""
        step, jacobian, information, fit, free_turns = found
        shift, turn = float(np.linalg.norm(step[:3])), float(np.linalg.norm(step[3:]))
        if fit.inliers < _FEWEST_INLIERS:
            return False
        knows_heading = self._by_doppler.verdict == _FITS
        if (estimated := self._estimated) is None:
            is_wrong, is_known = turn > _LARGEST_TURN or shift > _LARGEST_SHIFT, not free_turns or knows_heading
        else:
            covariance = estimated.mount.covariance
            expected, shared = jacobian @ covariance @ jacobian.T, with_noise(information, _SHARED_NOISE)
            is_wrong = fit.mostly_conflicts or step @ with_noise(shared, expected) @ step > _SURPRISE
            off_planes = np.sum(information * (expected + np.outer(step, step))) / information[:3, :3].trace()
            is_known = off_planes < (_KNOWN_PLACE * frame.voxel_size) ** 2
            is_known &= estimated.mount.turn_variance < _KNOWN_TURN**2
            is_known &= not free_turns or (knows_heading and estimated.agrees and estimated.knows_time)
            if not is_wrong:
                estimated.add_alignment(frame, jacobian, step, shared)
        self._planes_agree, is_clean = not is_wrong, not is_wrong and fit.inliers > _CLEAN_FIT * fit.conflicts
        if is_wrong:
            self._by_planes.add({_WRONG: DECISIVE})
            self._complaints[self._by_planes] = (
                f"its points fit the map when turned by {math.degrees(turn):.1f} degrees and moved by {shift:.2f} m"
            )
        elif is_clean and not free_turns:
            self._by_planes.add({_FITS: 2.0 * DECISIVE})  # a wrong mount does not fit all round by chance
        else:
            self._by_planes.fade()
        return bool(is_clean and is_known)


def _along_rays(velocity: Array, spread: Array) -> float:
    """Its root mean square Doppler, on rays of that mean outer product. A lidar cannot tell its speed along a wall."""
    return math.sqrt(max(velocity @ spread @ velocity, 0.0))
