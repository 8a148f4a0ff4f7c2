"""The sensor's velocity from the Doppler of one scan, in traffic."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.estimation.elimination import back_substitute, eliminate
from steam_dicp_ros.frontend.sampling import one_per_voxel
from steam_dicp_ros.jit import kernel
from steam_dicp_ros.mapping.voxel_table import home_slot

# A truck alongside fills the scan but few voxels, so voxels vote, not points. Trucks on all sides fill most
# voxels too, so the lowest returns, which are the road, get further votes.
_VOTING_VOXEL, _ROAD_VOXEL = 2.0, 1.0  # m
_ROAD_SHARE, _ROAD_VOTES = 0.05, 4
_SAMPLE, _FIRST_SAMPLE = 2_000, 30_000
_FEWEST_VOTES = 12
_CONSENSUS_WIDTH = 0.4  # m/s; covers hard braking within one scan
_CONTINUITY_BONUS = 5.0
_MAX_ACCELERATION = 10.0  # m/s^2
_LEAST_NOISE = 0.005  # m/s


class EgoVelocity(NamedTuple):
    """v(t) = velocity + acceleration (t - time), in the sensor's frame."""

    velocity: Array
    acceleration: Array
    time: float  # s after the scan's stamp
    noise: float  # m/s, of one static return


@kernel
def _spread_sample(doppler: Array, ranges: Array, wanted: int) -> Array:
    """Indices of about `wanted` usable returns, at irregular steps: a fixed stride can land on one beam only."""
    stride = max(len(ranges) // wanted, 1)
    sample, count = np.empty(len(ranges) // stride, np.int64), 0
    for k in range(len(sample)):
        n = k * stride + home_slot(k, 0xFFFFFF) * stride // 0x1000000
        if ranges[n] > 0.0 and abs(doppler[n]) < 1e3:
            sample[count] = n
            count += 1
    return sample[:count]


@kernel
def _fit(rows: Array, doppler: Array, weights: Array, ridge: Array) -> Array:
    """Weighted least squares for doppler = -rows x, in the first len(ridge) columns."""
    size = len(ridge)
    system = np.zeros((size, size + 1))
    for n in range(len(doppler)):
        if weights[n] > 0.0:
            for i in range(size):
                share = weights[n] * rows[n, i]
                system[i, size] += share * doppler[n]
                for j in range(i, size):
                    system[i, j] += share * rows[n, j]
    for i in range(size):
        system[i, i] += ridge[i]
    eliminate(system, size)
    return back_substitute(system, np.empty(0))


@kernel
def _consensus(rows: Array, doppler: Array, width: float, previous: Array, reach: float) -> tuple[Array, int]:
    """RANSAC, starting from `previous`. Velocities within `reach` of it are favoured. Gives the best and its votes."""
    count, ridge = len(doppler), np.full(3, 1e-6)
    best, best_score, best_votes = previous, -1.0, 0
    sample, values, ones = np.empty((3, 3)), np.empty(3), np.ones(3)
    for attempt in range(600):
        if attempt > 12 and attempt * min(best_score / count, 1.0) ** 3 > 12.0:
            break
        for k in range(3):
            n = home_slot((3 * attempt + k + 1) ** 2, 0xFFFFFF) % count
            values[k] = doppler[n]
            for i in range(3):
                sample[k, i] = rows[n, i]
        guess = previous if attempt == 0 else _fit(sample, values, ones, ridge)
        votes, score = 0, 0.0
        for n in range(count):
            error = doppler[n] + rows[n, 0] * guess[0] + rows[n, 1] * guess[1] + rows[n, 2] * guess[2]
            votes += abs(error) < width
            score += max(1.0 - (error / width) ** 2, 0.0)
        if (guess[0] - previous[0]) ** 2 + (guess[1] - previous[1]) ** 2 + (guess[2] - previous[2]) ** 2 < reach**2:
            score *= _CONTINUITY_BONUS
        if score > best_score:
            best, best_score, best_votes = guess, score, votes
    return best, best_votes


class EgoVelocityTracker:
    def __init__(self, up: Array) -> None:
        self._up = up.astype(np.float32)
        self._last: tuple[int, EgoVelocity] | None = None

    def update(self, stamp_ns: int, points: Array, times: Array, doppler: Array, ranges: Array) -> EgoVelocity | None:
        """None if too few returns agree on any velocity. Points with range 0 are left out."""
        previous, reach, width, wanted = np.zeros(3), 0.0, _CONSENSUS_WIDTH, _FIRST_SAMPLE
        if self._last is not None and (elapsed := abs(stamp_ns - self._last[0]) * 1e-9) < 1.0:
            previous, reach = self._last[1].velocity, 0.5 + _MAX_ACCELERATION * elapsed
            width, wanted = max(width, 3.0 * self._last[1].noise), _SAMPLE

        sample = _spread_sample(doppler, ranges, wanted)
        sampled = points.take(sample, 1)
        voters = sample[one_per_voxel(sampled, _VOTING_VOXEL)]
        if len(voters) < _FEWEST_VOTES:
            return None
        lowest = int(_ROAD_SHARE * len(sample))
        road = sample[np.sort(np.argpartition(np.einsum("i,in->n", self._up, sampled), lowest)[:lowest])]
        road = road[one_per_voxel(points.take(road, 1), _ROAD_VOXEL)]

        ballots = np.concatenate([voters, *[road] * _ROAD_VOTES])
        time = float(times[voters].mean())
        rows = np.empty((len(ballots), 6))
        rows[:, :3] = (points.take(ballots, 1) / ranges[ballots]).T
        rows[:, 3:] = rows[:, :3] * (times[ballots, None] - time)
        measured = doppler[ballots].astype(float)
        velocity, votes = _consensus(rows, measured, width, previous, reach)
        if votes < max(_FEWEST_VOTES, 0.1 * len(ballots)):
            return None

        rows, measured = rows[: len(voters) + len(road)], measured[: len(voters) + len(road)]
        motion, noise = np.append(velocity, np.zeros(3)), width / 3.0
        for _ in range(3):
            errors = np.abs(measured + np.einsum("ni,i->n", rows, motion))
            inliers = np.sort(errors[errors < max(width, 4.0 * noise)])
            if len(inliers) < _FEWEST_VOTES:
                return None
            noise = max(1.4826 * float(inliers[len(inliers) // 2]), _LEAST_NOISE)
            ridge = noise**2 / np.array([1e4, 1e4, 1e4, 9.0, 9.0, 9.0])
            motion = _fit(rows, measured, np.maximum(1.0 - (errors / (5.0 * noise)) ** 2, 0.0) ** 2, ridge)
        self._last = stamp_ns, EgoVelocity(motion[:3].copy(), motion[3:].copy(), time, noise)
        return self._last[1]
