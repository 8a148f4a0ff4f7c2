"""The owner of the window and of the map's contents: it opens a window, adds scans to it, and closes it."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.stopwatch import Stopwatch
from steam_dicp_ros.core.solver.anchor import Anchor
from steam_dicp_ros.core.solver.marginal import Marginal, Transition
from steam_dicp_ros.core.solver.segment import Factor
from steam_dicp_ros.core.solver.window import Window
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline
from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.core.trajectory.knots import LEVER, TURN_RATE, VELOCITY, Knots, mean_motion
from steam_dicp_ros.core.trajectory.motions import ALL_MOTIONS, NO_MOTIONS
from steam_dicp_ros.core.trajectory.process_noise import ProcessNoise
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocity
from steam_dicp_ros.sensors.doppler.measurement import Doppler
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.fit import Fit
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.imu.gyroscope import Gyroscope
from steam_dicp_ros.tracking.judgement import UsualFit
from steam_dicp_ros.tracking.map_feed import MapFeed
from steam_dicp_ros.tracking.measurements import Measurements
from steam_dicp_ros.tracking.prediction import WIDEST_PREDICTION_SIGMA, Predictor, lasting_twist
from steam_dicp_ros.tracking.registration import Registration, register
from steam_dicp_ros.tracking.scan_segment import Part, ScanSegment, parts_of

SETTLED_DEVIATION = 1e-3  # m and rad, of an anchor that is to hold its pose
_ORIGIN_DEVIATIONS = np.full(6, 1e-4)  # m and rad: the first pose of a map defines it
_NOMINAL_SCAN_NS = 100_000_000  # the length of a first scan that has no point times
# Of a window's first knot about its guess: pose, velocity (m/s), turn rate (rad/s), and the rates of those two.
_INITIAL_DEVIATIONS = np.repeat([1e3, 1e3, 3.0, 0.05, 3.0, 0.5], 3)
_LEAST_INITIAL_SIGMA = 0.05  # m: even from a certain pose, the scan is undistorted with a guess
_SUDDEN_SHIFT = 0.1  # m in a scan: what the hardest braking or bump adds
_YOUNG_MAP_DEVIATION = 0.1  # voxels: its first scan was undistorted with a guess, and must not overrule Doppler


class _Guess(NamedTuple):
    """How a scan's registration starts."""

    prediction_sigma: float  # m
    turn: float = 0.0  # rad about the vertical, beyond the prediction
    sudden: bool = False  # the motion prior is loosened to allow for both


# The largest is a turn rate that jumps by 5 rad/s within a scan.
_SUDDEN_MOTIONS = [_Guess(WIDEST_PREDICTION_SIGMA, turn, True) for turn in (0.0, 0.08, -0.08, 0.16, -0.16, 0.28, -0.28)]


class _Draft(NamedTuple):
    """What all attempts to register a scan share."""

    frame: Frame
    previous: ScanSegment
    timeline: Timeline
    measured: list[Factor]
    parts: list[Part]
    transition: Transition
    ego: EgoVelocity | None
    turn_rates: Array | None

    @property
    def has_velocity(self) -> bool:
        return any(factor.measures_velocity for factor in self.measured)


class TrialWindow(NamedTuple):
    """A window of one scan, which has no effect until the tracker adopts it."""

    window: Window[ScanSegment]
    registration: Registration
    anchor: Anchor


class Tracker:
    def __init__(self, config: Config, mount: Array, local_map: LocalMap, stopwatch: Stopwatch) -> None:
        self._config, self._map, self._stopwatch = config, local_map, stopwatch
        self._predictor, self._noise = Predictor(config), ProcessNoise(config, mount)
        self._feed = MapFeed(local_map, config.map_delay, mount)
        self._window: Window[ScanSegment] | None = None
        self._anchor: Anchor | None = None  # until it is settled
        self.measurements, self.usual_fit = Measurements(config), UsualFit()
        self.dopplers = self.measurements.of_kind(Doppler)  # one for each lidar
        self.gyroscope = next(iter(self.measurements.of_kind(Gyroscope)), None)
        self.registration = Registration(Fit(0, 0, 0, 0), 0, True)  # of the newest scan

    @property
    def segments(self) -> Sequence[ScanSegment]:
        """Oldest first. Empty while no window is open."""
        return () if self._window is None else self._window.segments

    def newest_state(self) -> SensorState:
        assert self._window is not None
        oldest, newest = self.segments[0], self.segments[-1]
        (poses, rates), end_ns = newest.knots, newest.frame.end_ns
        covariance = self._window.covariance()
        covariance[VELOCITY:TURN_RATE, VELOCITY:TURN_RATE] += self.dopplers[newest.frame.lidar].withheld_covariance(
            newest.doppler
        )
        mean = mean_motion(*oldest.knots, poses, rates, seconds_between(oldest.curve.timeline.start_ns, end_ns))
        return SensorState(end_ns, poses[-1], rates[-1, :6], mean[:6], covariance, mean[6:])

    def ego_of(self, frame: Frame) -> EgoVelocity | None:
        """What the scan's Doppler shows of the reference frame's velocity, if it is in use."""
        turn_rate = self.segments[-1].knots.rates[-1, 3:6] if self.segments else None
        return self.dopplers[frame.lidar].ego_of(frame, turn_rate)

    def velocity_of(self, frame: Frame) -> Array | None:
        ego = self.ego_of(frame)
        return None if ego is None else ego.velocity

    def turn_rates(self, frame: Frame, start_ns: int, count: int = 0) -> Array | None:
        """What the gyroscope shows from `start_ns` to the frame's end, if it is in use."""
        if self.gyroscope is None or frame.imu is None:
            return None
        return self.gyroscope.turn_rates(frame.imu.track, start_ns, frame.end_ns, count)

    def begin_map(self, frame: Frame, pose: Array, twist: Array) -> None:
        """Throw away the window and the map, and open a window whose first scan ends at `pose`."""
        if self._window is not None and self.gyroscope is not None:  # Doppler's bias was learned against this map
            self.measurements.remember_biases(self._window.newest_marginal(), only=self.gyroscope)
        self._window = None
        self._feed.forget()
        self.adopt(self.try_window(frame, Anchor(pose, _ORIGIN_DEVIATIONS), twist))

    def try_window(self, frame: Frame, anchor: Anchor, twist: Array, others: Sequence[Frame] = ()) -> TrialWindow:
        """A window whose first scan ends near the anchor, and is registered if there is a map."""
        nanoseconds = 1000 * round(frame.time.duration * 1e6) if frame.is_timed else _NOMINAL_SCAN_NS
        timeline = self._predictor.timeline(frame, frame.end_ns - nanoseconds)
        start = retract(anchor.pose, -twist * nanoseconds * 1e-9)
        knots = self._predictor.knots(frame, timeline, start, twist, self.ego_of(frame))
        bias, bias_system = self.measurements.lay_out_biases(frame)
        size = knots.knot_size
        system = np.zeros((size + len(bias), size + len(bias) + 1))
        system[:size, :size], system[size:, size:] = np.diag(_INITIAL_DEVIATIONS[:size] ** -2.0), bias_system
        prior = Marginal(system, knots.first(), bias)
        measured = self.measurements.factors(frame, timeline, bias, prior, NO_MOTIONS)
        window: Window[ScanSegment] = Window(prior, self._config.relinearize_threshold)
        parts = parts_of(self.measurements, window, others, frame, timeline, NO_MOTIONS)
        window.push(ScanSegment(self._config, frame, Curve(timeline, knots), self._noise, measured, anchor, 0.0, parts))
        sigma = min(float(LEVER * anchor.deviations[3:].max()), WIDEST_PREDICTION_SIGMA) + _LEAST_INITIAL_SIGMA
        return TrialWindow(window, register(window, self._map, self._config, self._stopwatch, sigma, math.inf), anchor)

    def adopt(self, trial: TrialWindow) -> None:
        self._window, self.registration, self._anchor = trial

    def extend(self, frame: Frame, others: Sequence[Frame], deadline: float) -> bool:
        """Add a scan, with those of other lidars. False, and it is left out, if it contradicts the map."""
        window = self._window
        assert window is not None
        self._settle_anchor(window)
        if frame.lidar != window.segments[-1].frame.lidar:  # a new primary lidar, whose scan began in the last one
            start_ns, self.usual_fit = window.segments[-1].frame.end_ns, UsualFit()
            others = [*others, frame.during(frame.start_ns - 1000, start_ns)]
            frame = frame.during(start_ns, frame.end_ns)
        self._amend(window, others, deadline)
        if len(window.segments) == self._config.window_size:
            window.marginalize_oldest()

        draft = self._draft(window, frame, others)
        attempt = partial(self._attempt, window, draft, deadline)
        guess = _Guess(self._predictor.sigma(draft.timeline.seconds, draft.previous.is_matched and draft.has_velocity))
        predicted = attempt(guess)
        if self.registration.fits_poorly and self._feed.is_mature:
            self._search(attempt, guess)
            if self.usual_fit.contradicts_the_map(self.registration.fit):
                window.pop()
                return False
        with self._stopwatch.stage("solve"):
            window.smooth()
        self._learn(draft.previous, predicted)
        return True

    def _draft(self, window: Window[ScanSegment], frame: Frame, others: Sequence[Frame]) -> _Draft:
        previous = window.segments[-1]
        timeline = self._predictor.timeline(frame, previous.frame.end_ns)
        unchecked = previous.constraints.unconstrained if self._feed.is_mature else NO_MOTIONS
        measured = self.measurements.factors(frame, timeline, window.bias, window.newest_marginal(), unchecked)
        parts = parts_of(self.measurements, window, others, frame, timeline, unchecked)
        transition = self._transition(previous, window.bias, timeline.seconds)
        ego, turn_rates = self.ego_of(frame), self.turn_rates(frame, timeline.start_ns, timeline.intervals)
        if ego is None and (lent := next(filter(None, map(self.ego_of, reversed(others))), None)):
            ego = lent._replace(acceleration=np.zeros(3))
        return _Draft(frame, previous, timeline, measured, parts, transition, ego, turn_rates)

    def _attempt(self, window: Window[ScanSegment], draft: _Draft, deadline: float, guess: _Guess) -> Knots:
        """Register the scan from a guess, in place of any earlier attempt. Returns the knots that it started from."""
        frame, previous, timeline = draft.frame, draft.previous, draft.timeline
        (poses, rates), turn_rates = previous.knots, None if guess.sudden else draft.turn_rates
        twist = lasting_twist(rates, previous.curve.mean_twist())
        knots = self._predictor.knots(frame, timeline, poses[-1], twist, draft.ego, guess.turn, turn_rates)
        knots.rates[0] = rates[-1]
        is_young = draft.has_velocity and not self._feed.is_mature
        curve, map_deviation = Curve(timeline, knots), _YOUNG_MAP_DEVIATION * frame.voxel_size * is_young
        segment = ScanSegment(self._config, frame, curve, self._noise, draft.measured, None, map_deviation, draft.parts)
        segment.start_dejitter_ns = previous.frame.time.dejitter_ns
        if guess.sudden:
            segment.prior.loosen(_SUDDEN_SHIFT, abs(guess.turn) + guess.prediction_sigma / LEVER)
        if window.segments[-1] is not previous:
            window.pop()
        window.push(segment, draft.transition)
        self._register(window, guess.prediction_sigma, deadline)
        return knots

    def close(self) -> None:
        """End the window. Its scans go into the map, and its biases are kept."""
        if self._window is not None:
            self.measurements.remember_biases(self._window.newest_marginal())
        self._feed.flush()
        self._window = None

    def update_map(self) -> None:
        self._feed.update(self.segments)

    def _amend(self, window: Window[ScanSegment], others: Sequence[Frame], deadline: float) -> None:
        """Give the segments what other lidars measured in their time, and register them again."""
        amended, was_loose = {}, window.segments[-1].constraints.unconstrained.size > 0
        for index, segment in enumerate(window.segments if others else ()):
            unchecked = (
                window.segments[max(index - 1, 0)].constraints.unconstrained if self._feed.is_mature else NO_MOTIONS
            )
            if parts := parts_of(self.measurements, window, others, segment.frame, segment.curve.timeline, unchecked):
                segment.add(parts)
                amended[index] = parts
        if amended:
            sigma = self._predictor.sigma(window.segments[-1].curve.timeline.seconds, True) if was_loose else 0.0
            register(window, self._map, self._config, self._stopwatch, sigma, deadline, min(amended))
            with self._stopwatch.stage("map"):
                for index, parts in amended.items():
                    self._feed.add_late(window.segments[index], parts)

    def _settle_anchor(self, window: Window[ScanSegment]) -> None:
        """The map now holds the scan that ended a gap. With its anchor left loose, the pose could slide from it."""
        anchor, self._anchor = self._anchor, None
        if anchor is not None and (anchor.deviations > SETTLED_DEVIATION).any():
            anchor.pose, anchor.deviations = window.segments[0].knots.poses[-1], np.full(6, SETTLED_DEVIATION)
            window.step()

    def _transition(self, previous: ScanSegment, bias: Array, seconds: float) -> Transition:
        unconstrained = previous.constraints.unconstrained
        teaches_bias = self._feed.is_mature and not previous.constraints.is_bare  # else the map bends too easily
        return Transition(
            self.measurements.bias_wander(bias, seconds, unconstrained if teaches_bias else ALL_MOTIONS),
            unconstrained if self._config.handle_degeneracy else NO_MOTIONS,
        )

    def _register(self, window: Window[ScanSegment], prediction_sigma: float, deadline: float) -> None:
        result = register(window, self._map, self._config, self._stopwatch, prediction_sigma, deadline)
        # A young map is too thin to be held to the usual fit.
        poor = self.usual_fit.is_poor(result.fit) if self._feed.is_mature else result.fit.mostly_conflicts
        self.registration = result._replace(fits_poorly=True) if poor else result

    def _search(self, attempt: Callable[[_Guess], Knots], first: _Guess) -> None:
        """Try sudden motions until the scan fits, and leave it registered from the best guess."""
        best, best_fit = first, self.registration.fit
        for guess in _SUDDEN_MOTIONS:
            attempt(guess)
            if self.registration.fit.is_clearly_better_than(best_fit):
                best, best_fit = guess, self.registration.fit
                if not self.registration.fits_poorly:
                    break
        if best is not guess:
            attempt(best)

    def _learn(self, previous: ScanSegment, predicted: Knots) -> None:
        """From the newest scan, and from the one before, which is now smoothed."""
        if self._feed.is_mature:
            self.usual_fit.observe(self.registration.fit)
        self._predictor.learn(predicted, self.segments[-1].knots)
        if not previous.opens_window:
            self._noise.observe(previous.knots, previous.curve.timeline.seconds)
