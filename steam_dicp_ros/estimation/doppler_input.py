"""How a scan's Doppler enters the window: whether at all, with what bias, and as a standstill."""

import math

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.estimate import DopplerState
from steam_dicp_ros.estimation import doppler_bias
from steam_dicp_ros.estimation.constraints import Motions, gram
from steam_dicp_ros.estimation.doppler_check import DopplerCheck
from steam_dicp_ros.estimation.marginal import Marginal
from steam_dicp_ros.estimation.segment import DopplerFactors
from steam_dicp_ros.frontend.ego_velocity import EgoVelocity
from steam_dicp_ros.frontend.frame import Frame, Samples

_UNKNOWN_NOISE = 0.1  # m/s, for a first scan whose Doppler gave no velocity
_DOUBT_SIGMAS, _LARGEST_DOUBT = 2.0, 0.1  # deviations of the bias, up to this many m/s, may hide a standstill
_STILL_SCANS = 5
_CRAWL = 0.5  # m/s; anything faster is not tested for a standstill


class DopplerInput:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.check = DopplerCheck(config)
        self._remembered: Marginal | None = None
        self._wander: doppler_bias.BiasWander | None = None
        self._checked_jacobian, self._still_scans = np.empty((3, 0)), 0

    @property
    def standstill(self) -> bool:
        return self._still_scans >= _STILL_SCANS

    def state_of(self, frame: Frame) -> DopplerState:
        if not self._config.use_doppler:
            return DopplerState.DISABLED
        return DopplerState.ABSENT if frame.ego is None and not self.check.rejected else self.check.verdict.state

    def ego_of(self, frame: Frame) -> EgoVelocity | None:
        return None if self.check.rejected else frame.ego

    def bias_prior(self, frame: Frame) -> tuple[Array, Array]:
        """The bias and its normal equations, for a window that opens with `frame`. Empty if none is estimated."""
        if not (self._config.estimate_doppler_bias and self._config.use_doppler) or self.check.rejected:
            return np.empty(0), np.empty((0, 1))
        if self._remembered is not None and len(self._remembered.bias):
            return self._remembered.bias, self._remembered.bias_system()
        if frame.scan.doppler is None:
            return np.empty(0), np.empty((0, 1))
        if frame.doppler is None or frame.ego is None or len(frame.doppler.samples) == 0:
            covariance = doppler_bias.bias_covariance(np.eye(3), _UNKNOWN_NOISE)
        else:
            covariance = doppler_bias.bias_covariance(frame.doppler.samples.vectors, frame.ego.noise)
        self._wander = doppler_bias.BiasWander(covariance)
        information = np.linalg.inv(self._wander.opening_covariance)
        return np.zeros(len(information)), np.column_stack([information, np.zeros(len(information))])

    def remember(self, marginal: Marginal | None) -> None:
        self._remembered = marginal

    def bias_wander(self, bias: Array, seconds: float, unchecked: Motions) -> Array:
        """The covariance that the bias gains before the next scan, whose geometry is no check on some motions."""
        if self._wander is None or len(bias) == 0:
            return np.empty((0, 0))
        return self._wander.release(bias, seconds, unchecked)

    def withheld_covariance(self, factors: DopplerFactors | None) -> Array:
        """Of the linear velocity, beyond what the window knows."""
        if self._wander is None or factors is None or factors.bias_jacobian.size == 0:
            return np.zeros((3, 3))
        return factors.bias_jacobian @ self._wander.withheld @ factors.bias_jacobian.T

    def factors(self, frame: Frame, bias: Array, unchecked: Marginal | None = None) -> DopplerFactors | None:
        """`unchecked` is the window's marginal, where geometry is no check on the motion."""
        ego = self.ego_of(frame)
        if ego is None or frame.doppler is None or len(frame.doppler.samples) == 0:
            self._still_scans = 0
            return None
        (samples, variances, jitter), return_variance = frame.doppler, ego.noise**2
        if self._config.weighting == "paper":
            return_variance = 1.0 / self._config.doppler_weight
            variances = np.full(len(samples), return_variance)
        jacobian = doppler_bias.bias_jacobian(ego.velocity)[:, : len(bias)].copy()
        if unchecked is None:
            self._checked_jacobian = jacobian
        elif self._checked_jacobian.shape == jacobian.shape:
            # Only the motion prior would judge the scale here, and it would shrink every change of speed.
            # So the change since geometry last checked is corrected with the scale as it stands.
            samples = samples.copy()
            samples.doppler += ((jacobian - self._checked_jacobian) @ bias) @ samples.vectors
            jacobian = self._checked_jacobian

        still = math.hypot(*ego.velocity[:2]) < _CRAWL and self._config.standstill_speed > 0.0
        if still:
            measured = samples.doppler + (jacobian @ bias) @ samples.vectors
            limit = self._config.standstill_speed + self._doubt(samples, unchecked)
            still = _explained_speed(samples.vectors, measured, 1.0 / variances) < limit
        self._still_scans = self._still_scans + 1 if still else 0
        if self.standstill:  # exact zeros, so that no leftover bias adds up to a creep
            samples, jacobian = samples.copy(), 0.0 * jacobian
            samples.doppler[:] = 0.0
        return DopplerFactors(samples, variances, jitter, jacobian, return_variance)

    def _doubt(self, samples: Samples, unchecked: Marginal | None) -> float:
        """The speed that the unknown part of the bias may feign at rest (m/s), where no geometry would tell."""
        if unchecked is None or self._wander is None or len(unchecked.bias) == 0:
            return 0.0
        offset = (unchecked.bias_covariance() + self._wander.withheld)[:3, :3]
        variance = float(np.sum(offset * gram(samples.vectors))) / len(samples)
        return min(_DOUBT_SIGMAS * math.sqrt(variance), _LARGEST_DOUBT)


def _explained_speed(directions: Array, doppler: Array, weights: Array) -> float:
    """The root mean square of the Doppler that the best-fitting velocity predicts."""
    equations = gram(np.vstack([directions, doppler]) * np.sqrt(weights / weights.sum()))
    return float(
        np.sqrt(abs(equations[3, :3] @ np.linalg.solve(equations[:3, :3] + 1e-9 * np.eye(3), equations[:3, 3])))
    )
