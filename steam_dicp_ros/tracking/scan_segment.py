"""A segment of the window together with the scan that it was made for."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.solver.anchor import Anchor
from steam_dicp_ros.core.solver.motion_prior import MotionPrior
from steam_dicp_ros.core.solver.segment import Factor, Segment
from steam_dicp_ros.core.solver.window import Window
from steam_dicp_ros.core.trajectory.curve import Curve, Timeline
from steam_dicp_ros.core.trajectory.motions import NO_MOTIONS, Motions
from steam_dicp_ros.core.trajectory.process_noise import ProcessNoise
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.doppler.factor import DopplerFactor, JointCost
from steam_dicp_ros.sensors.doppler.measurement import Doppler
from steam_dicp_ros.sensors.frame import Frame, Samples
from steam_dicp_ros.sensors.geometry.degeneracy import Constraints
from steam_dicp_ros.sensors.geometry.fit import Fit
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.geometry.point_to_plane import PointToPlane
from steam_dicp_ros.sensors.rig.mount import LidarMount
from steam_dicp_ros.tracking.measurements import Measurements

_LAGGING_SEGMENTS = 4  # a late lidar has covered at least the oldest of these
_LEAST_LEVER = 0.5  # m, across the axis of a turn, between two lidars whose Doppler is to measure that turn


class Part(NamedTuple):
    """What a further scan measured in a segment's time. Its times count from the stamp of the segment's own scan."""

    keypoints: Samples
    map_points: Samples
    doppler: DopplerFactor | None


class ScanSegment(Segment):
    def __init__(
        self,
        config: Config,
        frame: Frame,
        curve: Curve,
        noise: ProcessNoise,
        measured: list[Factor],
        anchor: Anchor | None = None,
        map_deviation: float | None = None,
        parts: Sequence[Part] = (),
    ) -> None:
        """`measured` are the factors of the registered measurements. The planes and the prior are added here."""
        super().__init__(curve, [])
        self.frame, self.opens_window = frame, anchor is not None
        self.start_dejitter_ns = frame.time.dejitter_ns  # of the scan at whose end it starts
        self.doppler = next((factor for factor in measured if isinstance(factor, DopplerFactor)), None)
        self.parts: list[Part] = []
        self._config, self._measured, self._anchor, self._map_deviation = config, measured, anchor, map_deviation
        self.measures_turn_rate = any(factor.measures_turn_rate for factor in measured)
        turn_rate = 0.0 if self.measures_turn_rate else math.hypot(*curve.knots.rates[-1, 3:6])
        power = noise.power(any(factor.measures_velocity for factor in measured), frame.is_timed, turn_rate)
        self.prior = MotionPrior(noise, power, curve, self.measures_turn_rate)
        self.add(parts)

    def add(self, parts: Sequence[Part]) -> None:
        """The keypoints of all lidars make one factor, so that together they tell which motions are constrained."""
        config, frame = self._config, self.frame
        self.parts += parts
        keypoints = Samples.joined([frame.keypoints, *(part.keypoints for part in self.parts)])
        if self.parts:
            keypoints = keypoints.in_time_order(np.arange(len(keypoints)), len(keypoints))
        node_times = self.curve.timeline.node_times(frame.stamp_ns, keypoints.times)
        self.planes = PointToPlane(config, keypoints, node_times, self._map_deviation)

        measured = [*self._measured, *(part.doppler for part in self.parts if part.doppler is not None)]
        self.measures_velocity = any(factor.measures_velocity for factor in measured)
        dopplers = [factor for factor in measured if isinstance(factor, DopplerFactor)]
        for factor in dopplers if self.measures_turn_rate else ():
            factor.leave_turns_to_gyroscope()
        mounts = [factor.mount for factor in dopplers]
        self._doppler_origins = [np.zeros(3) if mount is None else mount[:3, 3] for mount in mounts]
        factors: list[Factor] = [*measured, self.planes]
        if config.joint_robust_cost and self.doppler is not None and not config.lidars[1:]:
            factors = [factor for factor in measured if factor is not self.doppler]
            factors.append(JointCost(self.doppler, self.planes, same_samples=not config.dense_doppler))
        self.factors = [*factors, self.prior, *([self._anchor] if self._anchor else [])]
        self._fade_unobserved_turns()

    @property
    def is_matched(self) -> bool:
        """Whether enough of its keypoints found a plane."""
        return self.planes.matches is not None

    @property
    def has_points(self) -> bool:
        """False for the time of a gap, and for a scan that is unusable or contradicts the map."""
        return len(self.frame.map_points) > 0

    @property
    def gauge(self) -> Motions:
        """The motions along which the map is laid wherever this scan is estimated to be. A young map is laid anew."""
        is_settled = self.has_points and not self.opens_window and self._map_deviation is None
        return self.constraints.unconstrained if is_settled and self._config.handle_degeneracy else NO_MOTIONS

    @property
    def constraints(self) -> Constraints:
        return self.planes.constraints

    def unobserved(self) -> Motions:
        """What neither the planes nor any measurement observe."""
        if self.measures_velocity and not self.measures_turn_rate:
            return self._unobserved_turns()
        return self.constraints.unobserved(self.measures_velocity, self.measures_turn_rate)

    def associate(self, local_map: LocalMap, prediction_sigma: float) -> None:
        self.planes.associate(self.curve, local_map, prediction_sigma, self.measures_velocity)
        self._fade_unobserved_turns()

    def fit(self) -> Fit:
        return self.planes.fit(self.curve)

    def place(self, samples: Samples) -> Array:
        """Points of this segment, undistorted, in the map's frame: (3, N)."""
        return self.curve.place(samples.vectors, self.curve.timeline.node_times(self.frame.stamp_ns, samples.times))

    def _unobserved_turns(self) -> Motions:
        """Two lidars with Doppler measure every turn but that about the line between them."""
        turns, origins = self.constraints.free_turns, self._doppler_origins
        if turns.size == 0 or len(origins) < 2:
            return turns
        axes = turns.twists[:, 3:] / np.linalg.norm(turns.twists[:, 3:], axis=1, keepdims=True)
        levers = np.linalg.norm(np.cross(axes[:, None], np.array(origins[1:]) - origins[0]), axis=2)
        return turns.where(levers.max(axis=1) < _LEAST_LEVER)

    def _fade_unobserved_turns(self) -> None:
        if self._config.handle_degeneracy and not self.opens_window and not self.measures_turn_rate:
            self.prior.unobserved_turns = self._unobserved_turns()


def best_informed(segments: Sequence[ScanSegment]) -> ScanSegment:
    """The segment to judge the newest scan by. That is its own, unless other lidars have yet to cover its time."""
    recent = list(reversed(segments[-_LAGGING_SEGMENTS:]))
    if not any(segment.parts for segment in recent):
        return recent[0]
    return min(recent, key=lambda one: (one.constraints.unconstrained.size, one.unobserved().size))


def parts_of(
    measurements: Measurements,
    window: Window[ScanSegment],
    others: Sequence[Frame],
    frame: Frame,
    timeline: Timeline,
    unchecked: Motions,
) -> list[Part]:
    """What `others` measured in the timeline of a segment, whose own scan is `frame`."""
    parts = []
    for other in others:
        if other.end_ns <= timeline.start_ns or other.start_ns > timeline.end_ns:
            continue
        piece = other.during(timeline.start_ns, timeline.end_ns)
        own = measurements.of_kind(Doppler)[other.lidar]
        factors = measurements.factors(piece, timeline, window.bias, window.newest_marginal(), unchecked, only=own)
        keypoints, map_points = piece.keypoints.copy(), piece.map_points.copy()
        for samples in (keypoints, map_points):
            samples.times += seconds_between(frame.stamp_ns, other.stamp_ns)
        doppler = next((one for one in factors if isinstance(one, DopplerFactor)), None)
        mount = next((one for one in measurements.of_kind(LidarMount) if one.lidar == other.lidar), None)
        if doppler is not None and mount is not None and frame.lidar == 0:
            is_spare = measurements.of_kind(Doppler)[0].ego_of(frame) is not None
            mount.couple(doppler, piece, [segment.curve for segment in window.segments], is_spare)
        if len(keypoints) or doppler is not None:
            parts.append(Part(keypoints, map_points, doppler))
    return parts
