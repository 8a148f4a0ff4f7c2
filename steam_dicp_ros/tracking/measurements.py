"""The registered measurements together, and where each one's bias lies among the window's."""

from functools import partial
from typing import TypeVar

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.solver.marginal import Marginal
from steam_dicp_ros.core.solver.segment import Factor
from steam_dicp_ros.core.trajectory.curve import Timeline
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.sensors.doppler.measurement import Doppler
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.imu.measurement import Imu
from steam_dicp_ros.sensors.measurement import BiasPrior, Measurement, ScanContext
from steam_dicp_ros.sensors.rig.mount import LidarMount

Kind = TypeVar("Kind", bound=Measurement)

MEASUREMENTS: list[type[Measurement]] = [Doppler, Imu, LidarMount]


class Measurements:
    def __init__(self, config: Config) -> None:
        self._all = [one for kind in MEASUREMENTS for one in kind.create(config)]

    def of_kind(self, kind: type[Kind]) -> list[Kind]:
        return [one for one in self._all if isinstance(one, kind)]

    def lay_out_biases(self, frame: Frame) -> BiasPrior:
        """For a window that opens with `frame`: give each bias its place, and return the prior over all."""
        priors = [one.bias_prior(frame) for one in self._all]
        mean = np.concatenate([prior.mean for prior in priors])
        system, start = np.zeros((len(mean), len(mean) + 1)), 0
        for one, prior in zip(self._all, priors, strict=True):
            one.bias_slice = part = slice(start, start + len(prior.mean))
            system[part, part], system[part, -1], start = prior.system[:, :-1], prior.system[:, -1], part.stop
        return BiasPrior(mean, system)

    def factors(
        self,
        frame: Frame,
        timeline: Timeline,
        bias: Array,
        marginal: Marginal,
        unchecked: Motions,
        only: Measurement | None = None,
    ) -> list[Factor]:
        factors = []
        for one in self._all if only is None else [only]:
            covariance = partial(marginal.bias_covariance, one.bias_slice)
            if factor := one.factor(ScanContext(frame, timeline, bias[one.bias_slice], covariance, unchecked)):
                factors.append(factor)
        return factors

    def bias_wander(self, bias: Array, seconds: float, unchecked: Motions) -> Array:
        wander = np.zeros((len(bias), len(bias)))
        for one in self._all:
            if len(own := bias[one.bias_slice]):
                wander[one.bias_slice, one.bias_slice] = one.bias_wander(own, seconds, unchecked)
        return wander

    def follow(self, bias: Array, covariance: Array) -> None:
        for one in self._all:
            one.follow(bias[one.bias_slice], covariance[one.bias_slice, one.bias_slice])

    def remember_biases(self, marginal: Marginal, only: Measurement | None = None) -> None:
        """Keep what a window that closes has learned, for the next."""
        for one in self._all if only is None else [only]:
            mean = marginal.bias[one.bias_slice]
            one.last_bias = BiasPrior(mean, marginal.bias_system(one.bias_slice)) if len(mean) else None
