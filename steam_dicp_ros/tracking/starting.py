"""Beginning a map, and beginning it again when the next scan shows that its motion was wrong."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.degeneracy import ENOUGH_SUPPORT
from steam_dicp_ros.sensors.geometry.fit import Fit
from steam_dicp_ros.sensors.geometry.overlap import LEAST_SHIFT, Overlap
from steam_dicp_ros.sensors.geometry.rigid_alignment import FIRM_SUPPORT
from steam_dicp_ros.tracking.tracker import Tracker

# Deviations of the step between the first two scans: in metres and radians, and in map voxels and radians.
_MEASURED_STEP, _UNKNOWN_STEP = (0.03, 0.003), (1.5, 0.12)


def start(tracker: Tracker, frame: Frame, pose: Array) -> None:
    """With the velocity that Doppler shows, and with no turn: one scan cannot tell its rate."""
    velocity = tracker.velocity_of(frame)
    tracker.begin_map(frame, pose, np.append(np.zeros(3) if velocity is None else velocity, np.zeros(3)))


def review_previous(config: Config, tracker: Tracker, frame: Frame, last: SensorState, others: Sequence[Frame]) -> bool:
    """Begin again at the previous scan if it began the map, or if `frame` turns the verdict on Doppler.

    True in the second case, which breaks the track.

    The Doppler of `others` stands in where the frame has none: planes alone may follow the traffic.
    """
    previous = tracker.segments[-1]
    if previous.frame.lidar != frame.lidar or not previous.has_points:
        return False
    seconds, twist = seconds_between(last.stamp_ns, frame.end_ns), last.mean_twist
    if previous.opens_window and not previous.is_matched:
        lent = next((one for one in map(tracker.velocity_of, others) if one is not None), None)
        if lent is not None and tracker.ego_of(frame) is None:
            tracker.begin_map(previous.frame, last.pose, np.append(lent, twist[3:]))
            tracker.update_map()
            return False
        twist = _begin_at_best_twist(tracker, previous.frame, last, frame, twist)
    if frame.mount is None and (doppler := tracker.dopplers[0]).review(
        previous.frame, last.pose, frame, retract(last.pose, twist * seconds)
    ):
        _begin_at_best_twist(tracker, previous.frame, last, frame, doppler.check.verdict.twist)
        return True
    return False


class _Trial(NamedTuple):
    """Of a window that was begun with one twist."""

    fit: Fit  # of its second scan
    support: int
    twist: Array  # where the solve ended


def _begin_at_best_twist(tracker: Tracker, first: Frame, last: SensorState, second: Frame, guess: Array) -> Array:
    """Begin a map at `first`, with the twist from which `second` fits it best."""

    def begin(twist: Array) -> None:
        tracker.begin_map(first, last.pose, twist)
        tracker.update_map()

    def trial(twist: Array) -> _Trial:
        begin(twist)
        tracker.extend(second, (), math.inf)
        return _Trial(
            tracker.registration.fit, tracker.segments[-1].constraints.support, tracker.newest_state().mean_twist
        )

    def best(guess: Array) -> _Trial:
        found, segment = trial(guess), tracker.segments[0]
        if not (segment.measures_velocity and segment.measures_turn_rate):
            begin(guess)
            shift = _MEASURED_STEP[0] if segment.measures_velocity else _UNKNOWN_STEP[0] * second.voxel_size
            turn = _MEASURED_STEP[1] if segment.measures_turn_rate else _UNKNOWN_STEP[1]
            for other in map(trial, tracker.search(second, guess, np.repeat([shift, turn], 3))):
                # A scan pattern matches itself, so a standstill that few planes confirm has no claim to stay.
                is_weak = not segment.measures_velocity and found.support < ENOUGH_SUPPORT
                is_cleaner = other.fit.conflicts < found.fit.conflicts and not found.fit.is_clearly_better_than(
                    other.fit
                )
                if other.fit.is_clearly_better_than(found.fit) or (is_weak and is_cleaner):
                    found = other
        if not segment.measures_velocity and found.support < FIRM_SUPPORT:  # foliage has few planes, but it overlaps
            for peak in Overlap(first, second).search(np.eye(3))[:1]:
                if np.linalg.norm(peak.vector) > LEAST_SHIFT * second.voxel_size:
                    other = trial(twist := peak.twist(seconds_between(first.end_ns, second.end_ns)))
                    other = other if other.support >= FIRM_SUPPORT else other._replace(twist=twist)
                    found = found if found.fit.is_clearly_better_than(other.fit) else other
        return found

    found = best(guess)
    if (
        (imu := tracker.imu) is not None
        and tracker.turn_rates(second, first.end_ns) is not None
        and not imu.is_verified
    ):
        imu.set_testing(True)
        without = best(np.append(guess[:3], np.zeros(3)))
        if without.fit.is_clearly_better_than(found.fit):
            found = without
        else:
            imu.set_testing(False)
    begin(found.twist)
    return found.twist
