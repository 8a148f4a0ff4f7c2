"""A segment of the window, together with the scan that it was made for."""

import math
from collections.abc import Mapping, Sequence

import numpy as np

from steam_dicp_ros.config import OUTDOOR_MAP_VOXEL, Config
from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.solver.anchor import Anchor
from steam_dicp_ros.core.solver.motion_prior import MotionPrior
from steam_dicp_ros.core.solver.segment import Segment
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.core.trajectory.knots import LEVER
from steam_dicp_ros.core.trajectory.motions import NO_MOTIONS, Motions
from steam_dicp_ros.core.trajectory.process_noise import ANY, ProcessNoise
from steam_dicp_ros.sensors.frame import Frame, Samples
from steam_dicp_ros.sensors.geometry.degeneracy import Constraints
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.geometry.point_to_plane import PointToPlane
from steam_dicp_ros.sensors.geometry.rigid_alignment import FIRM_SUPPORT
from steam_dicp_ros.sensors.observability import Observability
from steam_dicp_ros.sensors.rig.further_lidars import Part
from steam_dicp_ros.sensors.sensor import Sensor, SensorFactor

Measured = Mapping[Sensor, Sequence[SensorFactor]]

_LAGGING_SEGMENTS = 4  # a late lidar has covered at least the oldest of these
_FORESEEN = 0.05  # map voxels
_KNOWN_SHARE = 0.7  # of the keypoints are inliers
_NEARLY_ALL, _SPARE_SUPPORT = 0.9, 0.06  # of the keypoints are inliers, and face the weakest motion
_SWING_TIME = 0.5  # s, for which a turn rate says more of the next than zero does
_INITIAL_MAP_ERROR = 0.03  # voxels: its first scan was undistorted with a guess, and must not overrule a velocity
# The least power of the motion prior, in multiples of `qc`, where no velocity is measured. A change of speed is then
# seen late, and a stiff prior would lose it.
_WITHOUT_VELOCITY = np.repeat([20.0, 0.2], 3)
# Times the power where the turn rate is measured. A prior that favours gentle turns would teach a sensor a false gain.
_WITH_TURN_RATE = np.repeat([1.0, 300.0], 3)


class ScanSegment(Segment):
    def __init__(
        self,
        config: Config,
        frame: Frame,
        curve: Curve,
        noise: ProcessNoise,
        measured: Measured,
        anchor: Anchor | None = None,
        is_initial: bool = False,
        parts: Sequence[Part] = (),
    ) -> None:
        """`measured` are the sensors' factors. A scan `is_initial` if its map is initialising."""
        super().__init__(curve, [], LEVER * min(frame.voxel_size / OUTDOOR_MAP_VOXEL, 1.0))
        self.frame, self.measured, self.opens_window = frame, measured, anchor is not None
        self.start_dejitter_ns = frame.time.dejitter_ns  # of the scan at whose end it starts
        self.own_factors = [factor for factors in measured.values() for factor in factors]
        self.parts: list[Part] = []
        # Once it is registered: the share of its keypoints that are inliers, and how far it has moved meanwhile (m).
        self.explained, self.surprise = 0.0, math.inf
        self.is_placed_poorly = False  # whether it fitted worse than usual, or its solve did not converge
        self.observability = own = Observability([factor.observed for factor in self.own_factors])
        self._config, self._anchor = config, anchor
        self._map_error = _INITIAL_MAP_ERROR * frame.voxel_size * own.has_velocity if is_initial else None
        least = ANY if own.has_velocity else _WITHOUT_VELOCITY
        turn_rate = float(frame.up.dot(curve.knots.rates[-1, 3:]))  # about up alone: roll and pitch wobble
        power = noise.power(least) * _WITH_TURN_RATE if own.has_turn_rate else noise.power(least, turn_rate)
        self.prior = MotionPrior(noise, power, curve, swings_back=not own.has_turn_rate)
        self.add(parts)

    def add(self, parts: Sequence[Part]) -> None:
        """Take in what other lidars measured. All keypoints make one factor, so degeneracy is judged on them all."""
        self.parts += parts
        self.sensor_factors = measured = [
            *self.own_factors,
            *(factor for part in self.parts for factor in part.factors),
        ]
        keypoints = Samples.joined([self.frame.keypoints, *(part.keypoints for part in self.parts)])
        if self.parts:
            keypoints = keypoints.in_time_order(np.arange(len(keypoints)), len(keypoints))
            self.observability = Observability([factor.observed for factor in measured])
        node_times = self.curve.timeline.node_times(self.frame.stamp_ns, keypoints.times)
        lanes = None if self.frame.lane is None else (self.frame.lane, self.frame.up)
        self.planes = PointToPlane(self._config, keypoints, node_times, self._map_error, lanes)
        self.factors = [*measured, self.planes, self.prior, *([self._anchor] if self._anchor else [])]
        self._fade_unobserved_turns()

    @property
    def has_points(self) -> bool:
        """False for the time of a gap, and for a scan that is unusable or contradicts the map."""
        return len(self.frame.map_points) > 0

    @property
    def was_foreseen(self) -> bool:
        """Whether it was predicted so well that robust costs need not have started wide."""
        return self.surprise < _FORESEEN * self.frame.voxel_size

    @property
    def is_easy(self) -> bool:
        """Whether the map explains most of it, and no motion hangs on a few of its planes."""
        constraints = self.constraints
        is_carried = self.observability.has_velocity and not (constraints.free_turns.size or constraints.is_degenerate)
        return self.explained > _KNOWN_SHARE and (constraints.support >= FIRM_SUPPORT or is_carried)

    @property
    def has_planes_to_spare(self) -> bool:
        """Whether nearly all of it fits, and so many planes face every motion that half of them would do."""
        least = _SPARE_SUPPORT * len(self.planes.keypoints)
        return self.explained > _NEARLY_ALL and self.constraints.support > max(least, FIRM_SUPPORT)

    @property
    def gauge(self) -> Motions:
        """The motions along which the map is laid wherever this scan is estimated to be, so that it cannot be wrong."""
        is_final = self.has_points and not self.opens_window and self._map_error is None
        return self.constraints.unconstrained if is_final and self._config.handle_degeneracy else NO_MOTIONS

    @property
    def constraints(self) -> Constraints:
        return self.planes.constraints

    def lasting_twist(self, seconds: float) -> Array:
        """The twist to predict that time with: the last one, with less turn. Vibration does not last, nor a swing."""
        lasting = -math.expm1(-seconds / _SWING_TIME) * _SWING_TIME / seconds
        return _lasting_twist(*self.knots, self.curve.timeline.seconds, lasting)

    def unobserved(self) -> Motions:
        """The motions that neither the planes nor any sensor observe."""
        return self.observability.unobserved(self.constraints)

    def associate(self, local_map: LocalMap, prediction_sigma: float) -> None:
        self.planes.associate(self.curve, local_map, prediction_sigma, self.observability.has_velocity)
        self._fade_unobserved_turns()

    def place(self, samples: Samples) -> Array:
        """Undistort points of this segment into the map's frame: (3, N)."""
        return self.curve.place(samples.vectors, self.curve.timeline.node_times(self.frame.stamp_ns, samples.times))

    def _fade_unobserved_turns(self) -> None:
        if self._config.handle_degeneracy and not self.opens_window and not self.observability.has_turn_rate:
            self.prior.unobserved_turns = self.observability.unobserved_turns(self.constraints.free_turns)


@kernel
def _lasting_twist(poses: Array, rates: Array, seconds: float, lasting: float) -> Array:
    twist = between(poses[0], poses[-1])
    for i in range(3):
        twist[i], twist[3 + i] = rates[-1, i], 0.5 * lasting * (twist[3 + i] / seconds + rates[-1, 3 + i])
    return twist


def best_informed(segments: Sequence[ScanSegment]) -> ScanSegment:
    """The segment to judge the newest scan by. That is its own, unless other lidars have yet to cover its time."""
    recent = segments[: -_LAGGING_SEGMENTS - 1 : -1]
    for segment in recent:
        if segment.parts:
            return min(recent, key=lambda one: (one.constraints.unconstrained.size, one.unobserved().size))
    return recent[0]
