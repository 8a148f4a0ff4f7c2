"""The pose on the earth from the odometry and the fixes so far: a Kalman filter for each regime of the receiver.

Its states are a shift and a turn of a common pose (6), and the fixes' lasting error in units of their deviation (3).
They are in the earth's axes, where a rival that lies far off is still linear. At each fix, every filter goes on in its
regime or begins a run of any other, and those that end in the same regime are merged. That is generalised
pseudo-Bayesian estimation of the second order.
"""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.rotations import about_axes, cross_matrix
from steam_dicp_ros.core.numerics.se3 import exp
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.earth import regimes
from steam_dicp_ros.maps.earth.geodesy import up_at
from steam_dicp_ros.maps.earth.receiver import Sighting
from steam_dicp_ros.maps.graph.edges import Up

_COUNT, _POSE, _ERROR = len(regimes.SIZES), slice(0, 6), slice(6, 9)
_SLIP_RATE = 1e-6  # 1/s, at which the odometry slips without a word, so that it is the fixes that are right
_SLIPS = np.repeat([1.0, 0.02], 3), np.repeat([100.0, 0.3], 3)  # m and rad
_AGREEING = 12.0  # squared deviations from the likeliest filter, within which another counts towards the pose
_SCATTER_TIME, _LEAST_SCATTER = 60.0, 0.3  # s, over which the fixes' scatter is taken; stated deviations
_HIDDEN, _MOST_HIDDEN = 2.5, 10.0  # times that scatter may be hidden in their mean, and more the wider it is
_IGNORED = 0.01  # of the probability, in the filters that lie furthest off, is left out of the deviation


class Verdict(NamedTuple):
    """What a fix has shown of the receiver."""

    shares: Array  # the probability of each regime
    origins: Array  # for each regime (rows), the probability of each at the fix before


class EarthFilter:
    def __init__(self, pose: Array, covariance: Array) -> None:
        """T_earth_base, and its covariance in the earth's axes."""
        self.pose, self.shares = pose, regimes.FIRST_SHARES / regimes.FIRST_SHARES.sum()
        self._means, self._covariances = np.zeros((_COUNT, 9)), np.zeros((_COUNT, 9, 9))
        self._covariances[:, _POSE, _POSE] = covariance
        self._covariances[:, _ERROR, _ERROR] = regimes.SIZES[:, None, None] ** 2 * np.eye(3)
        self._last: Sighting | None = None
        self._stated, self._log_scatter, self._seconds = np.full(3, np.inf), np.zeros(3), 0.0

    def covariance(self) -> Array:
        """Of the pose. Rival filters widen it by how far off they lie, and so does what may be hidden."""
        steps = self._means[:, _POSE]
        spreads = self._covariances[:, _POSE, _POSE] + steps[:, :, None] * steps[:, None, :]
        order = np.argsort(-np.einsum("nii->n", spreads[:, :3, :3]))
        weights = np.diff(np.maximum(np.cumsum(self.shares[order]) - _IGNORED, 0.0), prepend=0.0)
        covariance = np.tensordot(weights / weights.sum(), spreads[order], 1)
        scatter = np.exp(self._log_scatter)
        hidden = self._stated**2 * (1.0 + (scatter * np.minimum(_HIDDEN + scatter, _MOST_HIDDEN)) ** 2)
        covariance[:3, :3] += np.diag(hidden)
        return covariance

    def move(self, step: Array, covariance: Array) -> None:
        """By the odometry's step (4 x 4), with the covariance at its end."""
        before, self.pose, moved = self.pose, self.pose @ step, np.eye(9)
        moved[:3, 3:6] = -cross_matrix(self.pose[:3, 3] - before[:3, 3])
        self._means, self._covariances = self._means @ moved.T, moved @ self._covariances @ moved.T
        self._covariances[:, _POSE, _POSE] += about_axes(self.pose, covariance)

    def level(self, up: Up) -> None:
        direction, jacobian = self.pose[:3, :3] @ up.direction, np.zeros((2, 9))
        jacobian[:, 3:6], error = -cross_matrix(direction)[:2], (up_at(self.pose[:3, 3]) - direction)[:2]
        noise = np.full((_COUNT, 2), up.deviation**2)
        self._means, self._covariances, _ = _updated(self._means, self._covariances, jacobian, error, noise)
        self._recentre()

    def correct(self, sighting: Sighting) -> Verdict:
        means, covariances, priors, sources, targets = self._branches(sighting)
        arm, stated = self.pose[:3, :3] @ sighting.antenna, sighting.deviations
        jacobian = np.hstack([np.eye(3), -cross_matrix(arm), np.diag(stated)])
        error = sighting.position - arm - self.pose[:3, 3]
        noise = np.outer(regimes.WHITE_SHARE * regimes.NOISES[targets], stated) ** 2 + sighting.slack**2
        means, covariances, likelihoods = _updated(means, covariances, jacobian, error, noise)

        weights = np.log(priors + 1e-300) + likelihoods
        weights = np.where(targets == np.arange(_COUNT)[:, None], weights, -np.inf)
        totals = np.logaddexp.reduce(weights, axis=1)
        mixing, self.shares = np.exp(weights - totals[:, None]), np.exp(totals - np.logaddexp.reduce(totals))
        self._means = mixing @ means
        apart = means - self._means[targets]
        self._covariances = np.tensordot(mixing, covariances + apart[:, :, None] * apart[:, None, :], 1)
        self._covariances = 0.5 * (self._covariances + self._covariances.transpose(0, 2, 1))
        self._note_scatter(sighting, error - self.shares @ self._means[:, _POSE] @ jacobian[:, _POSE].T)
        self._last = sighting
        self._recentre()
        return Verdict(self.shares, mixing @ np.eye(_COUNT)[sources])

    def _note_scatter(self, sighting: Sighting, residual: Array) -> None:
        """A reflection puts all fixes off for minutes, which no filter can see. But it also scatters them."""
        seconds = min(1e-9 * abs(sighting.stamp_ns - (self._last or sighting).stamp_ns), 1.0) + 1e-3
        self._seconds = min(self._seconds + seconds, _SCATTER_TIME)
        sizes = np.abs(residual / sighting.deviations)
        sizes[:2] = np.sqrt(0.5 * sizes[:2] @ sizes[:2])
        self._log_scatter += seconds / self._seconds * (np.log(np.maximum(sizes, _LEAST_SCATTER)) - self._log_scatter)
        grown = self._stated + sighting.deviations * seconds / regimes.ERROR_TIME
        self._stated = np.minimum(sighting.deviations, grown)

    def _branches(self, sighting: Sighting) -> tuple[Array, Array, Array, Array, Array]:
        """Their means, covariances and probabilities before the fix, and the regimes that they lead from and to."""
        last, every = self._last or sighting, np.arange(_COUNT)
        seconds = 1e-9 * abs(sighting.stamp_ns - last.stamp_ns)
        changes = regimes.transitions(seconds)
        # When the stated deviation changes, the error in metres stays, as far as the new one allows.
        decay = np.exp(-seconds / regimes.ERROR_TIME * (regimes.NOISES / regimes.SIZES) ** 2)
        ratio = last.deviations / sighting.deviations
        kept = np.ones((_COUNT, 9))
        kept[:, _ERROR] = np.outer(decay, np.minimum(ratio, 1.0 / ratio))
        going_on = self._covariances * kept[:, :, None] * kept[:, None, :]
        going_on[:, _ERROR, _ERROR] += (regimes.SIZES[:, None] ** 2 * (1.0 - kept[:, _ERROR] ** 2))[
            :, :, None
        ] * np.eye(3)

        slips, sound = len(_SLIPS), np.zeros(_COUNT * len(_SLIPS), int)
        sources = np.concatenate([every, np.repeat(every, _COUNT), np.tile(every, slips)])
        targets = np.concatenate([every, np.tile(every, _COUNT), sound])
        of_pose = np.arange(9) < 6
        means, covariances = self._means[sources] * of_pose, self._covariances[sources] * np.outer(of_pose, of_pose)
        covariances[:, _ERROR, _ERROR] = regimes.SIZES[targets, None, None] ** 2 * np.eye(3)
        means[:_COUNT], covariances[:_COUNT] = self._means * kept, going_on
        covariances[-len(sound) :, _POSE, _POSE] += np.repeat([np.diag(one**2) for one in _SLIPS], _COUNT, axis=0)
        chances = np.concatenate(
            [1.0 - changes.sum(axis=1), changes.ravel(), np.full(len(sound), _SLIP_RATE * seconds)]
        )
        return means, covariances, self.shares[sources] * chances, sources, targets

    def _recentre(self) -> None:
        leader = int(np.argmax(self.shares))
        apart = self._means[:, :3] - self._means[leader, :3]
        distances = np.einsum("ni,in->n", apart, np.linalg.solve(self._covariances[leader, :3, :3], apart.T))
        weights = self.shares * (distances < _AGREEING)
        step = weights @ self._means[:, _POSE] / weights.sum()
        pose = np.eye(4)
        pose[:3, :3], pose[:3, 3] = exp(step)[:3, :3] @ self.pose[:3, :3], self.pose[:3, 3] + step[:3]
        self.pose = pose
        self._means[:, _POSE] -= step


def _updated(
    means: Array, covariances: Array, jacobian: Array, error: Array, noise: Array
) -> tuple[Array, Array, Array]:
    """Kalman's update of many filters by one measurement, and its log-likelihood in each."""
    spread, innovations = covariances @ jacobian.T, error - means @ jacobian.T
    expected = jacobian @ spread + noise[:, :, None] * np.eye(len(error))
    information = np.linalg.inv(expected)
    gain, surprises = spread @ information, np.einsum("ni,nij,nj->n", innovations, information, innovations)
    left = np.eye(9) - gain @ jacobian  # Joseph's form, since the variances span many orders of magnitude
    covariances = left @ covariances @ left.transpose(0, 2, 1) + (gain * noise[:, None]) @ gain.transpose(0, 2, 1)
    return (
        means + (gain @ innovations[:, :, None])[:, :, 0],
        covariances,
        -0.5 * (surprises + np.linalg.slogdet(expected)[1]),
    )


def in_hindsight(verdicts: list[Verdict]) -> Array:
    """For each of a filter's fixes, the probability of each regime given the later fixes too: (N, regimes)."""
    shares = np.array([one.shares for one in verdicts]).reshape(-1, _COUNT)
    for index in range(len(verdicts) - 1, 0, -1):
        shares[index - 1] = shares[index] @ verdicts[index].origins
    return shares
