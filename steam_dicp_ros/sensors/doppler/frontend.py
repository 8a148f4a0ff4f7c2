"""From a scan's returns to its Doppler measurements, and to the returns that stand still."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.sensors.doppler.cells import DopplerPattern, doppler_cells
from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocity, EgoVelocityTracker
from steam_dicp_ros.sensors.doppler.moving import may_be_static, static_means
from steam_dicp_ros.sensors.doppler.ray_origin import RayOriginCheck
from steam_dicp_ros.sensors.doppler.readout import Steps, Wrapping
from steam_dicp_ros.sensors.frame import Samples
from steam_dicp_ros.sensors.sampling import DOPPLER

if TYPE_CHECKING:
    from steam_dicp_ros.sensors.clock.scan_time import ScanTime

_EXPLAINED_SHARE, _WRAP_TEST_NS = 0.8, 10**9  # with less in the consensus, wrapping is sought this often
_ROUNDING_SCANS = 30  # for which an error of rounding stays the same, so that they count as one


class DopplerScan(NamedTuple):
    """The Doppler of one scan, in the lidar's own frame."""

    ego: EgoVelocity
    samples: Samples  # directions, in time order
    variances: Array  # (m/s)^2
    jitter: Array  # (3,), the variance of a false velocity that all of them share, and that lasts for one scan
    ray_offset: Array | None = None  # where the rays start, if not at the cloud's origin


class DopplerFrontend:
    def __init__(self, config: Config) -> None:
        self._config = config
        self._ego, self._steps, self._wrapping = EgoVelocityTracker(), Steps(), Wrapping()
        self._is_explained = False  # whether one velocity explained nearly all of the last scan
        self._tested_ns: int | None = None  # when wrapping was last sought
        self._pattern, self._origin = DopplerPattern(config.estimate_doppler_bias), RayOriginCheck(config)

    def velocity(self, returns: Array, time: "ScanTime", up: Array) -> EgoVelocity | None:
        """The sensor's velocity in the next scan, or None if its `returns` agree on none. It unwraps them."""
        steps, wrapping = self._steps, self._wrapping
        steps.observe(returns[DOPPLER])
        if not self._is_explained and (self._tested_ns is None or abs(time.stamp_ns - self._tested_ns) > _WRAP_TEST_NS):
            wrapping.test(returns)
            self._tested_ns = time.stamp_ns
        wrapping.unwrap(returns)
        if (ego := self._ego.update(time.stamp_ns, returns, up, steps.noise)) is None:
            self._is_explained = False
            return None
        self._is_explained, wrapping.velocity = ego.consensus > _EXPLAINED_SHARE, ego.velocity
        self._origin.update(returns, ego)
        return ego._replace(rounding=steps.shared_error(ego.level_speed, ego.noise), period=wrapping.period)

    def mapped(self, returns: Array, static: Array) -> Array:
        """A flag for each return that may enter the map. One without Doppler is not known to move."""
        return static | np.isnan(returns[DOPPLER]) if self._config.remove_moving_points else np.ones(len(static), bool)

    def static(self, returns: Array, ego: EgoVelocity) -> Array:
        """A flag for each return that has a Doppler, and does not plainly move."""
        return may_be_static(returns, ego, self._config.moving_sigmas)

    def without_movers(self, means: Samples, ego: EgoVelocity) -> Samples:
        config = self._config
        return Samples(static_means(means.rows, ego, config.moving_sigmas)) if config.remove_moving_points else means

    def measure(
        self, returns: Array, static: Array, keypoints: Samples, time: "ScanTime", ego: EgoVelocity
    ) -> DopplerScan:
        shared = _ROUNDING_SCANS * ego.rounding**2  # times their number for each measurement, so that it stays whole
        if not self._config.dense_doppler:
            keypoints = keypoints.take(np.flatnonzero(~np.isnan(keypoints.doppler)))
            variances = np.full(len(keypoints), ego.noise**2 + shared * len(keypoints))
            return DopplerScan(ego, keypoints.as_directions(), variances, np.zeros(3), self._origin.offset)
        cells = doppler_cells(returns, static, time.first, time.last)
        cells = static_means(cells, ego, self._config.moving_sigmas, in_time_order=True)
        means, variances, jitter = self._pattern.measurements(cells, time.stamp_ns, ego)
        variances = variances + shared * len(means) if shared else variances
        return DopplerScan(ego, means, variances, jitter, self._origin.offset)
