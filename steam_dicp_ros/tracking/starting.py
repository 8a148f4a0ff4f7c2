"""Beginning a map, and beginning it again when the next scan shows that its motion was wrong."""

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.scan_pair import ScanPair
from steam_dicp_ros.tracking.tracker import Tracker


def start(tracker: Tracker, frame: Frame, pose: Array) -> None:
    """With the velocity that Doppler shows, and with no turn: one scan cannot tell its rate."""
    velocity = tracker.velocity_of(frame)
    tracker.begin_map(frame, pose, np.append(np.zeros(3) if velocity is None else velocity, np.zeros(3)))


def review_previous(config: Config, tracker: Tracker, frame: Frame, last: SensorState) -> None:
    """Begin again at the previous scan if it began the map, or if `frame` turns the verdict on Doppler."""
    previous, twist = tracker.segments[-1], None
    if previous.frame.lidar != frame.lidar:
        return
    if len(tracker.segments) == 1 and not previous.is_matched:
        velocity = last.mean_twist[:3] if previous.measures_velocity else None
        twist = ScanPair(config, previous.frame, frame).find_twist(velocity, last.up)
    if frame.mount is None:
        step = (last.mean_twist if twist is None else twist) * seconds_between(last.stamp_ns, frame.end_ns)
        if (doppler := tracker.dopplers[0]).review(previous.frame, last.pose, frame, retract(last.pose, step)):
            twist = ScanPair(config, previous.frame, frame).align(doppler.check.verdict.twist).twist
    if twist is not None:
        tracker.begin_map(previous.frame, last.pose, twist)
        tracker.update_map()
