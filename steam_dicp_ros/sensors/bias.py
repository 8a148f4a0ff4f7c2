"""States that the window estimates for a sensor, beside the trajectory: an offset, a scale, a mount."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.solver.marginal import Marginal
from steam_dicp_ros.core.solver.segment import NO_BIAS
from steam_dicp_ros.core.trajectory.motions import Motions
from steam_dicp_ros.sensors.frame import Frame


class BiasPrior(NamedTuple):
    mean: Array
    system: Array  # the normal equations [H | g] for a step from the mean

    @classmethod
    def around(cls, mean: Array, covariance: Array) -> "BiasPrior":
        return cls(mean, np.column_stack([np.linalg.inv(covariance), np.zeros(len(mean))]))


class Bias:
    """As it is, it stands for constants that start at zero with the given covariance. Subclasses may do more."""

    needs_covariance = False  # whether `follow` is to get it, which costs an inversion

    def __init__(self, covariance: Array) -> None:
        self.place = NO_BIAS  # where the open window keeps it
        self.learned: BiasPrior | None = None  # what the window before made of it
        self.value, self._first_covariance = np.zeros(len(covariance)), covariance

    def prior(self, frame: Frame) -> BiasPrior:
        """For a window that opens with `frame`."""
        return self.learned or BiasPrior.around(np.zeros(len(self._first_covariance)), self._first_covariance)

    def advance(self, value: Array, seconds: float, unchecked: Motions) -> Array:
        """Give the covariance that it gains until the next scan, in which no plane checks the motions `unchecked`."""
        return np.zeros((len(value), len(value)))

    def follow(self, value: Array, covariance: Array | None) -> None:
        """Take over the window's estimate. It has no covariance while the map is initialising."""
        self.value = value


class BiasLayout:
    """All the sensors' biases, side by side in the one vector that the window estimates."""

    def __init__(self, biases: Sequence[Bias]) -> None:
        self._biases = biases

    def open(self, frame: Frame) -> BiasPrior:
        """Give each its place in a window that opens with `frame`, and return the prior over all."""
        priors = [bias.prior(frame) for bias in self._biases]
        mean = np.concatenate([prior.mean for prior in priors])
        system, start = np.zeros((len(mean), len(mean) + 1)), 0
        for bias, prior in zip(self._biases, priors, strict=True):
            bias.place = place = slice(start, start + len(prior.mean))
            system[place, place], system[place, -1], start = prior.system[:, :-1], prior.system[:, -1], place.stop
            bias.follow(prior.mean, None)
        return BiasPrior(mean, system)

    def advance(self, values: Array, seconds: float, unchecked: Motions) -> Array:
        wander = np.zeros((len(values), len(values)))
        for bias in self._biases:
            if len(own := values[bias.place]):
                wander[bias.place, bias.place] = bias.advance(own, seconds, unchecked)
        return wander

    def follow(self, values: Array, covariance: Callable[[], Array] | None) -> None:
        known = covariance() if covariance and any(bias.needs_covariance for bias in self._biases) else None
        for bias in self._biases:
            bias.follow(values[bias.place], None if known is None else known[bias.place, bias.place])

    def remember(self, marginal: Marginal) -> None:
        """Keep what a window that closes has learned, for the next."""
        for bias in self._biases:
            mean = marginal.bias[bias.place]
            bias.learned = BiasPrior(mean, marginal.bias_system(bias.place)) if len(mean) else None
