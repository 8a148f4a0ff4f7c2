"""What happens to each frame: start, track, recover or coast."""

from dataclasses import replace

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.estimate import DopplerState, Estimate, Health, TrackingState
from steam_dicp_ros.estimation.base_frame import BaseFrame
from steam_dicp_ros.estimation.constraints import ALL_MOTIONS
from steam_dicp_ros.estimation.dead_reckoning import SensorState
from steam_dicp_ros.estimation.doppler_check import ADVICE
from steam_dicp_ros.estimation.overlap import Overlap
from steam_dicp_ros.estimation.scan_pair import ScanPair
from steam_dicp_ros.estimation.segment import Anchor
from steam_dicp_ros.estimation.stretch import Stretch
from steam_dicp_ros.estimation.tracker import Tracker
from steam_dicp_ros.estimation.window import SolveError
from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.geometry.rotations import pose_from_mount
from steam_dicp_ros.geometry.se3 import retract
from steam_dicp_ros.mapping.local_map import LocalMap
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.stopwatch import Stopwatch
from steam_dicp_ros.workers import Workers

_ORIGIN_DEVIATIONS = np.full(6, 1e-4)
_SWERVES = (0.0, 1.0, -1.0, 2.0, -2.0, 3.0, -3.0, 4.5, -4.5, 6.0, -6.0)  # tried after a gap
_UNKNOWN_MOTION = np.diag([1e-8] * 6 + [400.0] * 3 + [1.0] * 3)


class Estimator:
    def __init__(self, config: Config, workers: Workers, stopwatch: Stopwatch) -> None:
        self._config, self._stopwatch = config, stopwatch
        self._mount = pose_from_mount(config.sensor_mount)
        self.map = LocalMap(config, workers)
        self._tracker = Tracker(config, self._mount, self.map, stopwatch)
        self._base = BaseFrame(self._mount)
        self._state: SensorState | None = None  # the last one solved
        self._coasting = False
        self.settled: tuple[Stretch, ...] = ()  # the scans that the last update took out of the window

    def update(self, frame: Frame, deadline: float) -> Estimate:
        before = self._tracker.segments.copy()
        usable = len(frame.keypoints) >= self._config.min_matches or self._tracker.doppler.ego_of(frame)
        if not usable:
            estimate = self._coast(frame, f"the scan has only {len(frame.keypoints)} usable keypoints")
        else:
            try:
                estimate = self._solved(frame, self._register(frame, deadline))
            except (SolveError, np.linalg.LinAlgError) as error:
                self._tracker.close()
                estimate = self._coast(frame, f"the solve failed: {error}")
        remaining = [segment.frame for segment in self._tracker.segments]
        self.settled = tuple(Stretch(segment, self._mount) for segment in before if segment.frame not in remaining)
        return estimate

    def window(self) -> tuple[Stretch, ...]:
        return tuple(Stretch(segment, self._mount) for segment in self._tracker.segments)

    def keypoints(self) -> Array:
        if self._coasting or not self._tracker.segments:
            return np.empty((0, 3))
        newest = self._tracker.segments[-1]
        return newest.place(newest.frame.keypoints).T

    def _register(self, frame: Frame, deadline: float) -> TrackingState:
        tracker, last = self._tracker, self._state
        ego = tracker.doppler.ego_of(frame)
        if last is None:
            twist = np.append(np.zeros(3) if ego is None else ego.velocity, np.zeros(3))
            tracker.open(frame, Anchor(self._mount, _ORIGIN_DEVIATIONS), twist)
            return TrackingState.STARTING
        if tracker.window is None or frame.end_ns - last.stamp_ns > self._config.max_gap * 1e9:
            velocity = None if ego is None else ego.velocity
            tracker.reopen(frame, [last.extrapolated(frame.end_ns, velocity, swerve) for swerve in _SWERVES])
            return TrackingState.RECOVERING
        with self._stopwatch.stage("start"):
            self._review_previous(frame, last)
        tracker.extend(frame, deadline)
        return TrackingState.DEGRADED if tracker.segments[-1].planes is None else TrackingState.TRACKING

    def _review_previous(self, frame: Frame, last: SensorState) -> None:
        """Begin again at the previous scan if this one shows that its motion was wrong.

        That is so if its Doppler is now rejected, or if it began the map, when its turn rate was unknown.
        """
        tracker, previous, check = self._tracker, self._tracker.segments[-1], self._tracker.doppler.check
        twist, trusted = None, not check.rejected
        if self._config.check_doppler and check.state is DopplerState.UNVERIFIED:
            seconds = seconds_between(last.stamp_ns, frame.end_ns)
            check.update(previous.frame, last.pose, frame, retract(last.pose, last.mean_twist * seconds))
        if trusted and check.rejected:
            twist = ScanPair(self._config, previous.frame, frame).align(check.twist).twist
        elif len(tracker.segments) == 1 and previous.planes is None:
            pair = ScanPair(self._config, previous.frame, frame)
            if previous.doppler is not None:
                twist = pair.align(last.mean_twist).twist
            else:
                twist = pair.best_twist(Overlap(previous.frame, frame, self._config.map_voxel_size).search(np.eye(3)))
        if twist is not None:
            tracker.discard()
            tracker.open(previous.frame, Anchor(last.pose, _ORIGIN_DEVIATIONS), twist)
            tracker.update_map()

    def _solved(self, frame: Frame, tracking: TrackingState) -> Estimate:
        tracker, window = self._tracker, self._tracker.window
        assert window is not None
        with self._stopwatch.stage("map"):
            tracker.update_map()
        newest = window.segments[-1]
        pose, twist = newest.knots.poses[-1], newest.knots.rates[-1, :6]
        state = SensorState(frame.end_ns, pose, twist, tracker.mean_twist(), window.covariance())
        message = ""
        if tracking is TrackingState.DEGRADED:
            message = f"fewer than {self._config.min_matches} keypoints match the map"
        elif tracking is TrackingState.RECOVERING and self._state is not None:
            message = f"resumed after {seconds_between(self._state.stamp_ns, frame.end_ns):.2f} s without a usable scan"
        if self._coasting and self._state is not None:
            self._base.carry_on_from(self._state.extrapolated(frame.end_ns).pose, state)
        self._state, self._coasting = state, False

        free = ALL_MOTIONS if newest.planes is None else newest.planes.constraints.unconstrained()
        health = replace(
            self._health(frame, tracking, message),
            inliers=0 if newest.planes is None else int(np.count_nonzero(newest.planes.inliers)),
            iterations=tracker.iterations,
            standstill=tracker.doppler.standstill,
        )
        return self._base.estimate(state, health, free[:0] if tracking is TrackingState.STARTING else free)

    def _coast(self, frame: Frame, cause: str) -> Estimate:
        self._coasting = True
        if self._state is None:
            state = SensorState(frame.end_ns, self._mount, np.zeros(6), np.zeros(6), _UNKNOWN_MOTION)
        else:
            state = self._state.extrapolated(frame.end_ns)
        return self._base.estimate(state, self._health(frame, TrackingState.COASTING, cause), ALL_MOTIONS)

    def _health(self, frame: Frame, tracking: TrackingState, message: str) -> Health:
        doppler = self._tracker.doppler.state_of(frame)
        message = "; ".join(filter(None, (message, ADVICE.get(doppler))))
        noise = 0.0 if frame.ego is None else frame.ego.noise
        return Health(tracking, doppler, message, len(frame.keypoints), doppler_noise=noise)
