"""Testing the mount of a further lidar against the trajectory and the map, before its points are used and ever after.

Doppler shows at once if it is turned away from the direction of travel. A turn about that direction, or a wrong place,
shows only when its points meet planes that another lidar mapped. A mount that is estimated learns from those tests, and
is sought anew when it fails them. One that is held, or is not found, is left out.
"""

import math
from collections.abc import Sequence

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.core.trajectory.knots import reach_of
from steam_dicp_ros.estimate import LidarState
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.rig.clock_search import ClockSearch
from steam_dicp_ros.sensors.rig.mount import KNOWN_TIME, TIME, TURN, LidarMount, with_noise
from steam_dicp_ros.sensors.rig.mount_alignment import MountAlignment, align_scan

_LARGEST_TURN, _LARGEST_SHIFT = math.radians(1.5), 0.5  # rad, m; held errors below them do less harm than its loss
_KNOWN_TURN, _KNOWN_PLACE = math.radians(0.5), 0.04  # rad, map voxels: enough to use its points
_SIGMAS = 4.0  # of the estimate, by which a test may miss it
_SURPRISE = 30.0  # the squared deviations of six values
_DOPPLER_TOLERANCE = 0.1  # m/s RMS, for the biases of two lidars and the vibration between them
_LEAST_CHANGE, _USUAL_GAIN = 0.02, 0.04  # m/s RMS; the weight of each scan in what is usual
_SHOWN_SHARE = 0.5  # of a velocity across a wide view shows in its Doppler
_TELLING_SPEED = 4.0  # m/s; slower, that tolerance hides a turn of a few degrees
_SCANS_IN_A_ROW = 8  # whose Doppler disagrees give a verdict
_FEWEST_INLIERS = 50  # that make a finding
_CLEAN_FIT = 3.0  # inliers for each conflict; fewer, and the alignment may have stopped short
_PROBATION_SCANS = 40  # a lidar that meets no planes in this time cannot spoil any
_LEAST_MOTION = 0.3  # m/s of its points; at rest, no new planes are met
_PROVEN_SCANS = 100  # after which a search has succeeded, and a new failure is a new fault
_TESTING_PERIOD, _LEARNING_PERIOD, _USUAL_PERIOD = 3, 5, 20  # scans between two alignments
_UNKNOWN_CLOCK = 0.2  # s; more shows in the speeds
_YOUNG_SCANS = 5  # a map that is still being laid would take up the error of the mount
_SEARCHES = 2  # in a row, the second of which includes the clock


class MountCheck:
    def __init__(self, config: Config, mount: LidarMount | None) -> None:
        """`mount` is None if it is held as given."""
        self._mount, self._noise, self._searches = mount, config.point_noise, 0
        self._was_confirmed, self._age = False, 0
        self._clock, self._given_ns = ClockSearch(), 0
        self._tolerated_turn = _LARGEST_TURN if mount is None else _KNOWN_TURN
        self._usual_difference, self._usual_change = np.zeros(3), 0.0  # of its velocity from the trajectory's
        self._begin()

    def _begin(self) -> None:
        self.state, self.message = LidarState.TESTING, ""
        self._scans, self._probation, self._next_alignment = 0, 0, _TESTING_PERIOD
        self._disagreements = self._agreements = self._bad_alignments = 0  # in a row
        self._by_doppler = self._by_planes = ""  # what each holds against the mount
        self._heading_tested = False

    @property
    def is_trusted(self) -> bool:
        return self.state is LidarState.ACTIVE and not self._disagreements

    def usable(self, frame: Frame, needs_doppler: bool) -> Frame | None:
        """What the window may have of a scan. Doppler helps to find the mount, and leaves nothing in the map."""
        if self.is_trusted:
            return frame
        is_sought = self._mount is not None and self.state is LidarState.TESTING and not self._disagreements
        return frame.without_points() if is_sought and (needs_doppler or self._age > _YOUNG_SCANS) else None

    def admit(self) -> None:
        """There is no other lidar to test it against."""
        self._disagreements = 0
        if self.state is LidarState.TESTING:
            self.state = LidarState.ACTIVE

    def test_doppler(self, frame: Frame, curve: Curve, comparable: bool) -> None:
        """Before the scan is used, with the curve that holds its middle."""
        if comparable and frame.doppler is not None and len(frame.doppler.samples):
            self._compare_velocities(frame, curve)
        else:
            self._disagreements, self._by_doppler = 0, ""
        self._judge(False)

    def test_clock(self, frame: Frame, curves: list[Curve]) -> None:
        """For a scan whose Doppler is in use."""
        if frame.offset.given_ns != self._given_ns:
            self._clock, self._given_ns = ClockSearch(), frame.offset.given_ns
        if (
            self._mount is not None
            and self.state is not LidarState.MISALIGNED
            and (found := self._clock.update(frame, curves))
        ):
            self._mount.set_time(*found)
            self._begin()

    def test_planes(self, frame: Frame, curves: Sequence[Curve], local_map: LocalMap) -> None:
        """Once `curves` cover the scan."""
        twist = curves[-1].mean_twist()
        is_moving = reach_of(twist, 1, 6) > _LEAST_MOTION
        self._scans, self._probation = self._scans + 1, self._probation + (is_moving or self._mount is None)
        if self._mount is not None and self.is_trusted:
            self._mount.drive(is_moving * frame.time.period, math.hypot(*twist[:3]))
        confirms, self._age = False, self._age + 1
        if self._scans >= self._next_alignment:
            covariance = None if self._mount is None else self._mount.covariance
            found = align_scan(frame, curves, local_map, self._noise, covariance)
            confirms = found is not None and self._weigh(frame, found)
            is_learning = self._mount is not None and not self._mount.is_settled and is_moving
            period = _LEARNING_PERIOD if is_learning else _USUAL_PERIOD
            is_sought = (
                self.state is LidarState.TESTING and not confirms and (is_moving or self._scans < _PROBATION_SCANS)
            )
            self._next_alignment = self._scans + (_TESTING_PERIOD if self._bad_alignments == 1 or is_sought else period)
        self._judge(confirms)

    def _judge(self, is_confirmed: bool) -> None:
        self.message, mount = self._by_doppler or self._by_planes, self._mount
        if self.message and mount is not None and self._searches < _SEARCHES:
            mount.reopen(self._was_confirmed, _UNKNOWN_CLOCK * (self._searches > 0 or not self._was_confirmed))
            self._searches, self._was_confirmed = self._searches + 1, False
            self._begin()
            self._disagreements = 1  # the next scan has to agree first
        elif self.message:
            self.state = LidarState.MISALIGNED
        elif self.state is LidarState.MISALIGNED and mount is not None:
            self._begin()
        elif self.state is LidarState.MISALIGNED or is_confirmed or self._has_served_probation():
            if self.state is LidarState.ACTIVE and self._probation > _PROVEN_SCANS:
                self._searches = 0
            self.state = LidarState.ACTIVE
            self._was_confirmed |= is_confirmed

    def _has_served_probation(self) -> bool:
        return self._probation >= _PROBATION_SCANS * (1 if self._knows_time() else 3) and not self._bad_alignments

    def _knows_time(self) -> bool:
        return self._mount is None or self._mount.covariance[TIME, TIME] < KNOWN_TIME**2

    def _compare_velocities(self, frame: Frame, curve: Curve) -> None:
        assert frame.ego is not None and frame.doppler is not None and frame.mount is not None
        twist, mount = curve.twist_near(frame.stamp_ns, frame.ego.time), frame.mount
        expected, seen = (twist[:3] + np.cross(twist[3:], mount[:3, 3])) @ mount[:3, :3], frame.ego.velocity
        speed = float(np.linalg.norm(expected))
        mismatch = _along_rays(seen - expected, frame)
        change = _along_rays(seen - expected - self._usual_difference, frame)
        explained = self._explained_mismatch(speed, twist, frame.ego.acceleration)
        # Its own Doppler bias hides a slight knock, but that bias does not change at once.
        is_steady = self._mount is not None and self._mount.is_settled
        is_knocked = is_steady and change > _LEAST_CHANGE + _SIGMAS * self._usual_change
        if is_knocked or mismatch > _DOPPLER_TOLERANCE + _SHOWN_SHARE * self._tolerated_turn * speed + explained:
            self._disagreements, self._agreements = self._disagreements + 1, 0
            # No turn changes the speed. Traffic that fills the view does, and passes.
            is_turned = abs(math.hypot(*seen) - speed) < mismatch
            if self._disagreements >= (_SCANS_IN_A_ROW if is_turned else _PROBATION_SCANS) and not self._by_doppler:
                angle = math.degrees(math.atan2(np.linalg.norm(np.cross(seen, expected)), seen @ expected))
                self._by_doppler = (
                    f"its Doppler shows {np.linalg.norm(seen):.1f} m/s in a direction {angle:.1f} degrees from the "
                    f"others' {speed:.1f} m/s"
                )
            return
        self._usual_difference += _USUAL_GAIN * (seen - expected - self._usual_difference)
        self._usual_change += _USUAL_GAIN * (change - self._usual_change)
        self._disagreements, self._agreements = 0, self._agreements + (speed > _TELLING_SPEED)
        if self._agreements >= _SCANS_IN_A_ROW:
            self._by_doppler, self._heading_tested = "", True

    def _explained_mismatch(self, speed: float, twist: Array, acceleration: Array) -> float:
        if self._mount is None:
            return 0.0
        deviations = np.sqrt(self._mount.covariance.diagonal())
        by_place = math.hypot(*twist[3:]) * deviations[:3].max()
        return _SIGMAS * (
            _SHOWN_SHARE * deviations[TURN].max() * speed + by_place + math.hypot(*acceleration) * deviations[TIME]
        )

    def _weigh(self, frame: Frame, found: MountAlignment) -> bool:
        """Whether the planes confirm the mount."""
        step, jacobian, information, shared_noise, fit, free_turns = found
        shift, turn = float(np.linalg.norm(step[:3])), float(np.linalg.norm(step[3:]))
        if fit.inliers < _FEWEST_INLIERS:
            return False
        if (mount := self._mount) is None:
            is_wrong, is_known = turn > _LARGEST_TURN or shift > _LARGEST_SHIFT, not free_turns or self._heading_tested
        else:
            expected, shared = jacobian @ mount.covariance @ jacobian.T, with_noise(information, shared_noise)
            is_wrong = fit.mostly_conflicts or step @ with_noise(shared, expected) @ step > _SURPRISE
            off_planes = np.sum(information * (expected + np.outer(step, step))) / information[:3, :3].trace()
            is_known = off_planes < (_KNOWN_PLACE * frame.voxel_size) ** 2
            is_known &= mount.covariance[TURN, TURN].trace() < _KNOWN_TURN**2
            is_known &= not free_turns or (self._heading_tested and mount.agrees and self._knows_time())
            if not is_wrong:
                mount.measure(frame, jacobian, step, shared)
        self._bad_alignments = self._bad_alignments + 1 if is_wrong else 0
        if self._bad_alignments >= 2:
            self._by_planes = (
                f"its points fit the map when turned by {math.degrees(turn):.1f} degrees and moved by {shift:.2f} m"
            )
        is_clean = not is_wrong and fit.inliers > _CLEAN_FIT * fit.conflicts
        if is_clean and not free_turns:
            self._by_planes = ""
        return is_clean and is_known


def _along_rays(velocity: Array, frame: Frame) -> float:
    """Its root mean square Doppler. A lidar that faces a wall cannot tell its velocity along that wall."""
    assert frame.doppler is not None
    return math.sqrt(float(np.mean((velocity @ frame.doppler.samples.vectors) ** 2)))
