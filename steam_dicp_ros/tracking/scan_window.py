"""The sliding window of scans: opening and closing it, and trying a new scan in it.

All time passes through the window. A gap, an unusable scan and one that contradicts the map are segments without
points, which the motion prior and the sensors carry.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.stopwatch import Stopwatch
from steam_dicp_ros.core.solver.anchor import Anchor
from steam_dicp_ros.core.solver.marginal import Marginal, Transition
from steam_dicp_ros.core.solver.window import Window
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline
from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.core.trajectory.knots import KNOT_SIZE, TURN_RATE, VELOCITY, Knots, mean_motion
from steam_dicp_ros.core.trajectory.motions import ALL_MOTIONS, NO_MOTIONS
from steam_dicp_ros.core.trajectory.process_noise import ProcessNoise
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.bias import BiasLayout
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.rig.further_lidars import Part
from steam_dicp_ros.sensors.sensor import ScanContext
from steam_dicp_ros.tracking.judgement import UsualFit
from steam_dicp_ros.tracking.prediction import Predictor, prediction_sigma
from steam_dicp_ros.tracking.registration import Registration, register
from steam_dicp_ros.tracking.scan_segment import Measured, ScanSegment
from steam_dicp_ros.tracking.sensors import Sensors
from steam_dicp_ros.tracking.track_map import TrackMap

_LIKE_THE_LAST = 1.5  # times the last scan's time, within which a prediction is as good as the last
_ORIGIN_DEVIATIONS = np.full(6, 1e-4)  # m and rad: the first pose of a map defines it
# Of a window's first knot about its guess: pose, velocity (m/s) and turn rate (rad/s).
_INITIAL_DEVIATIONS = np.repeat([1e3, 1e3, 3.0, 0.3], 3)
_OPENING_SIGMA = 0.05  # m, by which a scan may be off whose place is known but for its motion


class Draft(NamedTuple):
    """A scan that is ready to be registered. Each attempt to place it uses this, or a changed copy."""

    frame: Frame
    previous: ScanSegment
    timeline: Timeline
    measured: Measured
    parts: list[Part]
    has_velocity: bool  # whether a sensor measures it
    transition: Transition
    knots: Knots  # where it is predicted
    sigma: float  # m, by which that may be off
    deadline: float
    sudden_step: Array | None = None  # how far from the smooth motion it may end


class ScanWindow:
    def __init__(
        self, config: Config, mount: Array, sensors: Sensors, track_map: TrackMap, stopwatch: Stopwatch
    ) -> None:
        self.map, self.stopwatch, self.predictor = track_map, stopwatch, Predictor(config, sensors)
        self._config, self._sensors, self._noise = config, sensors, ProcessNoise(config, mount)
        self._biases = BiasLayout([bias for sensor in sensors for bias in sensor.biases])
        self._solver: Window[ScanSegment] | None = None

    @property
    def segments(self) -> Sequence[ScanSegment]:
        """Oldest first. Empty while the window is closed."""
        return () if self._solver is None else self._solver.segments

    @property
    def solver(self) -> Window[ScanSegment]:
        assert self._solver is not None
        return self._solver

    def newest_state(self) -> SensorState:
        oldest, newest, covariance = self.segments[0], self.segments[-1], self.solver.covariance()
        for factor in newest.own_factors:
            covariance[VELOCITY:TURN_RATE, VELOCITY:TURN_RATE] += factor.withheld_covariance()
        (poses, rates), end_ns = newest.knots, newest.frame.end_ns
        mean = mean_motion(*oldest.knots, poses, rates, seconds_between(oldest.curve.timeline.start_ns, end_ns))
        return SensorState(end_ns, poses[-1], rates[-1], mean[:6], covariance, mean[6:])

    def begin_map(self, frame: Frame, pose: Array, twist: Array, keeps_biases: bool = True) -> None:
        """Throw away the window and the map, and open a window whose first scan ends at `pose`."""
        if keeps_biases and self._solver is not None and not self.map.is_initializing:
            self._biases.remember(self._solver.newest_marginal())
        self.map.clear()
        self.open(frame, pose, _ORIGIN_DEVIATIONS, twist)

    def open(self, frame: Frame, pose: Array, deviations: Array, twist: Array) -> None:
        """Open a window of one segment, which ends near `pose`. It is held in its middle, which no twist moves."""
        timeline = self.predictor.timeline(frame, frame.end_ns - frame.duration_ns)
        bias, bias_system = self._biases.open(frame)
        poses, rates = self.predictor.knots([frame], timeline, pose, twist)
        curve = Curve(timeline, Knots(pose @ inverse(poses[-1]) @ poses, rates))
        times = timeline.node_times(frame.stamp_ns, frame.keypoints.times)
        middle = timeline.nearest_node(float(np.median(times)) if len(times) else timeline.intervals * timeline.spans)
        system = np.zeros((KNOT_SIZE + len(bias), KNOT_SIZE + len(bias) + 1))
        system[:KNOT_SIZE, :KNOT_SIZE], system[KNOT_SIZE:, KNOT_SIZE:] = np.diag(_INITIAL_DEVIATIONS**-2.0), bias_system
        self._solver = Window(Marginal(system, curve.knots.first(), bias), self._config.relinearize_threshold)
        context, anchor = self._context(frame, timeline, None), Anchor(curve.node_poses[middle], deviations, middle)
        measured = {sensor: sensor.measure(context) for sensor in self._sensors}
        self._solver.push(ScanSegment(self._config, frame, curve, self._noise, measured, anchor))
        self._register(_OPENING_SIGMA, math.inf)

    def close(self) -> None:
        """End the window. Its scans go into the map, and its biases are kept for the next."""
        if self._solver is not None:
            self._biases.remember(self._solver.newest_marginal())
        self.map.flush()
        self._solver = None

    def draft(self, frame: Frame, others: Sequence[Frame] = (), deadline: float = math.inf) -> Draft:
        """Make room for a scan, gather what the sensors and the `others` measured in its time, and predict it."""
        previous = self.segments[-1]
        if frame.lidar != previous.frame.lidar:  # a new primary lidar, whose scan began in the last one
            others = [*others, frame.during(frame.start_ns - 1000, previous.frame.end_ns)]
            frame, self.map.usual_fit = frame.during(previous.frame.end_ns, frame.end_ns), UsualFit()
        if others:
            self._amend(others, deadline)
        if len(self.segments) == self._config.window_size:
            self.solver.marginalize_oldest()

        timeline = self.predictor.timeline(frame, previous.frame.end_ns)
        context = self._context(frame, timeline, previous)
        measured = {sensor: sensor.measure(context) for sensor in self._sensors}
        has_velocity = any(len(one.observed.velocity_axes) == 3 for factors in measured.values() for one in factors)
        parts = self._parts(others, context) if others else []
        # Some maps bend too easily to teach a bias.
        is_weak = self.map.is_initializing or previous.constraints.is_degenerate or previous.planes.needs_downweighted
        wander = self._biases.advance(context.biases, timeline.seconds, ALL_MOTIONS if is_weak else context.unchecked)

        poses, rates = previous.knots
        twist = previous.lasting_twist(timeline.seconds)
        knots = self.predictor.knots([frame, *reversed(others)], timeline, poses[-1], twist)
        knots.rates[0] = rates[-1]
        is_informed = previous.planes.is_matched and has_velocity
        sigma = prediction_sigma(timeline.seconds, is_informed)
        if (
            is_informed
            and previous.was_foreseen
            and timeline.seconds < _LIKE_THE_LAST * previous.curve.timeline.seconds
        ):
            sigma = 0.0
        if not has_velocity and previous.has_planes_to_spare:  # it will take many steps
            frame = replace(frame, keypoints=frame.keypoints.at_most(self._config.max_keypoints // 2))
        transition = Transition(wander, previous.gauge)
        return Draft(frame, previous, timeline, measured, parts, has_velocity, transition, knots, sigma, deadline)

    def attempt(self, draft: Draft) -> Registration:
        """Register the draft as the newest segment, in place of any earlier attempt."""
        curve, is_initial = Curve(draft.timeline, draft.knots), self.map.is_initializing
        segment = ScanSegment(
            self._config, draft.frame, curve, self._noise, draft.measured, None, is_initial, draft.parts
        )
        segment.start_dejitter_ns = draft.previous.frame.time.dejitter_ns
        if draft.sudden_step is not None:
            segment.prior.loosen(draft.sudden_step)
        if self.segments[-1] is not draft.previous:
            self.solver.pop()
        self.solver.push(segment, draft.transition)
        return self._register(draft.sigma, draft.deadline)

    def accept(self, draft: Draft, registration: Registration) -> Registration:
        """Keep the last attempt, and correct the older scans, the biases and the motion prior by it."""
        solver, previous = self.solver, draft.previous
        with self.stopwatch.stage("solve"):
            solver.smooth()
        if self.map.is_initializing and self.segments[-1].planes.is_matched:
            self.map.lay_again()
            registration = self._register(_OPENING_SIGMA, draft.deadline)
            solver.smooth()
        # A motion that nothing observed would teach the prior its own errors, and the speed would run away.
        if (
            self.segments[-1].has_points
            and previous.has_points
            and not (previous.opens_window or previous.unobserved().size)
        ):
            self._noise.observe(previous.knots, previous.curve.timeline.seconds)
        self._biases.follow(solver.bias, None if self.map.is_initializing else solver.bias_covariance)
        return registration

    def _amend(self, others: Sequence[Frame], deadline: float) -> None:
        """Give the segments what other lidars measured in their time, and register them again."""
        amended, newest = {}, self.segments[-1]
        was_loose = newest.constraints.unconstrained.size > 0
        for index, segment in enumerate(self.segments):
            context = self._context(segment.frame, segment.curve.timeline, self.segments[max(index - 1, 0)])
            if segment.has_points and (parts := self._parts(others, context)):
                segment.add(parts)
                amended[index] = parts
        if amended:
            if was_loose:
                self._register(prediction_sigma(newest.curve.timeline.seconds, True), deadline, min(amended))
            else:
                with self.stopwatch.stage("search"):
                    for index in amended:
                        self.segments[index].associate(self.map.planes, 0.0)
                self.solver.mark_changed(min(amended))
            with self.stopwatch.stage("map"):
                for index, parts in amended.items():
                    self.map.add_parts(self.segments[index], parts)

    def _context(self, frame: Frame, timeline: Timeline, previous: ScanSegment | None) -> ScanContext:
        unchecked = NO_MOTIONS if previous is None or self.map.is_initializing else previous.constraints.unconstrained
        return ScanContext(frame, timeline, self.solver.bias, self.solver.bias_covariance, unchecked)

    def _parts(self, others: Sequence[Frame], context: ScanContext) -> list[Part]:
        return self._sensors.lidars.parts(others, context, [segment.curve for segment in self.segments])

    def _register(self, sigma: float, deadline: float, oldest: int = -1) -> Registration:
        return register(self.solver, self.map.planes, self._config, self.stopwatch, sigma, deadline, oldest)
