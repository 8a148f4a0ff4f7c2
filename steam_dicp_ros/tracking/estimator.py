"""What happens to each frame. `Estimator._advance` is the state machine."""

from dataclasses import replace

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import pose_from_mount, transformed
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.stopwatch import Stopwatch
from steam_dicp_ros.core.runtime.workers import Workers
from steam_dicp_ros.core.solver.window import SolveError
from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.core.trajectory.motions import ALL_MOTIONS, NO_MOTIONS, Motions
from steam_dicp_ros.estimate import Estimate, Health, TrackingState
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.rig.epochs import Epoch
from steam_dicp_ros.tracking.imu_monitor import ImuMonitor
from steam_dicp_ros.tracking.judgement import why_degraded
from steam_dicp_ros.tracking.lidar_monitor import LidarMonitor
from steam_dicp_ros.tracking.output.base_frame import BaseFrame
from steam_dicp_ros.tracking.output.forecast import Forecast
from steam_dicp_ros.tracking.output.stretch import Stretch
from steam_dicp_ros.tracking.output.undistortion import undistorted_along, undistorted_at
from steam_dicp_ros.tracking.recovery import is_gap, recover
from steam_dicp_ros.tracking.scan_segment import ScanSegment, best_informed
from steam_dicp_ros.tracking.starting import review_previous, start
from steam_dicp_ros.tracking.tracker import Tracker

_CONTRADICTION = "the scan contradicts the map"
# Before any usable scan: the pose is the origin, and the twist may be any vehicle's (m, rad, m/s, rad/s).
_UNKNOWN_MOTION = np.diag(np.repeat([1e-4, 1e-4, 20.0, 1.0], 3) ** 2)


class Estimator:
    def __init__(self, config: Config, mount: Array, workers: Workers, stopwatch: Stopwatch) -> None:
        """`mount` is the pose in the base of the reference frame, whose motion is estimated."""
        self._config, self._mount, self._stopwatch = config, mount, stopwatch
        self._map = LocalMap(config, workers)
        self._tracker = Tracker(config, self._mount, self._map, stopwatch)
        self._lidars = LidarMonitor(config, self._tracker, self._map)
        self._base = BaseFrame(self._mount, pose_from_mount(config.initial_pose))
        self._imu = ImuMonitor(config, self._tracker, self._base)
        self.gyroscope = self._tracker.gyroscope
        self.forecast: Forecast | None = None  # from the last state that was reported
        self._state: SensorState | None = None  # the last one solved
        self._coasted: SensorState | None = None  # the last one reported, if it was not solved
        self._lost = False
        self.settled: tuple[Stretch, ...] = ()  # the scans that the last update took out of the window

    def update(self, epoch: Epoch, deadline: float) -> Estimate:
        before = tuple(self._tracker.segments)
        try:
            state, message = self._advance(epoch, deadline)
            unsolved = state in (TrackingState.COASTING, TrackingState.LOST)
            estimate = self._coast(epoch, state, message) if unsolved else self._solved(epoch, state, message)
        except (SolveError, np.linalg.LinAlgError) as error:
            self._tracker.close()
            estimate = self._coast(epoch, TrackingState.COASTING, f"the solve failed: {error}")
        remaining = [segment.frame for segment in self._tracker.segments]
        self.settled = tuple(self._stretch(segment) for segment in before if segment.frame not in remaining)
        return estimate

    def _advance(self, epoch: Epoch, deadline: float) -> tuple[TrackingState, str]:
        """The tracking state after this epoch, and its cause if that is a fault."""
        config, tracker, last, frame = self._config, self._tracker, self._state, epoch.frame
        if not self._is_usable(frame):
            return TrackingState.COASTING, f"the scan has only {len(frame.keypoints)} usable keypoints"
        if not self._lidars.may_be_primary(frame):
            return TrackingState.COASTING, "the only lidar with usable scans has a wrong mount"
        if last is None:
            start(tracker, frame, self._mount)
            return TrackingState.STARTING, ""
        if not tracker.segments or is_gap(config, last, frame):  # a lost track or a failed solve closed the window
            resumed = recover(config, tracker, frame, self._lidars.trusted(epoch), last, self._lost)
            return (TrackingState.RECOVERING, resumed) if resumed else (TrackingState.LOST, _CONTRADICTION)
        with self._stopwatch.stage("start"):
            review_previous(config, tracker, frame, last)
            others = self._lidars.admitted(epoch)
        if not tracker.extend(frame, others, deadline):
            tracker.close()
            return TrackingState.LOST, _CONTRADICTION
        cause = why_degraded(config, tracker.segments, tracker.registration, self._base.axis_names)
        return TrackingState.DEGRADED if cause else TrackingState.TRACKING, cause

    def update_map(self) -> None:
        """Call after each `update`. The estimate need not wait for it."""
        if self._coasted is None:
            with self._stopwatch.stage("map"):
                self._tracker.update_map()

    def foresee(self, frame: Frame, cause: str) -> Estimate:
        """The extrapolated estimate for a frame whose stamp is pending. It changes no state."""
        after_gap = self._state is not None and is_gap(self._config, self._state, frame)
        tracking = TrackingState.RECOVERING if after_gap else TrackingState.COASTING
        health = replace(self._health(Epoch(frame), tracking, cause), stamp_in_doubt=True)
        return self._base.estimate(self._extrapolated(frame), health, ALL_MOTIONS)

    def window(self) -> tuple[Stretch, ...]:
        return tuple(self._stretch(segment) for segment in self._tracker.segments)

    def keypoints(self) -> Array:
        if self._coasted is not None or not self._tracker.segments:
            return np.empty((0, 3))
        newest = self._tracker.segments[-1]
        return transformed(self._base.to_odom, newest.place(newest.planes.keypoints).T)

    def local_map(self) -> Array:
        return transformed(self._base.to_odom, self._map.points())

    def undistorted(self, frame: Frame) -> Array:
        """All points of the newest frame's scan, (N, 3), in the lidar's frame at its end."""
        if self._coasted is None and self._tracker.segments:
            return undistorted_along(self._tracker.segments[-1].curve, frame)
        return undistorted_at(np.zeros(6) if self._coasted is None else self._coasted.twist, frame)

    def _stretch(self, segment: ScanSegment) -> Stretch:
        return Stretch(segment, self._mount, self._base.to_odom)

    def _is_usable(self, frame: Frame) -> bool:
        enough = frame.has_geometry and len(frame.keypoints) >= self._config.min_matches
        return enough or self._tracker.ego_of(frame) is not None

    def _solved(self, epoch: Epoch, tracking: TrackingState, message: str) -> Estimate:
        tracker, frame = self._tracker, epoch.frame
        state, newest = tracker.newest_state(), best_informed(tracker.segments)
        if self._coasted is not None and self._state is not None:
            turn_rates = tracker.turn_rates(frame, self._coasted.stamp_ns)
            self._base.carry_on_from(self._coasted.carried_to(frame.end_ns, None, turn_rates).pose, state)
        self._state, self._coasted, self._lost = state, None, False

        registration, standstill = tracker.registration, tracker.dopplers[frame.lidar].standstill
        health = self._health(
            epoch, tracking, message, int(registration.fit.inliers), registration.iterations, standstill
        )
        self._imu.review(frame, state)
        if tracking is TrackingState.STARTING:
            return self._report(frame, state, health, NO_MOTIONS)
        return self._report(frame, state, health, newest.constraints.unconstrained, newest.unobserved())

    def _coast(self, epoch: Epoch, tracking: TrackingState, cause: str) -> Estimate:
        self._lost = self._lost or tracking is TrackingState.LOST
        self._coasted = self._extrapolated(epoch.frame)
        return self._report(epoch.frame, self._coasted, self._health(epoch, tracking, cause), ALL_MOTIONS)

    def _report(
        self, frame: Frame, state: SensorState, health: Health, unconstrained: Motions, unobserved: Motions = NO_MOTIONS
    ) -> Estimate:
        if self._state is not None:
            self.forecast = Forecast(self._base, state, frame.time, health, unconstrained, unobserved)
        return self._base.estimate(state, health, unconstrained, unobserved)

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
            self._imu.finding(frame),
            self._lidars.health(epoch),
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
