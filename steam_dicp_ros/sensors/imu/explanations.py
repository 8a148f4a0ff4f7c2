"""Explanations of a gyroscope's readings: a lag, a scale and a turn that make them the turn rates of the planes.

An explanation leaves a mean square misfit. With noise of unknown size, the log-likelihood of one explanation over
another is half the count of scans times the logarithm of their misfits' ratio. Poor geometry raises every misfit
alike, and so decides nothing.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.sensors.evidence import DECISIVE, log_likelihood_ratio
from steam_dicp_ros.sensors.imu.samples import RATE, ImuTrack
from steam_dicp_ros.sensors.imu.states import DEVIATIONS, LONGEST_LAG, RATE_OFFSET

PRICE = 0.5 * DECISIVE  # of each freedom that an explanation takes: a lag, or a turn
_LEAST_MISFIT = 0.003  # rad/s: no explanation is asked to do better
_LAG_STEP = 0.02  # s
NEAR_LAGS, ALL_LAGS = (_LAG_STEP * np.arange(-count, count + 1) for count in (7, 53))
_FITTED_TURNS = 2  # are used up by an offset and a turn
_FEWEST_TURNS = 5  # at every lag, before any lag or turn is believed
_ANOTHER_LAG = 0.15  # s from the best, for a rival: a motion that repeats itself fits at several lags


class Turn(NamedTuple):
    """From one scan to the next."""

    start_ns: int
    end_ns: int
    seen: Array  # the mean rate, by the planes
    observed: Array  # the projector onto the turns that they fix


class Explanation(NamedTuple):
    """The turn rate at t is `scale` times `turn` times the reading at t + `lag`."""

    lag: float
    scale: float
    turn: Array
    turn_covariance: Array
    over_health: float  # evidence, against the readings as they are
    over_chance: float  # the same against readings that say nothing, or twice that against a rival lag

    @property
    def angle(self) -> float:
        return math.acos(min(max(0.5 * (float(self.turn.trace()) - 1.0), -1.0), 1.0))

    @property
    def is_mirrored(self) -> bool:
        return bool(np.linalg.det(self.turn) < 0.0)


class Comparison:
    """Of the turns with the readings at each of `lags`. Each lag is judged on the turns that its samples cover."""

    def __init__(self, turns: Sequence[Turn], track: ImuTrack, correction: Array, lags: Array) -> None:
        """`correction` is the matrix that the window has found for the readings."""
        starts, ends, self._seen, self._observed = (np.array(column) for column in zip(*turns, strict=True))
        edges = (np.array([starts, ends]) - track.origin_ns)[:, None] * 1e-9 + lags[:, None]
        self._lags, self._read = lags, _mean_rates(track, edges) @ (correction @ track.mount[:3, :3]).T
        covered = (edges[0] >= track.times[0]) & (edges[1] <= track.times[-1] + track.harmless_gap)
        self._counts, self._covered = covered.sum(axis=1), covered[..., None]
        total = (covered @ self._observed.reshape(-1, 9)).reshape(-1, 3, 3)
        self._to_mean = np.linalg.inv(total + 0.1 * np.eye(3))
        self._freedoms = np.maximum(total.trace(axis1=1, axis2=2), 1.0)

        self._is_near = np.abs(lags) < LONGEST_LAG
        as_read, self._unrelated = self._misfits(self._read), self._misfits(0.0, math.inf)
        self._own = int(np.where(self._is_near, as_read, np.inf).argmin())
        self.count, self.healthy = int(self._counts[self._own]), float(as_read[self._own])
        self.unrelated = float(self._unrelated[self._own])

    @property
    def health_over_chance(self) -> float:
        """The evidence that the readings, as they are, explain the turns better than readings that say nothing."""
        return float(log_likelihood_ratio(self.count, self.healthy, self.unrelated))

    def size_ratio(self) -> float:
        """Of the readings' changes over those of the turn rates."""
        seen, read = (np.linalg.norm(one - one.mean(axis=0)) + 1e-9 for one in (self._seen, self._read[self._own]))
        return float(read / seen)

    def best(self, scales: Sequence[float]) -> Explanation:
        """Among the lags and `scales`, with the axes as they are, turned or mirrored."""
        read, seen = self._centred(self._read), self._centred(self._observed_part(self._seen[None]))
        left, _, right = np.linalg.svd(seen.transpose(0, 2, 1) @ read)  # Procrustes' method
        flipped = left @ np.diag([1.0, 1.0, -1.0]) @ right
        is_proper = (np.linalg.det(left @ right) > 0.0)[:, None, None]
        axes = [
            (np.broadcast_to(np.eye(3), flipped.shape), 0.0),
            (np.where(is_proper, left @ right, flipped), PRICE),
            (np.where(is_proper, flipped, left @ right), 2.0 * PRICE),
        ]
        kinds = [(scale, turns, price) for scale in scales for turns, price in axes]
        misfits = np.array([self._misfits(scale * self._read @ turns.transpose(0, 2, 1)) for scale, turns, _ in kinds])
        prices = np.array([[price] for _, _, price in kinds]) + PRICE * ~self._is_near
        scores = log_likelihood_ratio(self._counts, misfits, self._unrelated) - prices
        # Lags are compared turn by turn, since far ones cover fewer. A fit to very few is flattered by its freedom.
        per_turn = (scores + prices) / (self._counts + _FITTED_TURNS)
        kind, at = np.unravel_index((per_turn * self._counts.max() - prices).argmax(), scores.shape)
        scale, turn, misfit = kinds[kind][0], kinds[kind][1][at], misfits[kind, at]

        rivals = per_turn * (self._counts[at] + _FITTED_TURNS) - prices
        rival = rivals[:, np.abs(self._lags - self._lags[at]) > _ANOTHER_LAG].max(initial=0.0)
        if self._counts.min() < _FEWEST_TURNS and prices[kind, at] > 0.0:
            rival = math.inf
        healthy = self._misfits(self._read[self._own])[at]
        rates = scale * read[at] @ turn.T
        information = ((rates**2).sum() * np.eye(3) - rates.T @ rates) / misfit
        return Explanation(
            0.0 if self._is_near[at] else float(self._lags[at]),
            scale,
            turn,
            np.linalg.inv(information + np.eye(3)),
            float(log_likelihood_ratio(self._counts[at], misfit, healthy) - prices[kind, at]),
            float(min(scores[kind, at], 2.0 * (scores[kind, at] - rival))),
        )

    def _observed_part(self, rates: Array) -> Array:
        """Of rates (lags, turns, 3). Either of the first two may be 1."""
        return (rates.swapaxes(0, 1) @ self._observed).swapaxes(0, 1)

    def _centred(self, rates: Array) -> Array:
        mean = (self._covered * rates).sum(axis=1, keepdims=True) / np.maximum(self._counts, 1)[:, None, None]
        return self._covered * (rates - mean)

    def _misfits(self, rates: Array | float, largest_offset: float = 2.0 * DEVIATIONS[RATE_OFFSET]) -> Array:
        """For each lag, after the best offset."""
        errors = self._covered * self._observed_part(self._seen[None] - rates)
        offsets = np.clip(errors.sum(axis=1, keepdims=True) @ self._to_mean, -largest_offset, largest_offset)
        errors -= self._covered * self._observed_part(offsets)
        return np.einsum("ijk,ijk->i", errors, errors) / self._freedoms + _LEAST_MISFIT**2


def _mean_rates(track: ImuTrack, edges: Array) -> Array:
    """Between the times `edges[0]` and `edges[1]`, in the IMU's axes. Zero where there are no samples."""
    chosen = track.between(edges.min(), edges.max())
    times, rates = track.times[chosen], track.readings[chosen, RATE]
    angles = np.zeros(rates.shape)
    np.cumsum(0.5 * (rates[1:] + rates[:-1]) * np.diff(times)[:, None], axis=0, out=angles[1:])
    start, end = np.stack([np.interp(edges, times, axis) for axis in angles.T], axis=-1)
    return (end - start) / (edges[1] - edges[0])[..., None]
