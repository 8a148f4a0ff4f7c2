"""From the tracker's window to what users get: each scan's estimate, its points, and the smoothed trajectory."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import pose_from_mount, transformed
from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.core.trajectory.motions import ALL_MOTIONS, NO_MOTIONS
from steam_dicp_ros.estimate import Estimate, Health, TrackingState
from steam_dicp_ros.scan import Scan, seconds_between
from steam_dicp_ros.sensors.frame import Epoch, Frame
from steam_dicp_ros.tracking.output.base_frame import BaseFrame
from steam_dicp_ros.tracking.output.forecast import Forecast
from steam_dicp_ros.tracking.output.hindsight import Hindsight
from steam_dicp_ros.tracking.output.levelling import Levelling
from steam_dicp_ros.tracking.output.stretch import Reported, Stretch
from steam_dicp_ros.tracking.output.undistortion import undistorted_along, undistorted_at
from steam_dicp_ros.tracking.scan_segment import ScanSegment, best_informed
from steam_dicp_ros.tracking.sensors import Sensors
from steam_dicp_ros.tracking.tracker import Outcome, Tracker

_SETTLING_SCANS = 3  # in which the first scan's motion, and so the place of its end, is found


class Reporter:
    def __init__(self, config: Config, mount: Array, tracker: Tracker, sensors: Sensors) -> None:
        self.forecast: Forecast | None = None  # from the last state that was reported
        self.settled: tuple[Stretch, ...] = ()  # the scans that left the window with the last one
        self._tracker, self._sensors, self._mount = tracker, sensors, mount
        self._base = BaseFrame.of(mount, pose_from_mount(config.initial_pose))
        self._origin, self._levelling = self._base.to_odom @ mount, Levelling(config.level_with_gravity)
        self._first: Scan | None = None  # its end stays at the origin while the window still moves it
        self._last: SensorState | None = None  # the last one solved, as of the last report
        self._has_coasted = False  # whether the last scan's points did not count
        self._scans: list[ScanSegment] = []  # those in the window, as of the last report
        self._hindsight, self._given_out = Hindsight(), mount  # and the last pose that users got, in the map
        self._reported: WeakKeyDictionary[Scan, Reported] = WeakKeyDictionary()

    def report(self, epoch: Epoch, outcome: Outcome) -> Estimate:
        """The estimate for the scan that the tracker has just taken."""
        frame, segments, last = epoch.frame, self._tracker.window.segments, self._last
        before, self._scans = self._scans, [segment for segment in segments if segment.frame.is_scan]
        remaining = [segment.frame.scan for segment in self._scans]
        self.settled = tuple(self._stretch(segment) for segment in before if segment.frame.scan not in remaining)
        if outcome.state is TrackingState.STARTING:
            self._first = frame.scan

        self._last, up = self._tracker.state, None
        if segments and (state := self._last) is not None:
            up = self._place_the_map(state, 0.0 if last is None else seconds_between(last.stamp_ns, state.stamp_ns))
        else:
            state = self._tracker.extrapolated(frame, frame.end_ns)
        motions = (ALL_MOTIONS, NO_MOTIONS) if outcome.is_coasted else (NO_MOTIONS, NO_MOTIONS)
        if last is not None and not outcome.is_coasted:
            newest = best_informed(segments)
            motions = newest.constraints.unconstrained, newest.unobserved()
            if self._has_coasted:
                coasted = last.carried(self._sensors.predict(last.guess(state.stamp_ns, frame.time.step_ns), []))
                self._base = self._base.carried_on_from(coasted.pose, state)
        outcome = self._in_hindsight(outcome, state, before)
        self._has_coasted, health = outcome.is_coasted, self._health(epoch, outcome)
        if self._last is not None:
            self.forecast = Forecast(self._base, state, frame.time, health, *motions)
        estimate = self._base.estimate(state, health, *motions)
        self._reported[frame.scan] = Reported(estimate.pose_covariance, up, frame.scan is self._first)
        return estimate

    def foresee(self, frame: Frame, reason: str) -> Estimate:
        """The extrapolated estimate for a frame whose stamp is pending. It changes nothing."""
        state = TrackingState.RECOVERING if self._tracker.follows_gap(frame) else TrackingState.COASTING
        health = replace(self._health(Epoch(frame), Outcome(state, reason)), stamp_in_doubt=True, standstill=False)
        return self._base.estimate(self._tracker.extrapolated(frame, frame.end_ns), health, ALL_MOTIONS)

    def window(self) -> tuple[Stretch, ...]:
        return tuple(map(self._stretch, self._scans))

    def keypoints(self) -> Array:
        if self._has_coasted or not self._scans:
            return np.empty((0, 3))
        return transformed(self._base.to_odom, self._scans[-1].place(self._scans[-1].planes.keypoints).T)

    def local_map(self) -> Array:
        return transformed(self._base.to_odom, self._tracker.map.planes.points())

    def undistorted(self, frame: Frame, scan: Scan) -> Array:
        """All points of `scan`, which stands for the newest frame's, (N, 3), in the lidar's frame at its end."""
        if self._scans and (newest := self._scans[-1]).frame.scan is frame.scan:
            return undistorted_along(newest.curve, replace(frame, scan=scan, elevation=newest.frame.elevation))
        return undistorted_at(np.zeros(6) if self._last is None else self._last.twist, replace(frame, scan=scan))

    def _in_hindsight(self, outcome: Outcome, state: SensorState, before: Sequence[ScanSegment]) -> Outcome:
        """Take `tracking` back if the last pose has been corrected by much, or a correction is still fading in."""
        if len(self._scans) > 2 and before and (previous := self._scans[-2]).frame.scan is before[-1].frame.scan:
            self._hindsight.compare(previous.frame.end_ns, self._given_out, previous.knots.poses[-1])
        self._given_out = self._base.given_out(state.pose, state.stamp_ns)
        if self._given_out is not state.pose:
            self._hindsight.compare(state.stamp_ns, self._given_out, state.pose)
        if outcome.state is TrackingState.TRACKING and (doubt := self._hindsight.doubt(state.stamp_ns)):
            return outcome._replace(state=TrackingState.DEGRADED, message=doubt)
        return outcome

    def _stretch(self, segment: ScanSegment) -> Stretch:
        return Stretch(segment, self._mount, self._base.to_odom, self._reported[segment.frame.scan])

    def _place_the_map(self, state: SensorState, seconds: float) -> Array | None:
        """Hold the odometry frame's origin at the first scan's end, and keep the frame level. Gives up, if known."""
        segments = self._tracker.window.segments
        is_starting = segments[0].frame.scan is self._first
        if is_starting and len(segments) <= _SETTLING_SCANS:
            self._base = self._base._replace(to_odom=self._origin @ inverse(segments[0].knots.poses[-1]))
            self._levelling.first_turn = self._base.to_odom[:3, :3]
        if (gravity := next(filter(None, (sensor.gravity() for sensor in self._sensors)), None)) is None:
            return None
        seconds = math.inf if is_starting else seconds
        to_odom = self._levelling.levelled(self._base.to_odom, state.pose[:3, 3], gravity, seconds)
        self._base = self._base._replace(to_odom=to_odom)
        return to_odom[:3, :3] @ gravity.now / math.hypot(*gravity.now) if gravity.is_verified else None

    def _health(self, epoch: Epoch, outcome: Outcome) -> Health:
        fields: dict[str, Any] = {"keypoints": len(epoch.frame.keypoints)}
        if (registration := outcome.registration) is not None:
            fields |= {"inliers": int(registration.fit.inliers), "iterations": registration.iterations}
            fields["keypoints"] = len(self._tracker.window.segments[-1].frame.keypoints) or fields["keypoints"]
        messages = [outcome.message]
        for sensor in self._sensors:
            own = sensor.health(epoch, not outcome.is_coasted)
            fields |= own.fields
            messages.append(own.message)
        return Health(outcome.state, message="; ".join(filter(None, messages)), **fields)
