"""What happens to each frame. `Estimator._advance` is the state machine."""

import math
from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import pose_from_mount, transformed
from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.stopwatch import Stopwatch
from steam_dicp_ros.core.runtime.workers import Workers
from steam_dicp_ros.core.solver.window import SolveError
from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.core.trajectory.motions import ALL_MOTIONS, NO_MOTIONS
from steam_dicp_ros.estimate import Estimate, Health, ImuState, TrackingState
from steam_dicp_ros.scan import Scan, seconds_between
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.imu.levelling import Levelling
from steam_dicp_ros.sensors.imu.stream_check import ImuFinding
from steam_dicp_ros.sensors.rig.epochs import Epoch
from steam_dicp_ros.tracking.judgement import why_degraded
from steam_dicp_ros.tracking.lidar_monitor import LidarMonitor
from steam_dicp_ros.tracking.output.base_frame import BaseFrame
from steam_dicp_ros.tracking.output.forecast import Forecast
from steam_dicp_ros.tracking.output.stretch import Reported, Stretch
from steam_dicp_ros.tracking.output.undistortion import undistorted_along, undistorted_at
from steam_dicp_ros.tracking.scan_segment import ScanSegment, best_informed
from steam_dicp_ros.tracking.starting import review_previous, start
from steam_dicp_ros.tracking.tracker import Tracker

_SETTLING_SCANS = 3  # in which the first scan's motion, and so the place of its end, is found
_CONTRADICTION = "the scan contradicts the map"
# Before any usable scan: the pose is the origin, and the twist may be any vehicle's (m, rad, m/s, rad/s).
_UNKNOWN_MOTION = np.diag(np.repeat([1e-4, 1e-4, 20.0, 1.0], 3) ** 2)


class Estimator:
    def __init__(self, config: Config, mount: Array, workers: Workers, stopwatch: Stopwatch) -> None:
        """`mount` is the pose in the base of the reference frame, whose motion is estimated."""
        self._config, self._mount, self._stopwatch = config, mount, stopwatch
        self._map = LocalMap(config, workers)
        first_map = LocalMap(config, workers) if config.calibrate and config.lidars[1:] else None
        self._tracker = Tracker(config, self._mount, self._map, stopwatch, first_map)
        self.lidars = LidarMonitor(config, self._tracker, self._map if first_map is None else first_map)
        self._base = BaseFrame(self._mount, pose_from_mount(config.initial_pose))
        self.imu, self._levelling = self._tracker.imu, Levelling(config.level_with_gravity)
        self._origin = self._base.to_odom @ mount
        self._first: Frame | None = None  # its end stays at the origin while the window still moves it
        self.forecast: Forecast | None = None  # from the last state that was reported
        self._state: SensorState | None = None  # the last one solved
        self._coasted: SensorState | None = None  # the last one reported, if its scan's points did not count
        self._used_ns, self._lost = 0, False  # the end of the last scan whose points did, and whether one since could
        self._reported: WeakKeyDictionary[Scan, Reported] = WeakKeyDictionary()
        self._up: Array | None = None  # in the odometry frame
        self.settled: tuple[Stretch, ...] = ()  # the scans that the last update took out of the window

    def update(self, epoch: Epoch, deadline: float) -> Estimate:
        epoch = self.lidars.placed(epoch)
        before = [segment for segment in self._tracker.segments if segment.frame.is_scan]
        try:
            tracking, cause = self._advance(epoch, deadline)
        except (SolveError, np.linalg.LinAlgError) as error:
            self._tracker.close()
            tracking, cause = TrackingState.COASTING, f"the solve failed: {error}"
        remaining = [segment.frame.scan for segment in self._tracker.segments]
        self.settled = tuple(self._stretch(segment) for segment in before if segment.frame.scan not in remaining)
        estimate = self._report(epoch, tracking, cause)
        self._reported[epoch.frame.scan] = Reported(estimate.pose_covariance, self._up, epoch.frame is self._first)
        return estimate

    def _advance(self, epoch: Epoch, deadline: float) -> tuple[TrackingState, str]:
        """The tracking state after this epoch, and its cause if that is a fault."""
        config, tracker, last, frame = self._config, self._tracker, self._state, epoch.frame
        unusable = self._why_unusable(frame)
        if last is None:
            if not unusable:
                start(tracker, frame, self._mount)
            return (TrackingState.COASTING, unusable) if unusable else (TrackingState.STARTING, "")
        resumes = self._lost or not tracker.segments or self._is_gap(self._used_ns, frame)
        tracker.bridge(frame, last, self._is_gap(last.stamp_ns, frame))
        if unusable:
            tracker.extend(replace(frame.without_points(), doppler=None), (), deadline)
            return TrackingState.COASTING, unusable
        if resumes:
            return self._resume(epoch, deadline)
        with self._stopwatch.stage("start"):
            has_new_map = review_previous(config, tracker, frame, last, self.lidars.usable(epoch))
            others = self.lidars.admitted(epoch)
        if not tracker.extend(frame, others, deadline):
            return TrackingState.LOST, _CONTRADICTION
        with self._stopwatch.stage("start"):
            self.lidars.review(epoch)
        if has_new_map:
            return TrackingState.RECOVERING, "the verdict on Doppler has changed, so a new map begins"
        cause = why_degraded(config, tracker.segments, tracker.registration, self._base.axis_names)
        return TrackingState.DEGRADED if cause else TrackingState.TRACKING, cause

    def _resume(self, epoch: Epoch, deadline: float) -> tuple[TrackingState, str]:
        """In the old map, or else in a new one. A lost track first waits `max_gap` for the old one to fit."""
        tracker, frame = self._tracker, epoch.frame
        message = f"resumed after {seconds_between(self._used_ns, frame.end_ns):.2f} s without a usable scan"
        if tracker.extend(frame, self.lidars.usable(epoch), deadline, self._lost) and tracker.segments[-1].is_matched:
            return TrackingState.RECOVERING, message
        if self._lost and not self._is_gap(self._used_ns, frame) and not tracker.segments[-1].has_points:
            return TrackingState.LOST, _CONTRADICTION
        state = tracker.newest_state()
        tracker.close()
        tracker.begin_map(frame, state.pose, state.twist)
        return TrackingState.RECOVERING, message + ", with a new map"

    def update_map(self) -> None:
        """Call after each `update`. The estimate need not wait for it."""
        if self._tracker.segments:
            with self._stopwatch.stage("map"):
                self._tracker.update_map()

    def foresee(self, frame: Frame, cause: str) -> Estimate:
        """The extrapolated estimate for a frame whose stamp is pending. It changes no state."""
        after_gap = self._state is not None and self._is_gap(self._used_ns, frame)
        tracking = TrackingState.RECOVERING if after_gap else TrackingState.COASTING
        health = replace(self._health(Epoch(frame), tracking, cause), stamp_in_doubt=True)
        return self._base.estimate(self._extrapolated(frame), health, ALL_MOTIONS)

    def window(self) -> tuple[Stretch, ...]:
        return tuple(self._stretch(segment) for segment in self._tracker.segments if segment.frame.is_scan)

    def keypoints(self) -> Array:
        if self._coasted is not None or not self._tracker.segments:
            return np.empty((0, 3))
        newest = self._tracker.segments[-1]
        return transformed(self._base.to_odom, newest.place(newest.planes.keypoints).T)

    def local_map(self) -> Array:
        return transformed(self._base.to_odom, self._map.points())

    def undistorted(self, frame: Frame) -> Array:
        """All points of the newest frame's scan, (N, 3), in the lidar's frame at its end."""
        if self._tracker.segments and self._tracker.segments[-1].frame.scan is frame.scan:
            return undistorted_along(self._tracker.segments[-1].curve, frame)
        return undistorted_at(np.zeros(6) if self._state is None else self._state.twist, frame)

    def _stretch(self, segment: ScanSegment) -> Stretch:
        return Stretch(segment, self._mount, self._base.to_odom, self._reported[segment.frame.scan])

    def _is_gap(self, since_ns: int, frame: Frame) -> bool:
        return frame.end_ns - since_ns > 1e9 * frame.time.longest_interval(self._config.max_gap)

    def _why_unusable(self, frame: Frame) -> str:
        enough = frame.has_geometry and len(frame.keypoints) >= self._config.min_matches
        if not enough and self._tracker.ego_of(frame) is None:
            return f"the scan has only {len(frame.keypoints)} usable keypoints"
        return "" if self.lidars.may_be_primary(frame) else "the only lidar with usable scans has a wrong mount"

    def _report(self, epoch: Epoch, tracking: TrackingState, message: str) -> Estimate:
        tracker, frame, last = self._tracker, epoch.frame, self._state
        state = tracker.newest_state() if tracker.segments else self._extrapolated(frame)
        if tracking is TrackingState.STARTING:
            self._first = frame
        if tracker.segments:
            self._state = state
            self._place_the_map(state, 0.0 if last is None else seconds_between(last.stamp_ns, state.stamp_ns))
        if tracking in (TrackingState.COASTING, TrackingState.LOST):
            self._coasted, self._lost = state, self._lost or tracking is TrackingState.LOST
            health, motions = self._health(epoch, tracking, message), (ALL_MOTIONS, NO_MOTIONS)
        else:
            if self._coasted is not None and last is not None:
                self._base.carry_on_from(last.extrapolated(state.stamp_ns, None).pose, state)
            self._coasted, self._lost, self._used_ns = None, False, frame.end_ns
            (fit, iterations, *_), newest = tracker.registration, best_informed(tracker.segments)
            health = self._health(
                epoch, tracking, message, int(fit.inliers), iterations, tracker.dopplers[frame.lidar].standstill
            )
            motions = (
                (NO_MOTIONS, NO_MOTIONS) if last is None else (newest.constraints.unconstrained, newest.unobserved())
            )
        if self._state is not None:
            self.forecast = Forecast(self._base, state, frame.time, health, *motions)
        return self._base.estimate(state, health, *motions)

    def _place_the_map(self, state: SensorState, seconds: float) -> None:
        """In the odometry frame, whose origin is the first scan's end, and in which gravity keeps its direction."""
        base, segments = self._base, self._tracker.segments
        is_starting = segments[0].frame is self._first
        if is_starting and len(segments) <= _SETTLING_SCANS:
            base.to_odom = self._origin @ inverse(segments[0].knots.poses[-1])
            self._levelling.first_turn = base.to_odom[:3, :3]
        self._up = None
        if self.imu is not None and (gravity := self._tracker.gravity()):
            base.to_odom = self._levelling.levelled(
                base.to_odom,
                state.pose[:3, 3],
                gravity,
                self.imu.knows_up_from_down,
                math.inf if is_starting else seconds,
            )
            if self.imu.knows_up_from_down:
                self._up = base.to_odom[:3, :3] @ gravity[1] / math.hypot(*gravity[1])

    def _extrapolated(self, frame: Frame) -> SensorState:
        if self._state is None:
            return SensorState(frame.end_ns, self._mount, np.zeros(6), np.zeros(6), _UNKNOWN_MOTION)
        velocity, turn_rates = (
            self._tracker.velocity_of(frame),
            self._tracker.turn_rates(frame, self._state.stamp_ns),
        )
        return self._state.carried_to(frame.end_ns, velocity, turn_rates)

    def _health(
        self,
        epoch: Epoch,
        tracking: TrackingState,
        message: str,
        inliers: int = 0,
        iterations: int = 0,
        standstill: bool = False,
    ) -> Health:
        frame = epoch.frame
        doppler, imu, lidars = (
            self._tracker.dopplers[frame.lidar].state_of(frame),
            ImuFinding(ImuState.DISABLED) if self.imu is None else self.imu.finding(frame),
            self.lidars.health(epoch),
        )
        advice = [frame.advice, self._tracker.dopplers[frame.lidar].check.advice() if doppler.is_rejection else ""]
        message = "; ".join(filter(None, (message, *([one.message for one in lidars] or advice), imu.message)))
        noise = 0.0 if frame.ego is None else frame.ego.noise
        return Health(
            tracking,
            doppler,
            message,
            len(frame.keypoints),
            inliers,
            iterations,
            noise,
            standstill=standstill,
            imu=imu.state,
            lidars=lidars,
        )
