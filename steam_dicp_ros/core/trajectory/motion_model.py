"""The Gaussian-process motion priors, one axis at a time. Qc is a Kronecker factor, so these are scalars."""

from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array

_ABSCISSAE, _QUADRATURE = np.polynomial.legendre.leggauss(12)


class IntervalModel(NamedTuple):
    """A model over one interval between knots."""

    transition: Array  # (order, order)
    information: Array  # (order, order), for Qc = 1
    blend: Array  # (queries, 2, 2 order): [Lambda | Psi], the rows for position and for its rate


@dataclass(frozen=True)
class MotionModel:
    """Order 2 is white noise on acceleration. Order 3 is Singer's prior, or white noise on jerk if `decay` is 0."""

    order: int
    decay: float = 0.0  # 1/s

    def transition(self, seconds: Array) -> Array:
        """Phi(t), with the shape of `seconds` in front."""
        phi = np.zeros((*seconds.shape, self.order, self.order))
        phi[..., 0, 0] = phi[..., 1, 1] = 1.0
        phi[..., 0, 1] = seconds
        if self.order == 3 and self.decay == 0.0:
            phi[..., 0, 2], phi[..., 1, 2], phi[..., 2, 2] = 0.5 * seconds**2, seconds, 1.0
        elif self.order == 3:
            lost = np.expm1(-self.decay * seconds)
            phi[..., 0, 2] = (self.decay * seconds + lost) / self.decay**2
            phi[..., 1, 2], phi[..., 2, 2] = -lost / self.decay, 1.0 + lost
        return phi

    def covariance(self, seconds: Array) -> Array:
        """Q(t), the integral of Phi L L' Phi', by a quadrature that is exact for the polynomial priors."""
        half = 0.5 * seconds[:, None]
        response = self.transition(half * (_ABSCISSAE + 1.0))[..., -1]
        return np.einsum("tq,tqi,tqj->tij", half * _QUADRATURE, response, response)

    def interval(self, seconds: float, fractions: Array) -> IntervalModel:
        """Psi = Q(t) Phi(T - t)' Q(T)^-1 and Lambda = Phi(t) - Psi Phi(T), at t = fractions T."""
        times = np.append(fractions, 1.0) * seconds
        phi, q = self.transition(times), self.covariance(times)
        scale = 1.0 / np.sqrt(np.outer(np.diag(q[-1]), np.diag(q[-1])))
        information = np.linalg.inv(q[-1] * scale) * scale
        psi = q @ self.transition(seconds - times).transpose(0, 2, 1) @ information
        blend = np.concatenate([phi - psi @ phi[-1], psi], axis=2)[:-1, :2]
        return IntervalModel(phi[-1].copy(), information, blend.copy())


@lru_cache(maxsize=64)
def uniform_interval(model: MotionModel, seconds: float, spans: int) -> IntervalModel:
    """The model at the ends of `spans` equal parts of an interval."""
    return model.interval(seconds, np.linspace(0.0, 1.0, spans + 1))
