"""The IMU's part in tracking: whether it is trusted, and the levelling of the odometry frame."""

import math

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.estimate import ImuState
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.imu.check import GyroCheck
from steam_dicp_ros.sensors.imu.levelling import Levelling
from steam_dicp_ros.sensors.imu.stream_check import ImuFinding
from steam_dicp_ros.tracking.output.base_frame import BaseFrame
from steam_dicp_ros.tracking.tracker import Tracker

_RATE_SIGMAS = 3.0  # deviations of a scan's attitude, by which its turn may be wrong


class ImuMonitor:
    def __init__(self, config: Config, tracker: Tracker, base: BaseFrame) -> None:
        self._tracker, self._base, self._check = tracker, base, GyroCheck()
        self._finding = ImuFinding(ImuState.TESTING if config.use_imu else ImuState.DISABLED)
        self._levelling = Levelling(base.to_odom) if config.level_with_gravity else None

    def finding(self, frame: Frame) -> ImuFinding:
        """For a frame that is about to be solved. One whose stamp is pending has no samples, and changes nothing."""
        if frame.imu is not None:
            verdict = self._check.verdict
            self._finding = verdict if verdict.state.is_fault or frame.imu.fault is None else frame.imu.fault
        return self._finding

    def review(self, frame: Frame, state: SensorState) -> None:
        """After a solve. The scan before the newest has been smoothed, so it is that one which tests the gyroscope."""
        segments, gyroscope = self._tracker.segments, self._tracker.gyroscope
        if gyroscope is None or frame.imu is None:
            return
        track = frame.imu.track
        if len(segments) > 1 and track is not None:
            previous = segments[-2]
            if not previous.opens_window and previous.frame.imu is not None and previous.frame.imu.fault is None:
                attitude_deviation = math.sqrt(sorted(state.covariance.diagonal()[3:6].tolist())[1])
                noise = _RATE_SIGMAS * attitude_deviation / previous.curve.timeline.seconds
                self._check.update(track, previous.curve, previous.constraints.free_turns, noise)
        verdict = self._check.verdict.state
        gyroscope.trust(verdict.is_used)
        if self._levelling is not None:
            if verdict is ImuState.MISALIGNED:
                self._levelling.forget()
            usable = None if verdict.is_fault else track
            self._base.to_odom = self._levelling.levelled(self._base.to_odom, state, usable, verdict.is_used)
