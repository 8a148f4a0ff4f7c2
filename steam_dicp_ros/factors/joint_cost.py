"""One robust cost over a keypoint's two errors, so that a point which Doppler shows to move loses its plane too."""

from steam_dicp_ros.factors.doppler import DopplerFactor
from steam_dicp_ros.factors.point_to_plane import PointToPlane
from steam_dicp_ros.factors.robust import NO_TERMS
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.solver.factor import Factor
from steam_dicp_ros.trajectory.curve import Curve


class JointCost(Factor):
    measures_velocity = True

    def __init__(self, doppler: DopplerFactor, planes: PointToPlane, same_samples: bool) -> None:
        """Only if the Doppler is that of the keypoints, `same_samples`, can a plane's error weigh it down in turn."""
        self._doppler, self._planes, self._same_samples = doppler, planes, same_samples
        self.bias_slice = doppler.bias_slice

    def add_to(self, system: Array, curve: Curve, bias: Array, prediction_sigma: float) -> None:
        doppler, planes = self._doppler, self._planes
        shared = self._same_samples and planes.matches is not None
        point_terms = planes.cauchy_terms(curve, prediction_sigma) if shared else NO_TERMS
        doppler.add_to(system, curve, bias, prediction_sigma, point_terms)
        doppler_terms = doppler.keypoint_terms(curve, planes.keypoints, planes.node_times, prediction_sigma)
        planes.add_to(system, curve, bias, prediction_sigma, doppler_terms)
