"""The sensor's velocity from the Doppler of one scan, in traffic."""

import math
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.frontend.sampling import DOPPLER, LARGEST_DOPPLER, RANGE, TIME, one_per_voxel
from steam_dicp_ros.numerics.elimination import back_substitute, eliminate
from steam_dicp_ros.numerics.voxel_table import home_slot
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel
from steam_dicp_ros.scan import seconds_between

# A truck alongside fills the scan but few voxels, so voxels vote, not points. Trucks on all sides fill most
# voxels too, so the lowest returns, which are the road, get further votes.
_VOTING_VOXEL, _ROAD_VOXEL = 2.0, 1.0  # m
_ROAD_SHARE, _ROAD_VOTES = 0.05, 4  # the lowest share of the returns is road; votes for each of its voxels
_SAMPLE, _FIRST_SAMPLE = 1_000, 8_000  # returns; the first scan has no earlier velocity to lean on
_NO_SHIFT = np.zeros(3)
_FEWEST_VOTES = 12  # four for each unknown
_CONSENSUS_WIDTH = 0.4  # m/s; covers hard braking within one scan
_NARROW_WIDTH, _QUEUE_SPEED, _CLEARLY_TIGHTER = 0.08, 4.0, 0.45  # m/s, m/s, and a ratio of noises
# Times the score of a velocity that the last one can reach, against a truck that fills the view.
_CONTINUITY_BONUS = 5.0
_USUAL_ACCELERATION, _MAX_ACCELERATION = 3.0, 10.0  # m/s^2
_LEAST_NOISE = 0.005  # m/s; keeps the weights of noiseless data finite
_VELOCITY_SCATTER = 0.5  # m/s, by which the velocities of two scans may differ with no acceleration
_LONGEST_MEMORY = 1.0  # s; an older velocity says nothing of the present one
_LEAST_CONSENSUS = 0.1  # of the votes
# RANSAC ends once it would have drawn this many samples of three inliers, within these numbers of draws.
_CLEAN_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 12.0, 6, 600
_TUKEY_SIGMAS, _SIGMA_PER_MEDIAN = 5.0, 1.4826  # the second holds for Gaussian noise


class EgoVelocity(NamedTuple):
    """v(t) = velocity + acceleration (t - time), in the sensor's frame."""

    velocity: Array
    acceleration: Array
    time: float  # s after the scan's stamp
    noise: float  # m/s, of one static return


def reachable_change(seconds: float) -> float:
    """The most that a vehicle's measured velocity changes in this time (m/s)."""
    return _VELOCITY_SCATTER + _MAX_ACCELERATION * seconds


@kernel
def _spread_sample(returns: Array, wanted: int) -> Array:
    """About `wanted` returns with a usable Doppler, at irregular steps: a fixed stride can land on one beam only."""
    stride = max(returns.shape[1] // wanted, 1)
    chosen, count = np.empty(returns.shape[1] // stride, np.int64), 0
    for k in range(len(chosen)):
        chosen[count] = k * stride + home_slot(k, 0xFFFFFF) * stride // 0x1000000
        count += abs(returns[DOPPLER, chosen[count]]) < LARGEST_DOPPLER
    sample = np.empty((6, count))
    for i in range(6):
        for k in range(count):
            sample[i, k] = returns[i, chosen[k]]
    return sample


@kernel
def _equations(sample: Array, voters: Array, time: float) -> tuple[Array, Array]:
    """Rows (d, d (t - time)) and the Doppler that each should give, for a velocity and an acceleration."""
    rows, doppler = np.empty((len(voters), 6)), np.empty(len(voters))
    for n in range(len(voters)):
        doppler[n] = sample[DOPPLER, voters[n]]
        for i in range(3):
            rows[n, i] = sample[i, voters[n]] / sample[RANGE, voters[n]]
            rows[n, 3 + i] = rows[n, i] * (sample[TIME, voters[n]] - time)
    return rows, doppler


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
    for attempt in range(_MOST_DRAWS):
        if attempt > _FEWEST_DRAWS and attempt * min(best_score / count, 1.0) ** 3 > _CLEAN_DRAWS:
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


@kernel
def _refine(rows: Array, doppler: Array, velocity: Array, width: float) -> tuple[Array, float]:
    """Velocity and acceleration by Tukey's reweighting, and the noise from the inliers' median error."""
    motion, noise = np.zeros(6), width / 3.0
    errors, weights, ridge = np.empty(len(doppler)), np.empty(len(doppler)), np.empty(6)
    for i in range(3):
        motion[i] = velocity[i]
    for _ in range(3):
        limit, histogram = max(width, 4.0 * noise), np.zeros(513, np.int64)
        for n in range(len(doppler)):
            errors[n] = doppler[n]
            for i in range(6):
                errors[n] += rows[n, i] * motion[i]
            histogram[int(512 * abs(errors[n]) / limit) if abs(errors[n]) < limit else 512] += 1
        below, median = 0, 0
        while 2 * (below + histogram[median]) < len(doppler) - histogram[512]:
            below, median = below + histogram[median], median + 1
        noise = max(_SIGMA_PER_MEDIAN * (median + 0.5) / 512 * limit, _LEAST_NOISE)
        for n in range(len(doppler)):
            weights[n] = max(1.0 - (errors[n] / (_TUKEY_SIGMAS * noise)) ** 2, 0.0) ** 2
        for i in range(6):
            ridge[i] = (noise / (100.0 if i < 3 else _USUAL_ACCELERATION)) ** 2
        motion = _fit(rows, doppler, weights, ridge)
    return motion, noise


class EgoVelocityTracker:
    def __init__(self, up: Array) -> None:
        self._up = up
        self._last: tuple[int, EgoVelocity] | None = None

    def update(self, stamp_ns: int, returns: Array) -> EgoVelocity | None:
        """From rows x, y, z, time, Doppler and range. None if too few returns agree on any velocity."""
        previous, reach, width, wanted = np.zeros(3), 0.0, _CONSENSUS_WIDTH, _FIRST_SAMPLE
        if self._last is not None and (elapsed := abs(seconds_between(self._last[0], stamp_ns))) < _LONGEST_MEMORY:
            previous, reach = self._last[1].velocity, reachable_change(elapsed)
            width, wanted = max(width, 3.0 * self._last[1].noise), _SAMPLE

        sample = _spread_sample(returns, wanted)
        voters = one_per_voxel(sample, _VOTING_VOXEL, _NO_SHIFT)
        if len(voters) < _FEWEST_VOTES:
            return None
        heights, lowest = np.einsum("i,in->n", self._up, sample[:3]), int(_ROAD_SHARE * sample.shape[1])
        road = np.flatnonzero(heights < np.partition(heights, lowest)[lowest])
        road = road[one_per_voxel(sample.take(road, axis=1), _ROAD_VOXEL, _NO_SHIFT)]

        time = float(sample[TIME].sum()) / sample.shape[1]
        rows, doppler = _equations(sample, np.concatenate([voters, *[road] * _ROAD_VOTES]), time)
        velocity, votes = _consensus(rows, doppler, width, previous, reach)
        if votes < max(_FEWEST_VOTES, _LEAST_CONSENSUS * len(rows)):
            return None
        once = len(voters) + len(road)
        motion, noise = _refine(rows[:once], doppler[:once], velocity, width)
        if math.hypot(*motion[:2]) < _QUEUE_SPEED:
            # Traffic that creeps lies within the first consensus, and inflates its noise. A narrow one tells it apart.
            velocity = _consensus(rows, doppler, _NARROW_WIDTH, motion[:3].copy(), 0.0)[0]
            other, other_noise = _refine(rows, doppler, velocity, _NARROW_WIDTH)
            if other_noise < _CLEARLY_TIGHTER * noise and math.hypot(*(other - motion)[:2]) > _NARROW_WIDTH:
                motion, noise = other, other_noise
        self._last = stamp_ns, EgoVelocity(motion[:3], motion[3:], time, noise)
        return self._last[1]
