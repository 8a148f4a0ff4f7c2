"""How a scan's Doppler enters the window: whether at all, with what bias, and as a standstill."""

import math
from collections.abc import Sequence

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.products import gram, transformed_covariance
from steam_dicp_ros.core.numerics.se3 import adjoint, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.estimate import DopplerState
from steam_dicp_ros.sensors.doppler import bias as doppler_bias
from steam_dicp_ros.sensors.doppler.check import DopplerCheck
from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocity
from steam_dicp_ros.sensors.doppler.factor import DopplerFactor, DopplerNoise
from steam_dicp_ros.sensors.frame import Frame, Samples
from steam_dicp_ros.sensors.measurement import NO_BIAS_PRIOR, BiasPrior, Measurement, ScanContext

_UNKNOWN_NOISE = 0.1  # m/s, for a first scan whose Doppler gave no velocity
_DOUBT_SIGMAS, _LARGEST_DOUBT = 2.0, 0.1  # deviations of the bias, up to this many m/s, may hide a standstill
_PINNED = 1e-5  # the deviation of a bias that is to stay as it is
_STILL_SCANS = 5  # in a row make a standstill; fewer may be the turning point of a manoeuvre
_CRAWL = 0.5  # m/s; anything faster is not tested for a standstill
_NO_JACOBIAN = np.empty((3, 0))


class Doppler(Measurement):
    def __init__(self, config: Config, lidar: int = 0, is_alone: bool = True) -> None:
        super().__init__(config)
        self._lidar, self._is_alone = lidar, is_alone
        self._unreleased: Array | float = 0.0  # the initial covariance of a bias that was pinned
        self._mount: Array | None = None
        self.check = DopplerCheck(config)
        self._wander: doppler_bias.BiasWander | None = None
        self._checked_jacobian = _NO_JACOBIAN
        self._still_scans = self._still_before = 0  # in a row, with the newest scan and without it
        self._newest_ns: int | None = None

    @classmethod
    def create(cls, config: Config) -> Sequence[Measurement]:
        count = max(len(config.lidars), 1)
        return [cls(config.of_lidar(index), index, count == 1) for index in range(count)]

    @property
    def standstill(self) -> bool:
        return self._still_scans >= _STILL_SCANS

    @property
    def _verdict(self) -> DopplerState:
        return self.check.verdict.state

    def review(self, previous: Frame, previous_pose: Array, frame: Frame, pose: Array) -> bool:
        """Test Doppler against the geometry of two of this lidar's own scans. True if that turns it on or off."""
        was_rejected = self.check.rejected
        if self._config.check_doppler:
            self.check.update(previous, previous_pose, frame, pose)
        if turned := self.check.rejected != was_rejected:
            self.last_bias = None  # what was learned of it is worthless
        return turned

    def state_of(self, frame: Frame) -> DopplerState:
        if not self._config.use_doppler:
            return DopplerState.DISABLED
        return DopplerState.ABSENT if frame.ego is None and not self._verdict.is_rejection else self._verdict

    def ego_of(self, frame: Frame, turn_rate: Array | None = None) -> EgoVelocity | None:
        """Of the reference frame, which turns at that rate."""
        ego, mount = None if self._verdict.is_rejection else frame.ego, frame.mount
        if ego is None or mount is None:
            return ego
        lever = np.zeros(3) if turn_rate is None else np.cross(turn_rate, mount[:3, 3])
        return ego._replace(
            velocity=mount[:3, :3] @ ego.velocity - lever, acceleration=mount[:3, :3] @ ego.acceleration
        )

    def bias_prior(self, frame: Frame) -> BiasPrior:
        if not (self._config.estimate_doppler_bias and self._config.use_doppler):
            return NO_BIAS_PRIOR
        if self._is_alone and (self._verdict.is_rejection or (frame.scan.doppler is None and self.last_bias is None)):
            return NO_BIAS_PRIOR
        if self.last_bias is not None:
            return self.last_bias
        self._wander = None
        if frame.lidar != self._lidar:  # its bias stays at zero until a scan shows its view and its noise
            return BiasPrior.around_zero(_PINNED**2 * np.eye(doppler_bias.BIAS_SIZE))
        return BiasPrior.around_zero(self._begin_wander(frame).initial_covariance)

    def bias_wander(self, bias: Array, seconds: float, unchecked: Motions) -> Array:
        if self._wander is None:
            return super().bias_wander(bias, seconds, unchecked)
        if self._mount is not None:
            unchecked = unchecked._replace(twists=unchecked.twists @ adjoint(inverse(self._mount)).T)
        initial, self._unreleased = self._unreleased, 0.0
        return self._wander.release(bias, seconds, unchecked) + initial

    def doubt_bias(self) -> None:
        """It has been learned from scans at the wrong time."""
        if self._wander is not None:
            self._unreleased = self._wander.initial_covariance

    def withheld_covariance(self, factor: DopplerFactor | None) -> Array:
        """Of the linear velocity, beyond what the window knows."""
        if self._wander is None or factor is None or factor.bias_jacobian.size == 0:
            return np.zeros((3, 3))
        jacobian = factor.bias_jacobian if factor.mount is None else factor.mount[:3, :3] @ factor.bias_jacobian
        return transformed_covariance(self._wander.withheld, jacobian)

    def factor(self, context: ScanContext) -> DopplerFactor | None:
        frame, bias = context.frame, context.bias
        if frame.lidar != self._lidar:
            return None
        if frame.stamp_ns != self._newest_ns:  # a scan counts once, however many guesses or segments it serves
            self._newest_ns, self._still_before = frame.stamp_ns, self._still_scans
        ego, self._mount = None if self._verdict.is_rejection else frame.ego, frame.mount
        if ego is None or frame.doppler is None or len(frame.doppler.samples) == 0:
            self._still_scans = 0
            return None
        if self._wander is None and len(bias):
            self._unreleased = self._begin_wander(frame).initial_covariance
        (_, samples, variances, jitter, _), return_variance = frame.doppler, ego.noise**2
        if self._config.weighting == "paper":
            return_variance = 1.0 / self._config.doppler_weight
            variances = np.full(len(samples), return_variance)
        jacobian = doppler_bias.bias_jacobian(ego.velocity) if len(bias) else _NO_JACOBIAN
        if not context.unchecked.size:
            self._checked_jacobian = jacobian
        elif self._checked_jacobian.shape == jacobian.shape:
            # Only the motion prior would judge the scale here, and it would shrink every change of speed.
            # So the change since geometry last checked is corrected with the scale as it stands.
            samples = samples.copy()
            samples.doppler += ((jacobian - self._checked_jacobian) @ bias) @ samples.vectors
            jacobian = self._checked_jacobian

        still = ego.level_speed < _CRAWL and self._config.standstill_speed > 0.0
        if still:
            measured = samples.doppler + (jacobian @ bias) @ samples.vectors
            limit = self._config.standstill_speed + self._apparent_speed(samples, context)
            still = _explained_speed(samples.vectors, measured, 1.0 / variances) < limit
        self._still_scans = self._still_before + 1 if still else 0
        if self.standstill:  # exact zeros, so that no leftover bias adds up to a creep
            samples, jacobian = samples.copy(), 0.0 * jacobian
            samples.doppler[:] = 0.0
        node_times = context.timeline.node_times(frame.stamp_ns, samples.times)
        noise = DopplerNoise(variances, jitter, return_variance)
        return DopplerFactor(self._config, samples, node_times, noise, jacobian, self.bias_slice, frame.mount)

    def _begin_wander(self, frame: Frame) -> doppler_bias.BiasWander:
        if frame.doppler is None or len(frame.doppler.samples) == 0:
            covariance = doppler_bias.bias_covariance(np.eye(3), _UNKNOWN_NOISE)
        else:
            covariance = doppler_bias.bias_covariance(frame.doppler.samples.vectors, frame.doppler.ego.noise)
        self._wander = doppler_bias.BiasWander(covariance)
        return self._wander

    def _apparent_speed(self, samples: Samples, context: ScanContext) -> float:
        """What the unknown part of the bias may mimic at rest (m/s), where no geometry would tell."""
        if not context.unchecked.size or self._wander is None or len(context.bias) == 0:
            return 0.0
        offset = (context.bias_covariance() + self._wander.withheld)[:3, :3]
        variance = float(np.sum(offset * gram(samples.vectors))) / len(samples)
        return min(_DOUBT_SIGMAS * math.sqrt(variance), _LARGEST_DOUBT)


def _explained_speed(directions: Array, doppler: Array, weights: Array) -> float:
    """The root mean square of the Doppler that the best-fitting velocity predicts."""
    equations = gram(np.vstack([directions, doppler]) * np.sqrt(weights / weights.sum()))
    return float(
        np.sqrt(abs(equations[3, :3] @ np.linalg.solve(equations[:3, :3] + 1e-9 * np.eye(3), equations[:3, 3])))
    )
