"""Opening a window, adding a scan, and registering it."""

import time

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.estimation.constraints import ENOUGH_SUPPORT
from steam_dicp_ros.estimation.dead_reckoning import SensorState
from steam_dicp_ros.estimation.doppler_input import DopplerInput
from steam_dicp_ros.estimation.knots import LEVER, Knots, integrate
from steam_dicp_ros.estimation.map_feed import MapFeed
from steam_dicp_ros.estimation.marginal import Marginal
from steam_dicp_ros.estimation.motion_model import MotionModel
from steam_dicp_ros.estimation.process_noise import ProcessNoise
from steam_dicp_ros.estimation.segment import Anchor, Segment
from steam_dicp_ros.estimation.window import Window
from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.geometry.se3 import between, retract
from steam_dicp_ros.mapping.local_map import LocalMap
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.stopwatch import Stopwatch

_NOMINAL_SCAN_NS = 100_000_000
_OPENING_DEVIATIONS = np.array([1e3] * 6 + [3.0] * 3 + [0.05] * 3 + [3.0] * 3 + [0.5] * 3)  # pose, twist, its rate
_SLACK_PER_SECOND = 0.5  # m/s: how fast a prediction goes wrong
_WIDEST_ANCHOR = np.array([30.0, 30.0, 30.0, 0.5, 0.5, 0.5])
_SETTLED_ANCHOR = np.full(6, 1e-3)
_REMATCH_DISTANCE = 0.05  # map voxels


class Tracker:
    def __init__(self, config: Config, mount: Array, local_map: LocalMap, stopwatch: Stopwatch) -> None:
        self._config, self._map, self._stopwatch = config, local_map, stopwatch
        decay = config.singer_decay if config.motion_prior == "singer" else 0.0
        self._model = MotionModel(2) if config.motion_prior == "wnoa" else MotionModel(3, decay)
        self._noise = ProcessNoise(config, mount)
        self.doppler = DopplerInput(config)
        self.window: Window | None = None
        self.iterations = 0
        self._feed = MapFeed(local_map, config.map_delay, mount)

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
        start_ns, intervals = frame.end_ns - nanoseconds, self._intervals(frame, frame.duration)
        knots = self._predicted(frame, retract(anchor.pose, -twist * nanoseconds * 1e-9), twist, start_ns, intervals)
        bias, bias_system = self.doppler.bias_prior(frame)
        size = knots.knot_size
        system = np.zeros((size + len(bias), size + len(bias) + 1))
        system[:size, :size], system[size:, size:] = np.diag(_OPENING_DEVIATIONS[:size] ** -2.0), bias_system
        self.window = Window(Marginal(system, knots.first(), bias), self._config.relinearize_threshold)
        self.window.push(self._segment(frame, start_ns, knots, bias, anchor))
        self._register(self.window, min(float(LEVER * anchor.deviations[3:].max()), 1.0) + 0.05, np.inf)

    def extend(self, frame: Frame, deadline: float) -> None:
        """Add a scan to the open window and register it."""
        window = self.window
        assert window is not None
        previous = window.segments[-1]
        if previous.anchor is not None and (previous.anchor.deviations > _SETTLED_ANCHOR).any():
            # The map now holds the scan that ended a gap. Left loose, the pose could slide away from it.
            previous.anchor = Anchor(previous.knots.poses[-1], _SETTLED_ANCHOR)
            window.step()
        start_ns, last = previous.frame.end_ns, previous.knots.last()
        twist = last.rates[0, :6].copy()
        twist[3:] = 0.5 * (twist[3:] + self.mean_twist()[3:])  # vibration does not last for a whole scan
        seconds = seconds_between(start_ns, frame.end_ns)
        knots = self._predicted(frame, last.poses[0], twist, start_ns, self._intervals(frame, seconds))
        knots.rates[0] = last.rates[0]
        window.push(self._segment(frame, start_ns, knots, window.bias), self.doppler.bias_wander(seconds))
        if len(window.segments) > self._config.window_size:
            window.marginalize_oldest()
        unsure = len(window.segments) == 2 or previous.planes is None or window.segments[-1].doppler is None
        self._register(window, _SLACK_PER_SECOND * seconds * (3.0 if unsure else 1.0), deadline)
        if previous.planes is not None:
            self._noise.observe(previous.knots, seconds_between(previous.start_ns, start_ns))

    def reopen(self, frame: Frame, guesses: list[SensorState]) -> None:
        """After a gap, open a window from the guess that fits the map best. The first wins unless clearly beaten."""
        self.close()
        anchors = [
            Anchor(one.pose, np.minimum(np.sqrt(np.diag(one.covariance)[:6]), _WIDEST_ANCHOR)) for one in guesses
        ]
        windows, scores = [], []
        for guess, anchor in zip(guesses, anchors, strict=True):
            self.open(frame, anchor, guess.twist)
            planes = self.segments[0].planes
            windows.append(self.window)
            # The ground fits any heading, so only upright planes count.
            scores.append(0 if planes is None else np.sum(planes.inliers & (np.abs(planes.matches.normals[2]) < 0.5)))
        best = int(np.argmax(scores))
        best = best if scores[best] > 1.5 * scores[0] + 2 * ENOUGH_SUPPORT else 0
        self.window = windows[best]
        if scores[best] < ENOUGH_SUPPORT:  # the ground's noise would turn the heading at random: keep the guess's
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
        """Gauss-Newton with robust costs that start `slack` metres wide and tighten as the steps shrink."""
        config, newest = self._config, window.segments[-1]
        moved, steps = np.inf, 0  # since the last association
        for self.iterations in range(1, config.max_iterations + 1):
            due = steps >= config.iterations_per_association and moved > config.convergence
            if self._map and (due or moved > _REMATCH_DISTANCE * config.map_voxel_size):
                with self._stopwatch.stage("search"):
                    newest.associate(self._map, slack)
                moved, steps = 0.0, 0
            with self._stopwatch.stage("solve"):
                step = window.step(slack)
            moved, steps = moved + step, steps + 1
            if slack == 0.0 and (step < config.convergence or time.perf_counter() > deadline):
                break
            slack = min(0.7 * slack, max(0.2 * slack, 0.3 * step))
            if slack < 0.75 * config.point_noise or self.iterations == config.max_iterations - 1:
                slack = 0.0
        with self._stopwatch.stage("solve"):
            window.smooth()

    def _intervals(self, frame: Frame, seconds: float) -> int:
        if not frame.is_timed:
            return 1
        return self._config.states_per_scan * min(max(round(seconds / frame.duration), 1), 3)

    def _predicted(self, frame: Frame, pose: Array, twist: Array, start_ns: int, intervals: int) -> Knots:
        """Constant turn rate from `pose`, at the velocity that the scan's own Doppler shows."""
        start = seconds_between(frame.scan.stamp_ns, start_ns)
        step = seconds_between(start_ns, frame.end_ns) / intervals
        rates = np.zeros((intervals + 1, 6 * self._model.order - 6))
        rates[:, :6] = twist
        if (ego := self.doppler.ego_of(frame)) is not None:
            for knot in range(intervals + 1):
                rates[knot, :3] = ego.velocity + (max(start + knot * step, frame.first) - ego.time) * ego.acceleration
        return Knots(integrate(pose, rates, step), rates)

    def _segment(self, frame: Frame, start_ns: int, knots: Knots, bias: Array, anchor: Anchor | None = None) -> Segment:
        doppler = self.doppler.factors(frame, bias)
        qc_inverse = self._noise.inverse(doppler is not None, frame.is_timed)
        return Segment(self._config, self._model, qc_inverse, frame, start_ns, knots, doppler, anchor)
