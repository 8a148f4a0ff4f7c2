"""Placing the newest scan in the window: from its prediction, or from wherever a search finds it."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import between, inverse, retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.stopwatch import Stopwatch
from steam_dicp_ros.core.solver.marginal import Transition
from steam_dicp_ros.core.solver.segment import Factor
from steam_dicp_ros.core.solver.window import Window
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline
from steam_dicp_ros.core.trajectory.knots import LEVER, Knots
from steam_dicp_ros.core.trajectory.process_noise import ProcessNoise
from steam_dicp_ros.sensors.frame import Frame, Samples
from steam_dicp_ros.sensors.geometry.fit import Fit
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.geometry.search import REACH, SEARCH_POINTS, search
from steam_dicp_ros.sensors.imu.factor import ImuFactor
from steam_dicp_ros.sensors.sampling import moved_rows
from steam_dicp_ros.tracking.prediction import WIDEST_PREDICTION_SIGMA
from steam_dicp_ros.tracking.registration import Registration, register
from steam_dicp_ros.tracking.scan_segment import Part, ScanSegment

# In a tenth of a second: what hard braking or a bump adds (m), and a turn rate that jumps by 3 rad/s (rad).
_SUDDEN_MOTION = np.repeat([0.1, 0.15], 3)
_UNEXPLAINED_JUMP = np.repeat([0.1, 0.002], 3)  # m and rad, at a scan that contradicts the map
_STOPPING_SPEED = 5.0  # m/s: from this, hard braking takes about a metre
_SUDDEN_GROWTH = np.repeat([1.0, 0.25], 3)  # as powers of the time. A search over wider turns finds false fits


class Draft(NamedTuple):
    """What all attempts to place a scan share."""

    frame: Frame
    previous: ScanSegment
    timeline: Timeline
    measured: list[Factor]
    parts: list[Part]
    transition: Transition
    guess: Knots
    guess_without_imu: Callable[[], Knots] | None  # None if `guess` is that
    sigma: float  # m, by which the guess usually misses
    map_deviation: float | None  # m, if the map is young


class Alignment:
    """Each method leaves the scan as the window's newest segment, in place of any earlier attempt."""

    def __init__(
        self,
        config: Config,
        window: Window[ScanSegment],
        local_map: LocalMap,
        noise: ProcessNoise,
        stopwatch: Stopwatch,
        draft: Draft,
        deadline: float,
    ) -> None:
        self._config, self._window, self._map, self._noise = config, window, local_map, noise
        self._stopwatch, self._draft, self._deadline = stopwatch, draft, deadline
        self.predicted = draft.guess  # the knots that the scan has without its points

    def from_prediction(self) -> Registration:
        return self._attempt(self.predicted, self._draft.sigma)

    def without_points(self, has_jumped: bool = False) -> Registration:
        """If the pose `has_jumped`, for all that is known, it gains that much uncertainty."""
        draft = self._draft
        transition = self._with_jump(np.diag(_UNEXPLAINED_JUMP**2)) if has_jumped else draft.transition
        self._push(draft.frame.without_points(), draft.guess, draft.measured, (), transition)
        result = self._register(self._draft.sigma)
        self.predicted = self._window.segments[-1].knots
        return result

    def within_covariance(self, mapped_pose: Array) -> Registration:
        """For a scan that follows a time without points. A slow vehicle may also have stayed at `mapped_pose`."""
        self.without_points()
        draft, pose, covariance = self._draft, self.predicted.poses[-1], self._window.covariance()[:6, :6]
        variances = covariance.diagonal()
        reach = math.sqrt(variances[:3].sum() + LEVER**2 * variances[3:].sum())
        sigma = min(max(reach, draft.sigma), WIDEST_PREDICTION_SIGMA)
        first = self._attempt(self.predicted, sigma)
        if reach < REACH * draft.frame.voxel_size:
            return first

        def shifted(step: Array) -> Registration:
            knots = Knots(retract(pose, step) @ inverse(pose) @ self.predicted.poses, self.predicted.rates)
            self._push(draft.frame, knots, draft.measured, draft.parts, self._with_jump(np.outer(step, step)))
            return self._register(REACH * sigma)

        could_stop = np.linalg.norm(draft.previous.knots.rates[-1, :3]) < _STOPPING_SPEED
        centres = np.array([np.zeros(6), between(pose, mapped_pose)]) if could_stop else None
        steps = self._search(self.predicted, covariance, centres, False)
        return self._best(first, first.fit, steps, shifted, lambda: self._attempt(self.predicted, sigma))

    def after_sudden_motion(self, first: Registration) -> Registration:
        """For a scan that fits poorly where it was predicted. It may be the IMU that misled the prediction."""
        draft = self._draft
        start = draft.guess if draft.guess_without_imu is None else draft.guess_without_imu()
        measured = [factor for factor in draft.measured if not isinstance(factor, ImuFactor)]
        shares, sudden = (
            np.linspace(0.0, 1.0, len(start.poses)),
            _SUDDEN_MOTION * max(draft.timeline.seconds / 0.1, 1.0) ** _SUDDEN_GROWTH,
        )

        def bent(step: Array) -> Registration:
            poses = np.array([retract(pose, share * step) for pose, share in zip(start.poses, shares, strict=True)])
            rates = start.rates.copy()
            rates[1:, :6] += step / draft.timeline.seconds
            self._push(draft.frame, Knots(poses, rates), measured, draft.parts, draft.transition)
            self._window.segments[-1].prior.loosen(np.abs(step) + sudden / 3.0)
            return self._register(WIDEST_PREDICTION_SIGMA)

        # Where a verified gyroscope agrees with the first attempt, the scan's own fit is only half of the evidence.
        is_vouched = any(isinstance(factor, ImuFactor) and factor.is_verified for factor in draft.measured)
        bar = (
            first.fit._replace(upright=2 * first.fit.upright, inliers=2 * first.fit.inliers)
            if is_vouched
            else first.fit
        )
        return self._best(first, bar, self._search(start, np.diag(sudden**2), None, True), bent, self.from_prediction)

    def _with_jump(self, covariance: Array) -> Transition:
        """The draft's transition, in which the pose may also jump."""
        transition, size = self._draft.transition, self.predicted.knot_size
        wander = np.zeros((size + len(self._window.bias),) * 2)
        wander[:6, :6], wander[size:, size:] = covariance, transition.wander
        return transition._replace(wander=wander)

    def _best(
        self,
        first: Registration,
        bar: Fit,
        steps: Sequence[Array],
        attempt: Callable[[Array], Registration],
        again: Callable[[], Registration],
    ) -> Registration:
        """The first one stands unless an attempt from one of the `steps` is clearly better than `bar`."""
        best, best_step, result = first, None, first
        for step in steps:
            if (result := attempt(step)).fit.is_clearly_better_than(bar):
                best, best_step, bar = result, step, result.fit
        if result is best:
            return best
        return again() if best_step is None else attempt(best_step)

    def _search(self, knots: Knots, covariance: Array, centres: Array | None, grows: bool) -> list[Array]:
        """Steps of the last of `knots`. If the step `grows`, it is zero at the start of the segment."""
        draft, pose = self._draft, knots.poses[-1]
        keypoints = Samples.joined([draft.frame.keypoints, *(part.keypoints for part in draft.parts)]).at_most(
            SEARCH_POINTS
        )
        node_times = draft.timeline.node_times(draft.frame.stamp_ns, keypoints.times)
        points = moved_rows(Curve(draft.timeline, knots).place(keypoints.vectors, node_times), inverse(pose))
        shares = node_times / (draft.timeline.intervals * draft.timeline.spans) if grows else np.ones(len(keypoints))
        with self._stopwatch.stage("search"):
            return search(points, shares, pose, covariance, self._map.match, draft.frame.voxel_size, centres)

    def _attempt(self, knots: Knots, sigma: float) -> Registration:
        draft = self._draft
        self._push(draft.frame, knots, draft.measured, draft.parts, draft.transition)
        return self._register(sigma)

    def _push(
        self, frame: Frame, knots: Knots, measured: list[Factor], parts: Sequence[Part], transition: Transition
    ) -> None:
        draft, window = self._draft, self._window
        segment = ScanSegment(
            self._config, frame, Curve(draft.timeline, knots), self._noise, measured, None, draft.map_deviation, parts
        )
        segment.start_dejitter_ns = draft.previous.frame.time.dejitter_ns
        if window.segments[-1] is not draft.previous:
            window.pop()
        window.push(segment, transition)

    def _register(self, sigma: float) -> Registration:
        return register(self._window, self._map, self._config, self._stopwatch, sigma, self._deadline)
