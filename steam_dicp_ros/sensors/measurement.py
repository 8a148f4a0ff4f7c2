"""The interface of a sensor that lasts for the whole drive and gives each scan a factor."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.solver.segment import NO_BIAS, Factor
from steam_dicp_ros.core.trajectory.curve import Timeline
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.sensors.frame import Frame


class BiasPrior(NamedTuple):
    mean: Array
    system: Array  # the normal equations [H | g] for a step from the mean

    @classmethod
    def around_zero(cls, covariance: Array) -> "BiasPrior":
        zeros = np.zeros(len(covariance))
        return cls(zeros, np.column_stack([np.linalg.inv(covariance), zeros]))


NO_BIAS_PRIOR = BiasPrior(np.empty(0), np.empty((0, 1)))


class ScanContext(NamedTuple):
    """What is known when a scan joins the window."""

    frame: Frame
    timeline: Timeline
    bias: Array  # this measurement's own
    bias_covariance: Callable[[], Array]  # it costs an inversion, so it is computed on request
    unchecked: Motions  # those which the planes of the scan before left unconstrained


class Measurement(ABC):
    """One without a bias needs `factor` alone. To be used, it is listed in `tracking/measurements.py`."""

    bias_slice = NO_BIAS  # where the open window keeps its bias
    last_bias: BiasPrior | None = None  # what the window before had learned

    def __init__(self, config: Config) -> None:
        self._config = config

    @classmethod
    def create(cls, config: Config) -> Sequence["Measurement"]:
        """One for each such sensor that the configuration has."""
        return [cls(config)]

    @abstractmethod
    def factor(self, context: ScanContext) -> Factor | None:
        """None if the sensor has nothing to say of this scan."""

    def bias_prior(self, frame: Frame) -> BiasPrior:
        """For a window that opens with `frame`."""
        return NO_BIAS_PRIOR

    def follow(self, bias: Array, covariance: Array) -> None:  # noqa: B027
        """Take note of what the window has made of the bias, after each scan. Only with `calibrate`."""

    def bias_wander(self, bias: Array, seconds: float, unchecked: Motions) -> Array:
        """The covariance that the bias gains until the next scan, whose planes are no check on `unchecked`."""
        return np.zeros((len(bias), len(bias)))
