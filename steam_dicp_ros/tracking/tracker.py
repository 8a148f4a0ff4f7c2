"""The owner of the window and of the map's contents.

All time passes through the window: a gap, an unusable scan and one that contradicts the map are segments without
points, which the motion prior, Doppler and the IMU carry. The next scan is sought within their covariance.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import between, inverse, retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.stopwatch import Stopwatch
from steam_dicp_ros.core.solver.anchor import Anchor
from steam_dicp_ros.core.solver.marginal import Marginal, Transition
from steam_dicp_ros.core.solver.window import Window
from steam_dicp_ros.core.trajectory.curve import Curve, place_at_twist
from steam_dicp_ros.core.trajectory.dead_reckoning import SensorState
from steam_dicp_ros.core.trajectory.knots import TURN_RATE, VELOCITY, Knots, mean_motion
from steam_dicp_ros.core.trajectory.motions import ALL_MOTIONS, NO_MOTIONS
from steam_dicp_ros.core.trajectory.process_noise import ProcessNoise
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.clock.scan_time import ScanTime
from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocity
from steam_dicp_ros.sensors.doppler.measurement import Doppler
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.fit import Fit
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.geometry.search import SEARCH_POINTS, search
from steam_dicp_ros.sensors.imu.check import GeometryPose
from steam_dicp_ros.sensors.imu.measurement import Imu
from steam_dicp_ros.sensors.rig.mount import LidarMount
from steam_dicp_ros.tracking.alignment import Alignment, Draft
from steam_dicp_ros.tracking.judgement import UsualFit
from steam_dicp_ros.tracking.map_feed import MapFeed
from steam_dicp_ros.tracking.measurements import Measurements
from steam_dicp_ros.tracking.prediction import Predictor, lasting_twist
from steam_dicp_ros.tracking.registration import Registration, register
from steam_dicp_ros.tracking.scan_segment import ScanSegment, parts_of

_ORIGIN_DEVIATIONS = np.full(6, 1e-4)  # m and rad: the first pose of a map defines it
_WIDEST_ANCHOR = np.repeat([10.0, 0.5], 3)  # m, rad: wider would let a few stray matches take the pose anywhere
_NOMINAL_SCAN_NS = 100_000_000  # the length of a scan that has no point times
_BRIDGE_NS, _LONGEST_GAP_NS = 500_000_000, 10**10  # of one segment in a gap; of a gap that the window spans
# Of a window's first knot about its guess: pose, velocity (m/s), turn rate (rad/s), and the rates of those two.
_INITIAL_DEVIATIONS = np.repeat([1e3, 1e3, 3.0, 0.3, 3.0, 0.5], 3)
_FIRST_SIGMA = 0.5  # voxels, by which the scan after a window's first may miss its prediction
_OPENING_SIGMA = 0.05  # m, the same for scans whose place is known but for their motion
_YOUNG_MAP_DEVIATION = 0.03  # voxels: its first scan was undistorted with a guess, and must not overrule Doppler


class Tracker:
    def __init__(
        self, config: Config, mount: Array, local_map: LocalMap, stopwatch: Stopwatch, first_map: LocalMap | None = None
    ) -> None:
        """`first_map` is to get the points of the first lidar alone."""
        self._config, self._map, self._stopwatch = config, local_map, stopwatch
        self._predictor, self._noise = Predictor(config), ProcessNoise(config, mount)
        self._feed = MapFeed(local_map, config.map_delay, mount, first_map)
        self._window: Window[ScanSegment] | None = None
        self._mapped_pose = mount  # of the last scan with points
        self.measurements, self.usual_fit = Measurements(config), UsualFit()
        self.dopplers = self.measurements.of_kind(Doppler)  # one for each lidar
        self.mounts = {mount.lidar: mount for mount in self.measurements.of_kind(LidarMount)}  # those to be estimated
        self.imu = next(iter(self.measurements.of_kind(Imu)), None)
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

    def gravity(self) -> tuple[Array, Array] | None:
        """Up in the map's frame, as it was at the start and as it is now."""
        if self.imu is None or self._window is None:
            return None
        return self.imu.gravity(self._window.bias[self.imu.bias_slice])

    def ego_of(self, frame: Frame) -> EgoVelocity | None:
        """What the scan's Doppler shows of the reference frame's velocity, if it is in use."""
        turn_rate = self.segments[-1].knots.rates[-1, 3:6] if self.segments else None
        return self.dopplers[frame.lidar].ego_of(frame, turn_rate)

    def velocity_of(self, frame: Frame) -> Array | None:
        ego = self.ego_of(frame)
        return None if ego is None else ego.velocity

    def turn_rates(self, frame: Frame, start_ns: int, count: int = 0) -> Array | None:
        """What the gyroscope shows from `start_ns` to the frame's end, if it is in use."""
        if self.imu is None or frame.imu is None or frame.imu.fault is not None:
            return None
        return self.imu.turn_rates(frame.imu.track, start_ns, frame.end_ns, count)

    def begin_map(self, frame: Frame, pose: Array, twist: Array) -> None:
        """Throw away the window and the map, and open a window whose first scan ends at `pose`."""
        if self._window is not None and self.imu is not None and self._feed.is_mature:
            self.measurements.remember_biases(self._window.newest_marginal(), only=self.imu)
        self._feed.forget()
        self._open(frame, pose, _ORIGIN_DEVIATIONS, twist)

    def close(self) -> None:
        """End the window. Its scans go into the map, and its biases are kept."""
        if self._window is not None:
            self.measurements.remember_biases(self._window.newest_marginal())
        self._feed.flush()
        self._window = None

    def bridge(self, frame: Frame, last: SensorState, is_gap: bool) -> None:
        """Carry the window to the start of `frame`, if a gap lies before it, or too much time for one segment."""
        start_ns, seconds_ns = frame.end_ns - _duration_ns(frame), frame.end_ns - last.stamp_ns
        if self._window is None or seconds_ns > _LONGEST_GAP_NS:
            self.close()
            guess = last.extrapolated(max(start_ns, last.stamp_ns), self.velocity_of(frame))
            deviations = np.minimum(np.sqrt(guess.covariance.diagonal()[:6]), _WIDEST_ANCHOR)
            self._open(_between_scans(frame, start_ns), guess.pose, deviations, guess.twist)
        elif (
            is_gap or (frame.imu is not None and seconds_ns > _BRIDGE_NS)
        ) and start_ns > last.stamp_ns + _NOMINAL_SCAN_NS:
            count = math.ceil((start_ns - last.stamp_ns) / _BRIDGE_NS)
            for step in range(1, count + 1):
                end_ns = last.stamp_ns + (start_ns - last.stamp_ns) * step // count
                self.extend(_between_scans(frame, end_ns), (), math.inf)

    def extend(self, frame: Frame, others: Sequence[Frame], deadline: float, is_lost: bool = False) -> bool:
        """Add a scan, with those of other lidars. False, and its points are left out, if it contradicts the map."""
        window = self._window
        assert window is not None
        if frame.lidar != window.segments[-1].frame.lidar:  # a new primary lidar, whose scan began in the last one
            start_ns, self.usual_fit = window.segments[-1].frame.end_ns, UsualFit()
            others = [*others, frame.during(frame.start_ns - 1000, start_ns)]
            frame = frame.during(start_ns, frame.end_ns)
        self._amend(window, others, deadline)
        if len(window.segments) == self._config.window_size:
            window.marginalize_oldest()

        draft = self._draft(window, frame, others)
        alignment = Alignment(self._config, window, self._map, self._noise, self._stopwatch, draft, deadline)
        fits = self._align(alignment, draft, is_lost)
        with self._stopwatch.stage("solve"):
            window.smooth()
        if not self._feed.is_mature and window.segments[-1].is_matched:  # now the first scans' motion is known better
            self._feed.lay_again()
            self.registration = register(window, self._map, self._config, self._stopwatch, _OPENING_SIGMA, deadline)
            window.smooth()
        if window.segments[-1].has_points:
            self._learn(draft.previous, window.segments[-1], alignment, window.bias)
        if self._config.calibrate and self._feed.is_mature and (self.imu is not None or self.mounts):
            self.measurements.follow(window.bias, window.bias_covariance())
        return fits

    def search(self, frame: Frame, twist: Array, deviations: Array) -> list[Array]:
        """Twists near `twist` that lead from the map's only scan to where `frame` fits it."""
        previous, seconds = self.segments[-1], seconds_between(self.segments[-1].frame.end_ns, frame.end_ns)
        keypoints, pose = frame.keypoints.at_most(SEARCH_POINTS), retract(previous.knots.poses[-1], twist * seconds)
        points = place_at_twist(previous.curve.mean_twist(), keypoints.vectors, keypoints.times - frame.time.last)
        steps = search(points, np.ones(len(keypoints)), pose, np.diag(deviations**2), self._map.match, frame.voxel_size)
        return [between(previous.knots.poses[-1], retract(pose, step)) / seconds for step in steps]

    def update_map(self) -> None:
        self._feed.update(self.segments)

    def _open(self, frame: Frame, pose: Array, deviations: Array, twist: Array) -> None:
        """A window of one segment, which ends near `pose`. It is held in its middle, which no twist moves."""
        timeline = self._predictor.timeline(frame, frame.end_ns - _duration_ns(frame))
        turn_rates = self.turn_rates(frame, timeline.start_ns, timeline.intervals)
        twist = twist if turn_rates is None else np.append(twist[:3], turn_rates[0])
        start = retract(pose, -twist * timeline.seconds)
        knots = self._predictor.knots(frame, timeline, start, twist, self.ego_of(frame), turn_rates)
        knots = Knots(pose @ inverse(knots.poses[-1]) @ knots.poses, knots.rates)
        curve, times = Curve(timeline, knots), timeline.node_times(frame.stamp_ns, frame.keypoints.times)
        middle = timeline.nearest_node(float(np.median(times)) if len(times) else timeline.intervals * timeline.spans)
        anchor = Anchor(curve.node_poses[middle], deviations, middle)
        bias, bias_system = self.measurements.lay_out_biases(frame)
        size = knots.knot_size
        system = np.zeros((size + len(bias), size + len(bias) + 1))
        system[:size, :size], system[size:, size:] = np.diag(_INITIAL_DEVIATIONS[:size] ** -2.0), bias_system
        prior = Marginal(system, knots.first(), bias)
        measured = self.measurements.factors(frame, timeline, bias, prior, NO_MOTIONS)
        window: Window[ScanSegment] = Window(prior, self._config.relinearize_threshold)
        self._window = window
        window.push(ScanSegment(self._config, frame, curve, self._noise, measured, anchor))
        self.registration = register(window, self._map, self._config, self._stopwatch, _OPENING_SIGMA, math.inf)

    def _draft(self, window: Window[ScanSegment], frame: Frame, others: Sequence[Frame]) -> Draft:
        previous, is_mature = window.segments[-1], self._feed.is_mature
        timeline = self._predictor.timeline(frame, previous.frame.end_ns)
        unchecked = previous.constraints.unconstrained if is_mature else NO_MOTIONS
        measured = self.measurements.factors(frame, timeline, window.bias, window.newest_marginal(), unchecked)
        parts = parts_of(self.measurements, window, others, frame, timeline, unchecked)
        # A young map, a bare one, or one that only light keypoints hold bends too easily to teach a bias.
        teaches_bias = is_mature and not previous.constraints.is_bare and not previous.planes.needs_light
        wander = self.measurements.bias_wander(
            window.bias, timeline.seconds, unchecked if teaches_bias else ALL_MOTIONS
        )
        if (ego := self.ego_of(frame)) is None and (
            lent := next(filter(None, map(self.ego_of, reversed(others))), None)
        ):
            ego = lent._replace(acceleration=np.zeros(3))
        poses, rates = previous.knots
        twist, turn_rates = (
            lasting_twist(rates, previous.curve.mean_twist()),
            self.turn_rates(frame, timeline.start_ns, timeline.intervals),
        )
        guess = self._predictor.knots(frame, timeline, poses[-1], twist, ego, turn_rates)
        guess.rates[0] = rates[-1]
        has_velocity = any(factor.measures_velocity for factor in measured)
        map_deviation = None if is_mature else _YOUNG_MAP_DEVIATION * frame.voxel_size * has_velocity
        sigma = self._predictor.sigma(timeline.seconds, previous.is_matched and has_velocity)
        sigma = max(sigma, _FIRST_SIGMA * frame.voxel_size * previous.opens_window)
        coasted = None if turn_rates is None else partial(self._predictor.knots, frame, timeline, poses[-1], twist, ego)
        return Draft(
            frame,
            previous,
            timeline,
            measured,
            parts,
            Transition(wander, previous.gauge),
            guess,
            coasted,
            sigma,
            map_deviation,
        )

    def _align(self, alignment: Alignment, draft: Draft, is_lost: bool) -> bool:
        """Register the scan, and search for it if need be. False if it contradicts the map."""
        usual, is_mature, follows_points = self.usual_fit, self._feed.is_mature, draft.previous.has_points
        if not len(draft.frame.map_points):
            self.registration = alignment.without_points()
            return True
        result = alignment.from_prediction() if follows_points else alignment.within_covariance(self._mapped_pose)
        # A young map is too thin to be held to the usual fit.
        is_poor = usual.is_poor if is_mature else lambda fit: fit.mostly_conflicts
        may_slide = not any(factor.measures_velocity for factor in draft.measured)
        if is_mature and follows_points and (is_poor(result.fit) or (may_slide and usual.has_slid(result.fit))):
            result = alignment.after_sudden_motion(result)
        self.registration = result._replace(fits_poorly=is_poor(result.fit))
        # After a gap, little of the map may be in view. A lost track has all of it, and must fit it as well as ever.
        is_wrong = (
            usual.is_poor if is_lost else usual.contradicts_the_map if follows_points else usual.conflicts_with_the_map
        )
        if is_mature and is_wrong(result.fit):
            alignment.without_points(has_jumped=True)
            return False
        return True

    def _amend(self, window: Window[ScanSegment], others: Sequence[Frame], deadline: float) -> None:
        """Give the segments what other lidars measured in their time, and register them again."""
        amended, was_loose = {}, window.segments[-1].constraints.unconstrained.size > 0
        for index, segment in enumerate(window.segments if others else ()):
            unchecked = (
                window.segments[max(index - 1, 0)].constraints.unconstrained if self._feed.is_mature else NO_MOTIONS
            )
            if segment.has_points and (
                parts := parts_of(self.measurements, window, others, segment.frame, segment.curve.timeline, unchecked)
            ):
                segment.add(parts)
                amended[index] = parts
        if amended:
            sigma = self._predictor.sigma(window.segments[-1].curve.timeline.seconds, True) if was_loose else 0.0
            register(window, self._map, self._config, self._stopwatch, sigma, deadline, min(amended))
            with self._stopwatch.stage("map"):
                for index, parts in amended.items():
                    self._feed.add_late(window.segments[index], parts)

    def _learn(self, previous: ScanSegment, newest: ScanSegment, alignment: Alignment, bias: Array) -> None:
        """From the newest scan, and from the one before, which is now smoothed."""
        self._mapped_pose = newest.knots.poses[-1]
        if self._feed.is_mature:
            self.usual_fit.observe(self.registration.fit)
        if (
            self.imu is not None
            and newest.is_matched
            and not previous.opens_window
            and not self.registration.fits_poorly
        ):
            seen = GeometryPose(*newest.planes.own_pose(newest.curve), newest.constraints.free_turns)
            self.imu.review(newest.frame, seen, previous, bias[self.imu.bias_slice])
        if previous.has_points and not previous.opens_window:
            self._predictor.learn(alignment.predicted, newest.knots)
            self._noise.observe(previous.knots, previous.curve.timeline.seconds)


def _duration_ns(frame: Frame) -> int:
    return 1000 * round(frame.time.duration * 1e6) if frame.is_timed else _NOMINAL_SCAN_NS


def _between_scans(frame: Frame, end_ns: int) -> Frame:
    """A frame of no scan, which ends at that time before `frame` and has its IMU's samples."""
    return replace(
        frame.without_points(),
        time=ScanTime(end_ns - frame.time.step_ns, 0.0, 0.0, frame.time.step_ns),
        doppler=None,
        is_scan=False,
    )
