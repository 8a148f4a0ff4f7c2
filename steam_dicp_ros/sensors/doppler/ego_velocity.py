"""The sensor's velocity from the Doppler of one scan, in traffic."""

import math
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.voxel_table import home_slot
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.doppler.pillars import fit_pillars
from steam_dicp_ros.sensors.doppler.velocity_fit import MEASURED, errors_of, fit_motion, refit_motion
from steam_dicp_ros.sensors.geometry.up import ROAD_VOXEL, Z, levelling_pose, lowest
from steam_dicp_ros.sensors.sampling import DOPPLER, LARGEST_DOPPLER, RANGE, TIME, one_per_voxel, take_columns

# A truck alongside fills the scan but few voxels, so voxels vote, not points. Trucks on all sides fill most
# voxels too, so the lowest returns, which are the road, get further votes.
_VOTING_VOXELS = 2.0, 0.5, 0.1  # m; the smaller ones serve close to a wall
_ROAD_SHARE, _ROAD_VOTES = 0.05, 4  # of the returns; for each of its voxels
_SAMPLE, _QUEUE_SAMPLE, _FIRST_SAMPLE = 1_000, 2_000, 8_000  # returns; the first scan has no velocity to lean on
_ZEROS = np.zeros(3)
_FEWEST_VOTES = 12  # four for each unknown
_CONSENSUS_WIDTH = 0.4  # m/s; covers hard braking within one scan
CREEP = 0.25  # m/s: traffic this slow passes for static, and misleads geometry by as much
_QUEUE_SPEED = 4.0  # m/s; slower, the traffic around may creep
_CREEPING_SHARE, _QUEUE_TIME = 0.1, 3.0  # so many of the returns make a queue, which is expected to last so long (s)
# The vehicles around outweigh this much road (m^2) if this share of the returns keeps creeping, and less with fewer.
_TELLING_ROAD, _HEMMING_SHARE = 60.0, 0.25
_CHANGE_DEVIATIONS = np.repeat([1.0, 10.0], 3)  # m/s^2 and m/s^3, of the motion from that which the last scans foretell
# Times the score of a velocity that the last one can reach, against a truck that fills the view.
_CONTINUITY_BONUS = 5.0
_USUAL_ACCELERATION, _MAX_ACCELERATION = 3.0, 10.0  # m/s^2
_LEAST_NOISE = 0.005  # m/s; keeps the weights of noiseless data finite
_VELOCITY_SCATTER = 0.5  # m/s, by which the velocities of two scans may differ with no acceleration
_LONGEST_MEMORY = 1.0  # s; an older velocity says nothing of the present one
_LEAST_CONSENSUS = 0.1  # of the votes
# RANSAC ends once it would have drawn this many samples of three inliers, within these numbers of draws.
_CLEAN_DRAWS, _FEWEST_DRAWS, _MOST_DRAWS = 12.0, 6, 600
_SIGMA_PER_MEDIAN = 1.4826  # of Gaussian noise


class EgoVelocity(NamedTuple):
    """v(t) = velocity + acceleration (t - time), in the sensor's frame."""

    velocity: Array
    acceleration: Array
    time: float  # s after the scan's stamp
    noise: float  # m/s, of one static return
    up: Array = Z  # the view is narrow that way, so there a small bias mimics much motion
    in_queue: bool = False  # whether traffic creeps within the noise of one return
    is_hemmed_in: bool = False  # whether that traffic hides the road, so that this may be the velocity against it
    consensus: float = 1.0  # the share of the votes that agree with it
    rounding: float = 0.0  # m/s, by which the steps of the readings may put it off
    period: float = 0.0  # m/s, at which the readings wrap around, if they do

    @property
    def level_speed(self) -> float:
        return self.level_length(self.velocity)

    def level_length(self, vector: Array) -> float:
        """The length of a vector without its vertical part."""
        (x, y, z), (a, b, c) = vector[:3].tolist(), self.up.tolist()
        return math.hypot(y * c - z * b, z * a - x * c, x * b - y * a)


def reachable_change(seconds: float) -> float:
    """The most that a vehicle's measured velocity changes in this time (m/s)."""
    return _VELOCITY_SCATTER + _MAX_ACCELERATION * seconds


@kernel
def _spread_sample(returns: Array, wanted: int) -> Array:
    """About `wanted` returns with a usable Doppler, at irregular steps: a fixed stride can land on one beam only."""
    stride = max(returns.shape[1] // wanted, 1)
    chosen, count = np.empty(returns.shape[1] // stride, np.uint64), np.uint64(0)
    for k in range(len(chosen)):
        chosen[count] = n = np.uint64(k * stride + (home_slot(k, 0xFFFFFF) * stride >> 24))
        count += np.uint64(abs(returns[DOPPLER, n]) < LARGEST_DOPPLER)
    sample = np.empty((6, np.int64(count)))
    for i in range(6):
        for k in range(sample.shape[1]):
            sample[i, k] = returns[i, chosen[k]]
    return sample


@kernel
def _equations(sample: Array, voters: Array, road_sample: Array, road_voters: Array) -> tuple[Array, float]:
    """Of the voters, then of the road's once for each of their votes; and the time from which they count."""
    equations, time = np.empty((7, len(voters) + _ROAD_VOTES * len(road_voters))), 0.0
    for n in range(sample.shape[1]):
        time += sample[TIME, n] / sample.shape[1]
    for n in range(equations.shape[1]):
        index = voters[n] if n < len(voters) else road_sample[road_voters[(n - len(voters)) % len(road_voters)]]
        equations[MEASURED, n] = sample[DOPPLER, index]
        for i in range(3):
            equations[i, n] = sample[i, index] / sample[RANGE, index]
            equations[3 + i, n] = equations[i, n] * (sample[TIME, index] - time)
    return equations, time


@kernel
def _ballot(sample: Array, up: Array) -> tuple[Array, float, int, int]:
    """The `_equations` and their time, the number of voters, and that of the road's."""
    shift, level = np.zeros(3), 0
    voters = one_per_voxel(sample, _VOTING_VOXELS[0], shift)
    while len(voters) < 2 * _FEWEST_VOTES and (level := level + 1) < len(_VOTING_VOXELS):
        voters = one_per_voxel(sample, _VOTING_VOXELS[level], shift)
    road = lowest(sample, up, _ROAD_SHARE)
    road_voters = one_per_voxel(take_columns(sample, road, sample.shape[1] + 1), ROAD_VOXEL, shift)
    equations, time = _equations(sample, voters, road, road_voters)
    return equations, time, len(voters), len(road_voters)


@kernel
def _consensus(equations: Array, width: float, previous: Array, reach: float) -> tuple[Array, int]:
    """RANSAC, starting from `previous`. Velocities near it, on the scale `reach`, are favoured.

    Gives the best and its votes.
    """
    count, zeros = equations.shape[1], np.zeros(3)
    best, best_score, best_votes = previous, -1.0, 0
    sample, ones, ridge = np.empty((4, 3)), np.ones(3), np.full(3, 1e-6)
    for attempt in range(_MOST_DRAWS):
        if attempt > _FEWEST_DRAWS and attempt * min(best_score / count, 1.0) ** 3 > _CLEAN_DRAWS:
            break
        for k in range(3):
            n = home_slot((3 * attempt + k + 1) ** 2, 0xFFFFFF) % count
            for i in range(4):
                sample[i, k] = equations[i if i < 3 else MEASURED, n]
        guess = previous if attempt == 0 else fit_motion(sample, ones, ridge, zeros)[0]
        x, y, z, votes, score = guess[0], guess[1], guess[2], 0, 0.0
        for n in range(count):
            error = equations[MEASURED, n] + equations[0, n] * x + equations[1, n] * y + equations[2, n] * z
            votes += abs(error) < width
            score += max(1.0 - (error / width) ** 2, 0.0)
        square_change = (x - previous[0]) ** 2 + (y - previous[1]) ** 2 + (z - previous[2]) ** 2
        score *= 1.0 + (_CONTINUITY_BONUS - 1.0) * np.exp(-square_change / (reach * reach + 1e-12))
        if score > best_score:
            best, best_score, best_votes = guess, score, votes
    return best, best_votes


@kernel
def _refine(equations: Array, count: int, velocity: Array, width: float) -> tuple[Array, float]:
    """The motion of the first `count` by the robust fit, and the noise from the inliers' median error."""
    motion, noise, zeros = np.zeros(6), width / 3.0, np.zeros(6)
    votes, bins, prior = np.ones(count), np.empty(count, np.uint32), np.empty(6)
    for i in range(3):
        motion[i], prior[i], prior[3 + i] = velocity[i], 1e-4, _USUAL_ACCELERATION**-2.0
    for _ in range(3):
        errors, limit, histogram = errors_of(equations, motion), max(width, 4.0 * noise), np.zeros(513, np.int32)
        for n in range(count):
            bins[n] = np.int32(512.0 * abs(errors[n]) / limit if abs(errors[n]) < limit else 512.0)
        for n in range(count):
            histogram[bins[n]] += 1
        below, median = 0, 0
        while 2 * (below + histogram[median]) < count - histogram[512]:
            below, median = below + histogram[median], median + 1
        noise = max(_SIGMA_PER_MEDIAN * (median + 0.5) / 512 * limit, _LEAST_NOISE)
        motion = refit_motion(equations, errors, np.full(count, noise * noise), votes, prior, zeros)
    return motion, noise


class EgoVelocityTracker:
    def __init__(self) -> None:
        self._change, self._queue_left, self._creeping = _ZEROS, 0.0, 0.0
        self._last: tuple[int, EgoVelocity] | None = None

    def update(self, stamp_ns: int, returns: Array, up: Array, least_noise: float = 0.0) -> EgoVelocity | None:
        """From rows x, y, z, time, Doppler and range. None if too few returns agree on any velocity."""
        previous, reach, width, wanted, elapsed = _ZEROS, 0.0, _CONSENSUS_WIDTH, _FIRST_SAMPLE, _LONGEST_MEMORY
        if self._last is not None and (elapsed := abs(seconds_between(self._last[0], stamp_ns))) < _LONGEST_MEMORY:
            previous, reach = self._last[1].velocity, 0.5 * reachable_change(elapsed)
            width = max(width, 3.0 * self._last[1].noise)
            wanted = _QUEUE_SAMPLE if self._last[1].level_speed < _QUEUE_SPEED else _SAMPLE

        sample, width = _spread_sample(returns, wanted), max(width, 3.0 * least_noise)
        equations, time, voters, road_voters = _ballot(sample, up)
        if voters < _FEWEST_VOTES:
            return None
        velocity, votes = _consensus(equations, width, previous, reach)
        if votes < max(_FEWEST_VOTES, _LEAST_CONSENSUS * equations.shape[1]):
            return None
        motion, noise = _refine(equations, voters + road_voters, velocity, width)
        ego = EgoVelocity(
            motion[:3], motion[3:], time, max(noise, least_noise), up, consensus=votes / equations.shape[1]
        )
        elapsed = max(elapsed, 0.01)
        self._queue_left -= elapsed
        if ego.level_speed < _QUEUE_SPEED or self._queue_left > 0.0:
            ego = self._in_queue(ego, sample, width, previous if reach else None, elapsed)
            ego = ego._replace(noise=max(ego.noise, least_noise))
        self._change = 0.5 * (self._change + (ego.velocity - previous) / elapsed) if reach else _ZEROS
        self._last = stamp_ns, ego
        return ego

    def _in_queue(
        self, rough: EgoVelocity, sample: Array, width: float, previous: Array | None, elapsed: float
    ) -> EgoVelocity:
        """Traffic that creeps lies within the consensus, drags it along and inflates its noise. Pillars tell."""
        if previous is None:
            expected, elapsed = np.append(rough.velocity, _ZEROS), 0.3
        else:
            expected = np.append(previous + elapsed * self._change, self._change)
        motion, noise, creeping, road = fit_pillars(
            sample, levelling_pose(rough.up), np.append(*rough[:2]), rough.time, 2.0 * width, 0.3 * rough.noise,
            expected, (_CHANGE_DEVIATIONS * elapsed) ** -2.0,
        )  # fmt: skip
        self._creeping += min(elapsed / _QUEUE_TIME, 1.0) * (creeping - self._creeping)
        if creeping > _CREEPING_SHARE:
            self._queue_left = _QUEUE_TIME
        if self._queue_left <= 0.0 or noise == 0.0:
            return rough
        ego = rough._replace(velocity=motion[:3], acceleration=motion[3:], noise=noise)
        is_hemmed_in = road < _TELLING_ROAD * min(self._creeping / _HEMMING_SHARE, 1.0)
        return ego._replace(in_queue=True, is_hemmed_in=is_hemmed_in)
