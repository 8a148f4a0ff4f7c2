"""What happens to each frame: start, track, judge, recover or coast."""

from dataclasses import replace

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.estimate import Estimate, Health, TrackingState
from steam_dicp_ros.estimation.base_frame import BaseFrame
from steam_dicp_ros.estimation.constraints import ALL_MOTIONS, NO_MOTIONS
from steam_dicp_ros.estimation.dead_reckoning import SensorState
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
_FEWEST_KEYPOINTS = 20  # a scan with fewer, and no Doppler, is not worth a solve
_SOLE_SUPPORT, _SOLE_CONFLICT_SHARE = 0.03, 0.42  # limits for geometry alone; the first is a share of the inliers
_CONTRADICTION = "the scan contradicts the map"
_UNKNOWN_MOTION = np.diag([1e-8] * 6 + [400.0] * 3 + [1.0] * 3)


class Estimator:
    def __init__(self, config: Config, workers: Workers, stopwatch: Stopwatch) -> None:
        self._config, self._stopwatch = config, stopwatch
        self._mount = pose_from_mount(config.sensor_mount)
        self.map = LocalMap(config, workers)
        self._tracker = Tracker(config, self._mount, self.map, stopwatch)
        self._base = BaseFrame(self._mount)
        self._state: SensorState | None = None  # the last one solved
        self._coasted: SensorState | None = None  # the last one reported, if it was not solved
        self._lost = False
        self.settled: tuple[Stretch, ...] = ()  # the scans that the last update took out of the window

    def update(self, frame: Frame, deadline: float) -> Estimate:
        before = self._tracker.segments.copy()
        too_few = len(frame.keypoints) < max(self._config.min_matches, _FEWEST_KEYPOINTS)
        if too_few and self._tracker.doppler.ego_of(frame) is None:
            estimate = self._coast(frame, f"the scan has only {len(frame.keypoints)} usable keypoints")
        else:
            try:
                state, message = self._register(frame, deadline)
                if state is TrackingState.LOST:
                    estimate = self._coast(frame, message, state)
                else:
                    estimate = self._solved(frame, state, message)
            except (SolveError, np.linalg.LinAlgError) as error:
                self._tracker.close()
                estimate = self._coast(frame, f"the solve failed: {error}")
        remaining = [segment.frame for segment in self._tracker.segments]
        self.settled = tuple(Stretch(segment, self._mount) for segment in before if segment.frame not in remaining)
        return estimate

    def foresee(self, frame: Frame) -> Estimate:
        """Where the motion leads for a frame whose stamp is in doubt. Nothing changes."""
        after_gap = self._state is not None and self._is_gap(self._state, frame)
        tracking = TrackingState.RECOVERING if after_gap else TrackingState.COASTING
        health = replace(self._health(frame, tracking, frame.doubt), stamp_in_doubt=True)
        return self._base.estimate(self._extrapolated(frame), health, ALL_MOTIONS)

    def window(self) -> tuple[Stretch, ...]:
        return tuple(Stretch(segment, self._mount) for segment in self._tracker.segments)

    def keypoints(self) -> Array:
        if self._coasted is not None or not self._tracker.segments:
            return np.empty((0, 3))
        newest = self._tracker.segments[-1]
        return newest.place(newest.frame.keypoints).T

    def _register(self, frame: Frame, deadline: float) -> tuple[TrackingState, str]:
        """The scan's state, and what is wrong with it."""
        tracker, last = self._tracker, self._state
        if last is None:
            velocity = self._velocity(frame)
            twist = np.append(np.zeros(3) if velocity is None else velocity, np.zeros(3))
            tracker.open(frame, Anchor(self._mount, _ORIGIN_DEVIATIONS), twist)
            return TrackingState.STARTING, ""
        if tracker.window is None or self._is_gap(last, frame):
            return self._recover(frame, last)
        with self._stopwatch.stage("start"):
            self._review_previous(frame, last)
        if not tracker.extend(frame, deadline):
            tracker.close()
            return TrackingState.LOST, _CONTRADICTION
        doubt = self._doubt()
        return TrackingState.DEGRADED if doubt else TrackingState.TRACKING, doubt

    def _is_gap(self, last: SensorState, frame: Frame) -> bool:
        return frame.end_ns - last.stamp_ns > 1e9 * max(self._config.max_gap, 1.5 * frame.duration)

    def _recover(self, frame: Frame, last: SensorState) -> tuple[TrackingState, str]:
        """Look for the map again. A lost track waits `max_gap` for it; then a new map begins where the motion leads."""
        tracker, seconds = self._tracker, seconds_between(last.stamp_ns, frame.end_ns)
        guesses = [last.extrapolated(frame.end_ns, self._velocity(frame), swerve) for swerve in _SWERVES]
        tracker.reopen(frame, guesses)
        fit, usual = tracker.registration.fit, tracker.usual_fit
        # After a gap, little of the map may be in view. A lost track has all of it, and must fit it as well as ever.
        found = not (usual.is_poor(fit) if self._lost else usual.conflicts_with_the_map(fit))
        if self._lost and not found and seconds <= self._config.max_gap:
            tracker.window = None
            return TrackingState.LOST, _CONTRADICTION
        message = f"resumed after {seconds:.2f} s without a usable scan"
        if not found:
            tracker.discard()
            tracker.open(frame, Anchor(guesses[0].pose, _ORIGIN_DEVIATIONS), guesses[0].twist)
            message += ", with a new map"
        return TrackingState.RECOVERING, message

    def _doubt(self) -> str:
        """Why the step to the newest scan cannot be trusted, if so."""
        tracker, (previous, newest) = self._tracker, self._tracker.segments[-2:]
        if newest.planes is None:
            return f"fewer than {self._config.min_matches} keypoints match the map"
        # The first scan that sees a motion again corrects what went wrong meanwhile, so its step is in doubt too.
        for segment in (newest,) if previous.anchor is not None else (newest, previous):
            if segment.unobserved().size:
                return f"nothing observes the motion in {self._base.axis_names(segment.unobserved())}"
        # Without Doppler nothing tells traffic from the static world, and following it looks like a fit.
        fit = tracker.registration.fit
        if newest.doppler is None and newest.constraints.support < _SOLE_SUPPORT * fit.inliers:
            return "too few planes fix the motion to do without Doppler"
        if tracker.fits_poorly or (newest.doppler is None and fit.conflict_share > _SOLE_CONFLICT_SHARE):
            return "the scan fits the map poorly"
        return "" if tracker.registration.converged else "the solve did not converge"

    def _velocity(self, frame: Frame) -> Array | None:
        ego = self._tracker.doppler.ego_of(frame)
        return None if ego is None else ego.velocity

    def _review_previous(self, frame: Frame, last: SensorState) -> None:
        """Begin again at the previous scan if this one shows that its motion was wrong.

        That is so if the verdict on Doppler has turned, or if it began the map, when its turn rate was unknown.
        """
        tracker, previous, check = self._tracker, self._tracker.segments[-1], self._tracker.doppler.check
        twist, rejected = None, check.rejected
        if len(tracker.segments) == 1 and previous.planes is None:
            velocity = None if previous.doppler is None else last.mean_twist[:3]
            twist = ScanPair(self._config, previous.frame, frame).find_twist(velocity, last.pose[2, :3])
        if self._config.check_doppler:
            step = (last.mean_twist if twist is None else twist) * seconds_between(last.stamp_ns, frame.end_ns)
            check.update(previous.frame, last.pose, frame, retract(last.pose, step))
        if check.rejected != rejected:
            twist = ScanPair(self._config, previous.frame, frame).align(check.verdict.twist).twist
            tracker.doppler.remember(None)
        if twist is not None:
            tracker.discard()
            tracker.open(previous.frame, Anchor(last.pose, _ORIGIN_DEVIATIONS), twist)
            tracker.update_map()

    def _solved(self, frame: Frame, tracking: TrackingState, message: str) -> Estimate:
        tracker, window = self._tracker, self._tracker.window
        assert window is not None
        with self._stopwatch.stage("map"):
            tracker.update_map()
        newest = window.segments[-1]
        pose, twist = newest.knots.poses[-1], newest.knots.rates[-1, :6]
        covariance = window.covariance()
        covariance[6:9, 6:9] += tracker.doppler.withheld_covariance(newest.doppler)
        state = SensorState(frame.end_ns, pose, twist, tracker.mean_twist(), covariance)
        if self._coasted is not None and self._state is not None:
            self._base.carry_on_from(self._coasted.extrapolated(frame.end_ns).pose, state)
        self._state, self._coasted, self._lost = state, None, False

        health = replace(
            self._health(frame, tracking, message),
            inliers=int(tracker.registration.fit.inliers),
            iterations=tracker.registration.iterations,
            standstill=tracker.doppler.standstill,
        )
        if tracking is TrackingState.STARTING:
            return self._base.estimate(state, health, NO_MOTIONS)
        return self._base.estimate(state, health, newest.constraints.unconstrained, newest.unobserved())

    def _coast(self, frame: Frame, cause: str, tracking: TrackingState = TrackingState.COASTING) -> Estimate:
        self._lost = self._lost or tracking is TrackingState.LOST
        self._coasted = self._extrapolated(frame)
        return self._base.estimate(self._coasted, self._health(frame, tracking, cause), ALL_MOTIONS)

    def _extrapolated(self, frame: Frame) -> SensorState:
        if self._state is None:
            return SensorState(frame.end_ns, self._mount, np.zeros(6), np.zeros(6), _UNKNOWN_MOTION)
        return self._state.extrapolated(frame.end_ns, self._velocity(frame))

    def _health(self, frame: Frame, tracking: TrackingState, message: str) -> Health:
        doppler = self._tracker.doppler.state_of(frame)
        advice = self._tracker.doppler.check.advice() if doppler.is_rejection else ""
        message = "; ".join(filter(None, (message, frame.advice, advice)))
        noise = 0.0 if frame.ego is None else frame.ego.noise
        return Health(tracking, doppler, message, len(frame.keypoints), doppler_noise=noise)
