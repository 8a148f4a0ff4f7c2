"""How a scan's Doppler enters the window: whether at all, with what bias, and as a standstill."""

import math

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.estimate import DopplerState
from steam_dicp_ros.factors import doppler_bias
from steam_dicp_ros.factors.doppler import DopplerFactor, DopplerNoise
from steam_dicp_ros.factors.measurement import NO_BIAS_PRIOR, BiasPrior, Measurement, Situation
from steam_dicp_ros.frontend.ego_velocity import EgoVelocity
from steam_dicp_ros.frontend.frame import Frame, Samples
from steam_dicp_ros.numerics.products import gram
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.trajectory.motions import Motions

_UNKNOWN_NOISE = 0.1  # m/s, for a first scan whose Doppler gave no velocity
_DOUBT_SIGMAS, _LARGEST_DOUBT = 2.0, 0.1  # deviations of the bias, up to this many m/s, may hide a standstill
_STILL_SCANS = 5  # in a row make a standstill; fewer may be the turning point of a manoeuvre
_CRAWL = 0.5  # m/s; anything faster is not tested for a standstill


class DopplerInput(Measurement):
    def __init__(self, config: Config) -> None:
        super().__init__(config)
        self._verdict = DopplerState.UNVERIFIED
        self._wander: doppler_bias.BiasWander | None = None
        self._checked_jacobian, self._still_scans = np.empty((3, 0)), 0

    @property
    def standstill(self) -> bool:
        return self._still_scans >= _STILL_SCANS

    def follow(self, verdict: DopplerState) -> bool:
        """Take geometry's verdict. True if that turns Doppler on or off, which makes the bias so far worthless."""
        turned, self._verdict = verdict.is_rejection != self._verdict.is_rejection, verdict
        if turned:
            self.last_bias = None
        return turned

    def state_of(self, frame: Frame) -> DopplerState:
        if not self._config.use_doppler:
            return DopplerState.DISABLED
        return DopplerState.ABSENT if frame.ego is None and not self._verdict.is_rejection else self._verdict

    def ego_of(self, frame: Frame) -> EgoVelocity | None:
        return None if self._verdict.is_rejection else frame.ego

    def velocity_of(self, frame: Frame) -> Array | None:
        ego = self.ego_of(frame)
        return None if ego is None else ego.velocity

    def bias_prior(self, frame: Frame) -> BiasPrior:
        if not (self._config.estimate_doppler_bias and self._config.use_doppler) or self._verdict.is_rejection:
            return NO_BIAS_PRIOR
        if self.last_bias is not None:
            return self.last_bias
        if frame.scan.doppler is None:
            return NO_BIAS_PRIOR
        if frame.doppler is None or frame.ego is None or len(frame.doppler.samples) == 0:
            covariance = doppler_bias.bias_covariance(np.eye(3), _UNKNOWN_NOISE)
        else:
            covariance = doppler_bias.bias_covariance(frame.doppler.samples.vectors, frame.ego.noise)
        self._wander = doppler_bias.BiasWander(covariance)
        return BiasPrior.around_zero(self._wander.opening_covariance)

    def bias_wander(self, bias: Array, seconds: float, unchecked: Motions) -> Array:
        assert self._wander is not None
        return self._wander.release(bias, seconds, unchecked)

    def withheld_covariance(self, factor: DopplerFactor | None) -> Array:
        """Of the linear velocity, beyond what the window knows."""
        if self._wander is None or factor is None or factor.bias_jacobian.size == 0:
            return np.zeros((3, 3))
        return factor.bias_jacobian @ self._wander.withheld @ factor.bias_jacobian.T

    def factor(self, situation: Situation) -> DopplerFactor | None:
        frame, bias = situation.frame, situation.bias
        ego = self.ego_of(frame)
        if ego is None or frame.doppler is None or len(frame.doppler.samples) == 0:
            self._still_scans = 0
            return None
        (samples, variances, jitter), return_variance = frame.doppler, ego.noise**2
        if self._config.weighting == "paper":
            return_variance = 1.0 / self._config.doppler_weight
            variances = np.full(len(samples), return_variance)
        jacobian = doppler_bias.bias_jacobian(ego.velocity)[:, : len(bias)].copy()
        if not situation.unchecked.size:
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
            limit = self._config.standstill_speed + self._feigned_speed(samples, situation)
            still = _explained_speed(samples.vectors, measured, 1.0 / variances) < limit
        self._still_scans = self._still_scans + 1 if still else 0
        if self.standstill:  # exact zeros, so that no leftover bias adds up to a creep
            samples, jacobian = samples.copy(), 0.0 * jacobian
            samples.doppler[:] = 0.0
        node_times = situation.timeline.node_times(frame.stamp_ns, samples.times)
        noise = DopplerNoise(variances, jitter, return_variance)
        return DopplerFactor(self._config, samples, node_times, noise, jacobian, self.bias_slice)

    def _feigned_speed(self, samples: Samples, situation: Situation) -> float:
        """What the unknown part of the bias may feign at rest (m/s), where no geometry would tell."""
        if not situation.unchecked.size or self._wander is None or len(situation.bias) == 0:
            return 0.0
        offset = (situation.bias_covariance() + self._wander.withheld)[:3, :3]
        variance = float(np.sum(offset * gram(samples.vectors))) / len(samples)
        return min(_DOUBT_SIGMAS * math.sqrt(variance), _LARGEST_DOUBT)


def _explained_speed(directions: Array, doppler: Array, weights: Array) -> float:
    """The root mean square of the Doppler that the best-fitting velocity predicts."""
    equations = gram(np.vstack([directions, doppler]) * np.sqrt(weights / weights.sum()))
    return float(
        np.sqrt(abs(equations[3, :3] @ np.linalg.solve(equations[:3, :3] + 1e-9 * np.eye(3), equations[:3, 3])))
    )
