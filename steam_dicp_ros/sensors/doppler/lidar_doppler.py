"""How one lidar's Doppler enters the window: whether at all, with what bias, and as a standstill."""

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.products import gram
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import DopplerState
from steam_dicp_ros.sensors.doppler.bias import DopplerBias, bias_jacobian
from steam_dicp_ros.sensors.doppler.check import DopplerCheck
from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocity
from steam_dicp_ros.sensors.doppler.factor import DopplerFactor, DopplerNoise
from steam_dicp_ros.sensors.doppler.velocity_fit import fit_motion
from steam_dicp_ros.sensors.frame import Frame, Samples
from steam_dicp_ros.sensors.sensor import ScanContext

_HIDING_SIGMAS, _MOST_HIDDEN = 2.0, 0.1  # deviations of the bias, up to this many m/s, may hide a standstill
_STILL_SCANS = 5  # in a row make a standstill; fewer may be the turning point of a manoeuvre
_CRAWL = 0.5  # m/s; anything faster is not tested for a standstill
_NO_JACOBIAN = np.empty((3, 0))


class LidarDoppler:
    def __init__(self, config: Config, lidar: int, is_alone: bool) -> None:
        """`config` is that lidar's own."""
        self.check, self.bias = DopplerCheck(config), DopplerBias(config, lidar, is_alone)
        self._config, self._checked_jacobian = config, _NO_JACOBIAN
        self._still_scans = self._still_before = 0  # in a row, with the newest scan and without it
        self._newest_ns: int | None = None

    @property
    def standstill(self) -> bool:
        return self._still_scans >= _STILL_SCANS

    def test(self, previous: Frame, previous_pose: Array, frame: Frame, pose: Array) -> bool:
        """Test Doppler against the geometry of two of this lidar's own scans. True if that turns it on or off."""
        was_rejected = self.check.rejected
        if self._config.check_doppler:
            self.check.update(previous, previous_pose, frame, pose)
        if has_turned := self.check.rejected != was_rejected:
            self.bias.discard(self.check.rejected)
        return has_turned

    def state_of(self, frame: Frame) -> DopplerState:
        if not self._config.use_doppler:
            return DopplerState.DISABLED
        return DopplerState.ABSENT if frame.ego is None and not self.check.rejected else self.check.verdict.state

    def ego_of(self, frame: Frame) -> EgoVelocity | None:
        """The velocity that the scan shows, in the lidar's own frame, if its Doppler is in use."""
        return None if self.check.rejected else frame.ego

    def measure(self, context: ScanContext) -> DopplerFactor | None:
        frame, bias = context.frame, context.biases[self.bias.place]
        if frame.stamp_ns != self._newest_ns:  # a scan counts once, however many guesses or segments it serves
            self._newest_ns, self._still_before = frame.stamp_ns, self._still_scans
        if self.check.rejected or frame.doppler is None or len(frame.doppler.samples) == 0:
            self._still_scans = 0
            return None
        ego, samples, variances, jitter, _ = frame.doppler
        return_variance, jacobian = ego.noise**2, _NO_JACOBIAN
        if self._config.weighting == "paper":
            return_variance = 1.0 / self._config.doppler_weight
            variances = np.full(len(samples), return_variance)
        if len(bias):
            self.bias.see(frame)
            jacobian = bias_jacobian(ego.velocity)
        if not context.unchecked.size:
            self._checked_jacobian = jacobian
        elif self._checked_jacobian.shape == jacobian.shape:
            # Only the motion prior would judge the scale here, and it would shrink every change of speed.
            # So the change since geometry last checked is corrected with the scale as it stands.
            samples = samples.copy()
            samples.doppler += ((jacobian - self._checked_jacobian) @ bias) @ samples.vectors
            jacobian = self._checked_jacobian

        may_stand = ego.level_speed < _CRAWL and ego.rounding < self._config.standstill_speed
        is_still = may_stand and self._shows_no_motion(samples, variances, jacobian @ bias, context)
        self._still_scans = self._still_before + 1 if is_still else 0
        if self.standstill:  # exact zeros, so that no leftover bias adds up to a creep
            samples, jacobian = samples.copy(), 0.0 * jacobian
            samples.doppler[:] = 0.0
        node_times = context.timeline.node_times(frame.stamp_ns, samples.times)
        withheld = self.bias.withheld if len(bias) else None
        noise = DopplerNoise(variances, jitter, return_variance, withheld, ego.is_hemmed_in)
        return DopplerFactor(self._config, samples, node_times, noise, jacobian, self.bias.place, frame.mount)

    def _shows_no_motion(self, samples: Samples, variances: Array, offset: Array, context: ScanContext) -> bool:
        """Whether the best-fitting velocity explains hardly any Doppler. The bias mimics the velocity `offset`."""
        directions, weights, limit = samples.vectors, 1.0 / variances, self._config.standstill_speed
        if limit and context.unchecked.size and self.bias.withheld is not None and len(context.biases[self.bias.place]):
            # No geometry would tell a slow motion from the unknown part of the bias.
            unknown = (context.bias_covariance()[self.bias.place, self.bias.place] + self.bias.withheld)[:3, :3]
            limit += min(_HIDING_SIGMAS * np.sqrt(np.sum(unknown * gram(directions)) / len(samples)), _MOST_HIDDEN)
        equations = np.vstack([directions, samples.doppler + offset @ directions])
        velocity, _ = fit_motion(equations, weights, np.full(3, 1e-3), np.zeros(3))
        return bool((velocity @ directions) ** 2 @ weights < limit**2 * weights.sum())
