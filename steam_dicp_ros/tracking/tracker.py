"""What happens to each scan. `Tracker._track` is the algorithm, and docs/method.md has a picture of its stages."""

import math
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import adjoint
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.stopwatch import Stopwatch
from steam_dicp_ros.core.runtime.workers import Workers
from steam_dicp_ros.core.solver.window import SolveError
from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.estimate import TrackingState
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.frame import NOMINAL_SCAN_NS, Epoch, Frame
from steam_dicp_ros.tracking import placement
from steam_dicp_ros.tracking.judgement import why_degraded
from steam_dicp_ros.tracking.registration import Registration
from steam_dicp_ros.tracking.scan_segment import best_informed
from steam_dicp_ros.tracking.scan_window import Draft, ScanWindow
from steam_dicp_ros.tracking.sensors import Sensors
from steam_dicp_ros.tracking.starting import Start
from steam_dicp_ros.tracking.track_map import TrackMap

_BRIDGE_NS, _LONGEST_GAP_NS = 500_000_000, 10**10  # of one segment in a gap; of a gap that the window spans
# Before any usable scan: the pose is the origin, and the twist may be any vehicle's (m, rad, m/s, rad/s).
_UNKNOWN_MOTION = np.diag(np.repeat([1e-4, 1e-4, 20.0, 1.0], 3) ** 2)


class Stage(Enum):
    WAITING = auto()  # no scan has been usable yet
    STARTING = auto()  # the map is initialising
    STEADY = auto()
    RECOVERING = auto()  # the track has broken, and no scan has been placed in a map since


class Cause(Enum):
    GAP = auto()  # no usable scan for longer than `max_gap`
    FAILED_SOLVE = auto()
    CONTRADICTION = auto()  # a scan contradicts the map
    SENSOR_FAULT = auto()  # a sensor was turned on or off, and the map was made the other way


class TrackBreak(NamedTuple):
    cause: Cause
    detail: str = ""


class Outcome(NamedTuple):
    """What became of a scan."""

    state: TrackingState
    message: str = ""  # what is wrong, if anything
    registration: Registration | None = None  # if its points were matched

    @property
    def is_coasted(self) -> bool:
        """Whether the pose was carried without the scan's points."""
        return self.state in (TrackingState.COASTING, TrackingState.LOST)


class Tracker:
    def __init__(self, config: Config, mount: Array, sensors: Sensors, workers: Workers, stopwatch: Stopwatch) -> None:
        """`mount` is the pose in the base of the reference frame, whose motion is estimated."""
        self.map = TrackMap(config, workers)
        self.window = ScanWindow(config, mount, sensors, self.map, stopwatch)
        self.state: SensorState | None = None  # the last one solved
        self.track_break: TrackBreak | None = None  # until the track is recovered
        self._config, self._mount, self._sensors, self._stopwatch = config, mount, sensors, stopwatch
        self._to_base, self._placed_ns = adjoint(mount), 0  # the end of the last scan whose points counted
        self._start: Start | None = None  # that of the present map

    @property
    def stage(self) -> Stage:
        if self.state is None:
            return Stage.WAITING
        if self.track_break is not None:
            return Stage.RECOVERING
        return Stage.STARTING if self.map.is_initializing else Stage.STEADY

    def track(self, epoch: Epoch, deadline: float) -> Outcome:
        """Take the next scan of the primary lidar. Call `update_map` after its pose has been reported."""
        segments = self.window.segments
        epoch = self._sensors.lidars.thinned(epoch, segments)
        epoch = self._sensors.lidars.place(epoch, bool(segments) and best_informed(segments).planes.needs_downweighted)
        epoch = self._sensors.prepare(epoch)
        try:
            outcome = self._track(epoch, deadline)
        except (SolveError, np.linalg.LinAlgError) as error:
            self.window.close()
            self._break(Cause.FAILED_SOLVE)
            return Outcome(TrackingState.COASTING, f"the solve failed: {error}")
        if self.window.segments:
            self.state = self.window.newest_state()
        if not outcome.is_coasted:
            self.track_break, self._placed_ns = None, epoch.frame.end_ns
        return outcome

    def _track(self, epoch: Epoch, deadline: float) -> Outcome:
        frame, window = epoch.frame, self.window
        self._bridge_gap(frame)
        if reason := self._why_unusable(frame):
            return self._coast(frame, reason)
        if self.state is None:  # the stage of waiting ends
            window.begin_map(frame, self._mount, np.zeros(6))
            return Outcome(TrackingState.STARTING)

        self._revise_map(epoch, self.state)
        draft = window.draft(frame, self._sensors.lidars.usable(epoch), deadline)  # with its prediction
        registration = self._register(draft)
        if self._contradicts_the_map(draft, registration):
            return self._lose(draft)
        registration = window.accept(draft, registration)
        fits_poorly = self.map.usual_fit.is_poor(registration.fit)
        window.segments[-1].is_placed_poorly = fits_poorly or not registration.converged
        self._learn(epoch, registration, fits_poorly)

        if self.stage is Stage.RECOVERING:
            return self._recover(frame, registration)
        reason = why_degraded(self._config, window.segments, registration, fits_poorly, self._to_base)
        if not reason and self._start is not None and self._start.is_undecided:
            reason = "several starting motions fit the scans so far"
        return Outcome(TrackingState.DEGRADED if reason else TrackingState.TRACKING, reason, registration)

    def update_map(self) -> None:
        if self.window.segments:
            with self._stopwatch.stage("map"):
                self.map.update(self.window.segments)

    def follows_gap(self, frame: Frame) -> bool:
        """Whether it comes longer than `max_gap` after the last scan whose points counted."""
        return self.state is not None and self._is_gap(self._placed_ns, frame)

    def extrapolated(self, frame: Frame, end_ns: int) -> SensorState:
        """Carry the last solved state to that time, with what the sensors show up to the frame's end."""
        if self.state is None:
            return SensorState(end_ns, self._mount, np.zeros(6), np.zeros(6), _UNKNOWN_MOTION)
        return self.state.carried(self._sensors.predict(self.state.guess(end_ns, frame.time.step_ns), [frame]))

    def _bridge_gap(self, frame: Frame) -> None:
        """Carry the window to the start of the scan, if much time lies before that."""
        if self.state is None:
            return
        if self.follows_gap(frame):
            self._break(Cause.GAP)
        last_ns, start_ns = self.state.stamp_ns, frame.end_ns - frame.duration_ns
        if not self.window.segments or frame.end_ns - last_ns > max(_LONGEST_GAP_NS, 1e9 * self._config.longest_coast):
            self.window.close()
            guess = self.extrapolated(frame, max(start_ns, last_ns))
            deviations = np.minimum(np.sqrt(guess.covariance.diagonal()[:6]), placement.WIDEST_SEARCH)
            return self.window.open(frame.gap_until(start_ns), guess.pose, deviations, guess.twist)
        has_many_readings = self._sensors.measure_between_scans and frame.end_ns - last_ns > _BRIDGE_NS
        if (has_many_readings or self._is_gap(last_ns, frame)) and start_ns > last_ns + NOMINAL_SCAN_NS:
            count = math.ceil((start_ns - last_ns) / _BRIDGE_NS)
            for step in range(1, count + 1):
                self._pass_blindly(frame.gap_until(last_ns + (start_ns - last_ns) * step // count))

    def _why_unusable(self, frame: Frame) -> str:
        has_keypoints = frame.has_geometry and len(frame.keypoints) >= self._config.min_matches
        if not has_keypoints and not self._sensors.are_in(frame):
            return f"the scan has only {len(frame.keypoints)} usable keypoints"
        return "the only lidar with usable scans has a wrong mount" * self._sensors.lidars.is_misaligned(frame)

    def _coast(self, frame: Frame, reason: str) -> Outcome:
        if self.window.segments:
            self._pass_blindly(frame.emptied())
        return Outcome(TrackingState.COASTING, reason)

    def _revise_map(self, epoch: Epoch, last: SensorState) -> None:
        """Test the sensors on the new scan, and begin the map again at the last one if it was made wrongly."""
        frame, previous = epoch.frame, self.window.segments[-1]
        with self._stopwatch.stage("start"):
            if self.stage is not Stage.RECOVERING and previous.has_points and previous.frame.lidar == frame.lidar:
                twist = last.mean_twist
                if previous.opens_window:
                    others = self._sensors.lidars.usable(epoch)
                    self._start = Start(self.window, self._sensors, frame)
                    self._start.begin_at_best_twist(twist, others)
                    twist = self.window.segments[-1].curve.mean_twist()
                elif self._start is not None and self._start.is_undecided:
                    self._start.reconsider(frame)
                    previous, twist = self.window.segments[-1], self.window.newest_state().mean_twist
                for sensor in self._sensors:
                    if fault := sensor.test(frame, previous, twist):
                        self._break(Cause.SENSOR_FAULT, fault.message)
                        self._start = Start(self.window, self._sensors, frame, has_searched=True)
                        self._start.begin_at_best_twist(fault.twist)
            self._sensors.lidars.test_before(epoch, self.window.segments)

    def _register(self, draft: Draft) -> Registration:
        """Fit the scan to the map from its prediction, and search for it if need be."""
        if not len(draft.frame.map_points):
            return placement.without_points(self.window, draft)
        if not draft.previous.has_points:
            return placement.after_blind_time(self.window, draft)
        registration, usual = self.window.attempt(draft), self.map.usual_fit
        has_struggled = registration.is_cut_short and not self.window.segments[-1].is_easy
        may_be_astray = not draft.has_velocity and (has_struggled or usual.has_slid(registration.fit))
        if self.stage is Stage.STEADY and (may_be_astray or usual.is_poor(registration.fit)):
            return placement.after_sudden_motion(self.window, draft, registration)
        return registration

    def _contradicts_the_map(self, draft: Draft, registration: Registration) -> bool:
        usual, fit = self.map.usual_fit, registration.fit
        if self.map.is_initializing or not len(draft.frame.map_points):
            return False
        if self._is_lost:  # it has all of the map in view, and must fit it as well as ever
            return usual.is_poor(fit)
        return usual.conflicts_with_the_map(fit) or (draft.previous.has_points and usual.misses_the_map(fit))

    def _learn(self, epoch: Epoch, registration: Registration, fits_poorly: bool) -> None:
        """Let the usual fit and the sensors' checks learn from a scan that was accepted."""
        segments = self.window.segments
        if segments[-1].has_points and not self.map.is_initializing:
            self.map.usual_fit.observe(registration.fit)
        if segments[-1].planes.is_matched and not fits_poorly:
            for sensor in self._sensors:
                sensor.review(segments)
        with self._stopwatch.stage("start"):
            self._sensors.lidars.test_after(epoch, segments, self.map.of_first_lidar)

    def _lose(self, draft: Draft) -> Outcome:
        """Leave the scan's points out. The map gets `max_gap` to fit again, and is then given up."""
        self.window.accept(draft, placement.without_points(self.window, draft, may_have_jumped=True))
        self._break(Cause.CONTRADICTION)
        if self._is_lost and not self.follows_gap(draft.frame):
            return Outcome(TrackingState.LOST, "the scan contradicts the map")
        return self._recover(draft.frame, None)

    def _recover(self, frame: Frame, registration: Registration | None) -> Outcome:
        """End the break: in the map if the scan has matched it, and else in a new one."""
        assert self.track_break is not None
        if self.track_break.cause is Cause.SENSOR_FAULT:
            return Outcome(TrackingState.RECOVERING, f"{self.track_break.detail}, so a new map begins", registration)
        message = f"resumed after {seconds_between(self._placed_ns, frame.end_ns):.2f} s without a usable scan"
        if self.window.segments[-1].planes.is_matched:
            return Outcome(TrackingState.RECOVERING, message, registration)
        state = self.window.newest_state()
        self.window.close()
        self.window.begin_map(frame, state.pose, state.twist)
        return Outcome(TrackingState.RECOVERING, f"{message}, with a new map")

    def _pass_blindly(self, frame: Frame) -> None:
        draft = self.window.draft(frame)
        self.window.accept(draft, self.window.attempt(draft))

    def _break(self, cause: Cause, detail: str = "") -> None:
        """Note that the track has broken. Its first cause stands until it is recovered."""
        self.track_break = self.track_break or TrackBreak(cause, detail)

    @property
    def _is_lost(self) -> bool:
        return self.track_break is not None and self.track_break.cause is Cause.CONTRADICTION

    def _is_gap(self, since_ns: int, frame: Frame) -> bool:
        return frame.end_ns - since_ns > 1e9 * frame.time.longest_interval(self._config.max_gap)
