"""How a scan's Doppler enters the window: whether at all, with what bias, and as a standstill."""

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.config import Config
from steam_dicp_ros.estimate import DopplerState
from steam_dicp_ros.estimation import doppler_bias
from steam_dicp_ros.estimation.constraints import gram
from steam_dicp_ros.estimation.doppler_check import DopplerCheck
from steam_dicp_ros.estimation.marginal import Marginal
from steam_dicp_ros.estimation.segment import DopplerFactors
from steam_dicp_ros.frontend.ego_velocity import EgoVelocity
from steam_dicp_ros.frontend.frame import Frame

_WANDER_PERIOD = 5.0  # s; the random walk is applied in lumps, because it costs an elimination
_STILL_SCANS = 5
_CRAWL = 0.5  # m/s; anything faster is not tested for a standstill


class DopplerInput:
    def __init__(self, config: Config) -> None:
        self._config = config
        self.check = DopplerCheck(config)
        self._remembered: Marginal | None = None
        self._view: float | None = None
        self._noise, self._since_wander, self._still_scans = 0.0, 0.0, 0

    @property
    def standstill(self) -> bool:
        return self._still_scans >= _STILL_SCANS

    def state_of(self, frame: Frame) -> DopplerState:
        if not self._config.use_doppler:
            return DopplerState.DISABLED
        return DopplerState.ABSENT if frame.ego is None and not self.check.rejected else self.check.state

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
        self._noise = 0.05 if frame.ego is None else frame.ego.noise
        information = np.linalg.inv(doppler_bias.bias_covariance(self._noise))
        return np.zeros(len(information)), np.column_stack([information, np.zeros(len(information))])

    def remember(self, marginal: Marginal | None) -> None:
        self._remembered = marginal

    def bias_wander(self, seconds: float) -> Array | None:
        self._since_wander += seconds
        if self._since_wander < _WANDER_PERIOD or self._noise == 0.0 or self.check.rejected:
            return None
        seconds, self._since_wander = self._since_wander, 0.0
        return doppler_bias.bias_wander(self._noise, seconds)

    def factors(self, frame: Frame, bias: Array) -> DopplerFactors | None:
        ego, samples = self.ego_of(frame), frame.doppler
        if ego is None or samples is None:
            self._still_scans = 0
            return None
        unbiased = np.empty((len(samples), 0), np.int64), np.empty((len(samples), 0))
        if len(bias) and self._view is None:
            self._view = doppler_bias.view_azimuth(samples.vectors)
        late = samples.times > 0.5 * (frame.first + frame.last)
        columns, basis = doppler_bias.bias_basis(samples.vectors, late, self._view or 0.0) if len(bias) else unbiased

        still = np.linalg.norm(ego.velocity) < _CRAWL and self._config.standstill_speed > 0.0
        if still:
            measured = doppler_bias.without_bias(samples.doppler, columns, basis, bias)
            still = _explained_speed(samples.vectors, measured, samples.counts) < self._config.standstill_speed
        self._still_scans = self._still_scans + 1 if still else 0
        if self.standstill:  # exact zeros, so that no leftover bias adds up to a creep
            samples = samples.copy()
            samples.doppler[:] = 0.0
            return DopplerFactors(samples, ego.noise, *unbiased, standstill=True)
        return DopplerFactors(samples, ego.noise, columns, basis)


def _explained_speed(directions: Array, doppler: Array, counts: Array) -> float:
    """The root mean square of the Doppler that the best-fitting velocity predicts."""
    equations = gram(np.vstack([directions, doppler]) * np.sqrt(counts / counts.sum()))
    return float(
        np.sqrt(abs(equations[3, :3] @ np.linalg.solve(equations[:3, :3] + 1e-9 * np.eye(3), equations[:3, 3])))
    )
