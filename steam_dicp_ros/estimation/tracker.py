"""Opening a window, and adding a scan to it: predict, register, and search if the scan fits poorly."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.estimation.constraints import ALL_MOTIONS, ENOUGH_SUPPORT, NO_MOTIONS
from steam_dicp_ros.estimation.dead_reckoning import SensorState
from steam_dicp_ros.estimation.doppler_input import DopplerInput
from steam_dicp_ros.estimation.fit import Fit, UsualFit
from steam_dicp_ros.estimation.knots import LEVER, Knots, integrate
from steam_dicp_ros.estimation.map_feed import MapFeed
from steam_dicp_ros.estimation.marginal import Handover, Marginal
from steam_dicp_ros.estimation.motion_model import MotionModel
from steam_dicp_ros.estimation.motion_prior import MotionPrior
from steam_dicp_ros.estimation.process_noise import ProcessNoise
from steam_dicp_ros.estimation.registration import Registration, register
from steam_dicp_ros.estimation.segment import Anchor, DopplerFactors, Segment
from steam_dicp_ros.estimation.window import Window
from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.geometry.se3 import between, retract
from steam_dicp_ros.mapping.local_map import LocalMap
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.stopwatch import Stopwatch

_NOMINAL_SCAN_NS = 100_000_000
_SPANS_PER_SCAN = 8
_OPENING_DEVIATIONS = np.array([1e3] * 6 + [3.0] * 3 + [0.05] * 3 + [3.0] * 3 + [0.5] * 3)  # pose, twist, its rate
_WIDEST_ANCHOR = np.array([30.0, 30.0, 30.0, 0.5, 0.5, 0.5])
_SETTLED_ANCHOR = np.full(6, 1e-3)
_SLACK_PER_SECOND = 0.5  # m/s: how fast a prediction goes wrong at the least
_WIDEST_SLACK = 1.0  # m
_SUDDEN_SHIFT = 0.1  # m in a scan: what the hardest braking or bump adds
_YOUNG_MAP_DEVIATION = 0.1  # voxels: its first scan was undistorted with a guess, and must not overrule Doppler
_MISS_GAIN, _SLACK_PER_MISS = 0.2, 0.5  # the slack follows how far the last five or so predictions missed


class _Guess(NamedTuple):
    """How a scan's registration starts."""

    slack: float  # m
    turn: float = 0.0  # rad about the vertical, beyond the prediction
    sudden: bool = False  # the motion prior is loosened to allow for slack and turn


_SEARCH = [_Guess(_WIDEST_SLACK, turn, True) for turn in (0.0, 0.08, -0.08, 0.16, -0.16, 0.28, -0.28)]


class Tracker:
    def __init__(self, config: Config, mount: Array, local_map: LocalMap, stopwatch: Stopwatch) -> None:
        self._config, self._map, self._stopwatch = config, local_map, stopwatch
        decay = config.singer_decay if config.motion_prior == "singer" else 0.0
        self._model = MotionModel(2) if config.motion_prior == "wnoa" else MotionModel(3, decay)
        self._noise = ProcessNoise(config, mount)
        self._feed = MapFeed(local_map, config.map_delay, mount)
        self._square_miss = 0.0  # m^2
        self.doppler, self.usual_fit = DopplerInput(config), UsualFit()
        self.window: Window | None = None
        self.registration = Registration(Fit(0, 0, 0, 0), 0, True)  # of the newest scan
        self.fits_poorly = False

    @property
    def segments(self) -> list[Segment]:
        return [] if self.window is None else self.window.segments

    def mean_twist(self) -> Array:
        """Over the window, which averages vibration away."""
        oldest, newest = self.segments[0], self.segments[-1]
        seconds = seconds_between(oldest.start_ns, newest.frame.end_ns)
        return between(oldest.knots.poses[0], newest.knots.poses[-1]) / seconds

    def open(self, frame: Frame, anchor: Anchor, twist: Array) -> None:
        """Start a window whose first scan ends near the anchor, and register that scan if there is a map."""
        self.window = None
        nanoseconds = 1000 * round(frame.duration * 1e6) if frame.is_timed else _NOMINAL_SCAN_NS
        start_ns = frame.end_ns - nanoseconds
        knots = self._predicted(frame, retract(anchor.pose, -twist * nanoseconds * 1e-9), twist, start_ns)
        bias, bias_system = self.doppler.bias_prior(frame)
        size = knots.knot_size
        system = np.zeros((size + len(bias), size + len(bias) + 1))
        system[:size, :size], system[size:, size:] = np.diag(_OPENING_DEVIATIONS[:size] ** -2.0), bias_system
        self.window = Window(Marginal(system, knots.first(), bias), self._config.relinearize_threshold)
        self.window.push(self._segment(frame, start_ns, knots, self.doppler.factors(frame, bias), anchor))
        self._register(self.window, min(float(LEVER * anchor.deviations[3:].max()), _WIDEST_SLACK) + 0.05, math.inf)

    def extend(self, frame: Frame, deadline: float) -> bool:
        """Add a scan to the open window. False, and the scan is left out, if it contradicts the map."""
        window = self.window
        assert window is not None
        previous = window.segments[-1]
        if previous.anchor is not None and (previous.anchor.deviations > _SETTLED_ANCHOR).any():
            # The map now holds the scan that ended a gap. Left loose, the pose could slide away from it.
            previous.anchor = Anchor(previous.knots.poses[-1], _SETTLED_ANCHOR)
            window.step()
        if len(window.segments) == self._config.window_size:
            window.marginalize_oldest()
        start_ns, last = previous.frame.end_ns, previous.knots.last()
        twist, seconds = last.rates[0, :6].copy(), seconds_between(start_ns, frame.end_ns)
        twist[3:] = 0.5 * (twist[3:] + previous.mean_twist()[3:])  # vibration does not last for a whole scan
        gauge = previous.constraints.unconstrained
        unchecked = window.newest_marginal() if gauge.size and self._feed.is_mature else None
        doppler = self.doppler.factors(frame, window.bias, unchecked)
        teaching = self._feed.is_mature and not previous.constraints.is_bare  # else the map bends too easily
        handover = Handover(
            self.doppler.bias_wander(window.bias, seconds, gauge if teaching else ALL_MOTIONS),
            gauge if self._config.handle_degeneracy else NO_MOTIONS,
        )

        def attempt(guess: _Guess) -> Knots:
            knots = self._predicted(frame, last.poses[0], twist, start_ns, guess.turn)
            knots.rates[0] = last.rates[0]
            segment = self._segment(frame, start_ns, knots, doppler)
            if doppler is not None and not self._feed.is_mature:
                segment.map_deviation = _YOUNG_MAP_DEVIATION * frame.voxel_size
            if guess.sudden:
                segment.prior.loosen(_SUDDEN_SHIFT, abs(guess.turn) + guess.slack / LEVER)
            if window.segments[-1] is not previous:
                window.pop()
            window.push(segment, handover)
            self._register(window, guess.slack, deadline)
            return knots

        least = _SLACK_PER_SECOND * seconds * (3.0 if previous.planes is None or doppler is None else 1.0)
        guess = _Guess(min(max(least, _SLACK_PER_MISS * math.sqrt(self._square_miss)), _WIDEST_SLACK))
        predicted = attempt(guess)
        self.fits_poorly = self._fits_poorly()
        if self.fits_poorly and self._feed.is_mature:
            self._search(attempt, guess)
            if self.usual_fit.contradicts_the_map(self.registration.fit):
                window.pop()
                return False
        with self._stopwatch.stage("solve"):
            window.smooth()
        self._learn(previous, predicted.reach(window.segments[-1].knots.minus(predicted)))
        return True

    def reopen(self, frame: Frame, guesses: list[SensorState]) -> None:
        """After a gap, open a window from the guess that fits the map best. The first wins unless clearly beaten."""
        self.close()
        anchors = [
            Anchor(one.pose, np.minimum(np.sqrt(np.diag(one.covariance)[:6]), _WIDEST_ANCHOR)) for one in guesses
        ]
        trials = []
        for guess, anchor in zip(guesses, anchors, strict=True):
            self.open(frame, anchor, guess.twist)
            trials.append((self.window, self.registration))
        best = max(trials, key=lambda trial: trial[1].fit.upright)
        self.window, self.registration = best if best[1].fit.clearly_beats(trials[0][1].fit) else trials[0]
        if self.registration.fit.upright < ENOUGH_SUPPORT:
            # The ground's noise would turn the heading at random: keep the guess's.
            anchors[0].deviations[3 + np.argmax(np.abs(guesses[0].pose[2, :3]))] = _SETTLED_ANCHOR[0]
            self.open(frame, anchors[0], guesses[0].twist)

    def close(self) -> None:
        """End the window. Its scans go into the map, and its Doppler bias is kept."""
        if self.window is not None:
            self.doppler.remember(self.window.newest_marginal())
        self._feed.flush()
        self.window = None

    def discard(self) -> None:
        """Throw away the window and the map."""
        self.window = None
        self._feed.forget()

    def update_map(self) -> None:
        self._feed.update(self.segments)

    def _register(self, window: Window, slack: float, deadline: float) -> None:
        self.registration = register(window, self._map, self._config, self._stopwatch, slack, deadline)

    def _fits_poorly(self) -> bool:
        """A young map is too thin to be held to the usual fit."""
        fit = self.registration.fit
        return self.usual_fit.is_poor(fit) if self._feed.is_mature else fit.mostly_conflicts

    def _search(self, attempt: Callable[[_Guess], Knots], first: _Guess) -> None:
        """Try sudden motions until the scan fits, and leave it registered from the best guess."""
        best, best_fit = first, self.registration.fit
        for guess in _SEARCH:
            attempt(guess)
            if self.registration.fit.clearly_beats(best_fit):
                best, best_fit = guess, self.registration.fit
                if not self._fits_poorly():
                    break
        if best is not guess:
            attempt(best)
        self.fits_poorly = self._fits_poorly()

    def _learn(self, previous: Segment, miss: float) -> None:
        """From the newest scan, whose prediction missed by `miss` metres, and from the one before, now smoothed."""
        if self._feed.is_mature:
            self.usual_fit.observe(self.registration.fit)
        self._square_miss += _MISS_GAIN * (miss**2 - self._square_miss)
        if previous.anchor is None:
            self._noise.observe(previous.knots, previous.seconds)

    def _predicted(self, frame: Frame, pose: Array, twist: Array, start_ns: int, turn: float = 0.0) -> Knots:
        """From `pose` at the velocity that Doppler shows. The turn rate is constant, or rises to add `turn`."""
        start, seconds = seconds_between(frame.stamp_ns, start_ns), seconds_between(start_ns, frame.end_ns)
        intervals = 1
        if frame.is_timed:
            intervals = self._config.states_per_scan * min(max(round(seconds / frame.duration), 1), 3)
        step, rates = seconds / intervals, np.zeros((intervals + 1, 6 * self._model.order - 6))
        rates[:, :6] = twist
        if turn:
            rates[:, 3:6] += np.outer(np.linspace(0.0, 2.0 * turn / seconds, intervals + 1), pose[2, :3])
        if (ego := self.doppler.ego_of(frame)) is not None:
            for knot in range(intervals + 1):
                rates[knot, :3] = ego.velocity + (max(start + knot * step, frame.first) - ego.time) * ego.acceleration
        return Knots(integrate(pose, rates, step), rates)

    def _segment(
        self, frame: Frame, start_ns: int, knots: Knots, doppler: DopplerFactors | None, anchor: Anchor | None = None
    ) -> Segment:
        power, seconds = self._noise.power(doppler is not None, frame.is_timed), seconds_between(start_ns, frame.end_ns)
        spans = -(-_SPANS_PER_SCAN // self._config.states_per_scan) if frame.is_timed else 1
        prior = MotionPrior(self._model, self._noise, power, knots, seconds, spans)
        return Segment(self._config, prior, frame, start_ns, knots, doppler, anchor)
