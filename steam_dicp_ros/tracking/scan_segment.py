"""A segment of the window together with the scan that it was made for."""

from steam_dicp_ros.config import Config
from steam_dicp_ros.factors.anchor import Anchor
from steam_dicp_ros.factors.degeneracy import Constraints
from steam_dicp_ros.factors.doppler import DopplerFactor
from steam_dicp_ros.factors.fit import Fit
from steam_dicp_ros.factors.joint_cost import JointCost
from steam_dicp_ros.factors.motion_prior import MotionPrior
from steam_dicp_ros.factors.point_to_plane import PointToPlane
from steam_dicp_ros.frontend.frame import Frame, Samples
from steam_dicp_ros.mapping.local_map import LocalMap
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.solver.factor import Factor
from steam_dicp_ros.solver.segment import Segment
from steam_dicp_ros.trajectory.curve import Curve
from steam_dicp_ros.trajectory.motions import Motions
from steam_dicp_ros.trajectory.process_noise import ProcessNoise


class ScanSegment(Segment):
    def __init__(
        self,
        config: Config,
        frame: Frame,
        curve: Curve,
        noise: ProcessNoise,
        measured: list[Factor],
        anchor: Anchor | None = None,
        map_deviation: float = 0.0,
    ) -> None:
        """`measured` are the factors of the registered measurements. The planes and the prior are added here."""
        self.frame, self.opens_window = frame, anchor is not None
        self.measures_velocity = any(factor.measures_velocity for factor in measured)
        self.measures_turn_rate = any(factor.measures_turn_rate for factor in measured)
        self.doppler = next((factor for factor in measured if isinstance(factor, DopplerFactor)), None)
        node_times = curve.timeline.node_times(frame.stamp_ns, frame.keypoints.times)
        self.planes = PointToPlane(config, frame.keypoints, node_times, map_deviation)
        self.prior = MotionPrior(
            noise, noise.power(self.measures_velocity, frame.is_timed), curve, self.measures_turn_rate
        )
        self._fades = config.handle_degeneracy and anchor is None and not self.measures_turn_rate

        factors = [*measured, self.planes]
        if config.joint_robust_cost and self.doppler is not None:
            factors = [factor for factor in measured if factor is not self.doppler]
            factors.append(JointCost(self.doppler, self.planes, same_samples=not config.dense_doppler))
        super().__init__(curve, [*factors, self.prior, *([anchor] if anchor else [])])
        self._fade_unobserved_turns()

    @property
    def is_matched(self) -> bool:
        """Whether enough of its keypoints found a plane."""
        return self.planes.matches is not None

    @property
    def constraints(self) -> Constraints:
        return self.planes.constraints

    def unobserved(self) -> Motions:
        """What neither the planes nor any measurement observe."""
        return self.constraints.unobserved(self.measures_velocity, self.measures_turn_rate)

    def associate(self, local_map: LocalMap, prediction_sigma: float) -> None:
        self.planes.associate(self.curve, local_map, prediction_sigma, self.measures_velocity)
        self._fade_unobserved_turns()

    def fit(self) -> Fit:
        return self.planes.fit(self.curve)

    def place(self, samples: Samples) -> Array:
        """Points of this scan, undistorted, in the odometry frame: (3, N)."""
        return self.curve.place(samples.vectors, self.curve.timeline.node_times(self.frame.stamp_ns, samples.times))

    def _fade_unobserved_turns(self) -> None:
        if self._fades:
            self.prior.unobserved_turns = self.constraints.free_turns
