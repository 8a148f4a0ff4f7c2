"""The Gaussian process with white noise on acceleration, for one axis. Qc is a Kronecker factor, so these are 2 x 2."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array


class IntervalModel(NamedTuple):
    """The process over one interval between knots."""

    transition: Array
    information: Array  # for Qc = 1
    blend: Array  # (queries, 2, 4): [Lambda | Psi], the rows for position and for its rate


def transition(seconds: Array) -> Array:
    """Phi(t), for each of the times."""
    return np.eye(2) + seconds[:, None, None] * np.eye(2, k=1)


def covariance(seconds: Array) -> Array:
    """Q(t), for each of the times."""
    powers = np.array([[3.0, 2.0], [2.0, 1.0]])
    return seconds[:, None, None] ** powers / powers


def interval_model(seconds: float, fractions: Array) -> IntervalModel:
    """Psi = Q(t) Phi(T - t)' Q(T)^-1 and Lambda = Phi(t) - Psi Phi(T), at t = fractions T."""
    times, whole = fractions * seconds, np.array([[1.0, seconds], [0.0, 1.0]])
    information = np.array([[12.0, -6.0 * seconds], [-6.0 * seconds, 4.0 * seconds**2]]) / seconds**3
    psi = covariance(times) @ transition(seconds - times).transpose(0, 2, 1) @ information
    return IntervalModel(whole, information, np.concatenate([transition(times) - psi @ whole, psi], axis=2))


@lru_cache(maxsize=64)
def uniform_interval(seconds: float, spans: int) -> IntervalModel:
    """The model at the ends of `spans` equal parts of an interval: that of one second, with its rates rescaled."""
    unit, rate = _unit_interval(spans), 1.0 / seconds
    information = np.array([[12.0 * rate**3, -6.0 * rate**2], [-6.0 * rate**2, 4.0 * rate]])
    blend = unit.blend * np.array([[1.0, seconds, 1.0, seconds], [rate, 1.0, rate, 1.0]])
    return IntervalModel(np.array([[1.0, seconds], [0.0, 1.0]]), information, blend)


@lru_cache(maxsize=64)
def _unit_interval(spans: int) -> IntervalModel:
    return interval_model(1.0, np.linspace(0.0, 1.0, spans + 1))
