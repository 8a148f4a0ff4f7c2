"""Telling the static world from traffic that creeps, which one return's Doppler is too noisy for.

A pillar is all that stands on one square of the ground. Its returns move alike, so their scatter gives the noise
whatever the traffic does, and their mean is sharp. A flat pillar is road, and an upright one may be a vehicle.
"""

import numpy as np

from steam_dicp_ros.core.numerics.voxel_table import EMPTY, voxel_key
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.sensors.doppler.velocity_fit import MEASURED, errors_of, fit_motion, refit_motion, static_odds
from steam_dicp_ros.sensors.sampling import DOPPLER, RANGE, TIME, group, moved_rows

_WIDTH, _FLAT = 1.0, 0.08  # m: of a pillar, and the deviation of a flat one's heights
_UPRIGHT_WEIGHT = 0.15  # a vehicle fills several pillars, and is one piece of evidence
_SHARED_VARIANCE = 0.3  # of one return's: bias, which a mean keeps
_FEWEST_REPEATS = 200  # returns beyond the first of each pillar; fewer do not show the noise
_STEPS, _LEAST_EVIDENCE = 4, 30.0  # close to a wall, the few pillars count as this many against the prior


@kernel
def _pillars(sample: Array, axes: Array, motion: Array, time: float, gate: float) -> tuple[Array, Array, Array, float]:
    """Their equations and counts, which are upright, and one return's noise, or 0. Beyond `gate`, none counts."""
    returns, keys = np.empty((7, sample.shape[1])), np.empty(sample.shape[1], np.int64)
    for n in range(len(keys)):
        returns[MEASURED, n] = sample[DOPPLER, n]
        for i in range(3):
            returns[i, n] = sample[i, n] / sample[RANGE, n]
            returns[3 + i, n] = returns[i, n] * (sample[TIME, n] - time)
    errors, level = errors_of(returns, motion), moved_rows(sample, axes)
    for n in range(len(keys)):
        key = voxel_key(level[0, n] / _WIDTH, level[1, n] / _WIDTH, 0.0)
        keys[n] = key if abs(errors[n]) < gate else EMPTY
    labels, count = group(keys)
    sums, counts = np.zeros((count + 1, 10)), np.zeros(count + 1)
    for n in range(len(keys)):
        label = labels[n]
        for i in range(7):
            sums[label, i] += returns[i, n]
        sums[label, 7] += errors[n]
        sums[label, 8] += level[2, n]
        sums[label, 9] += level[2, n] ** 2
        counts[label] += 1.0
    scatter = repeats = 0.0
    for n in range(len(keys)):
        members = counts[labels[n]]
        if labels[n] > 0 and members > 1.0:
            scatter += abs(errors[n] - sums[labels[n], 7] / members) * np.sqrt(members / (members - 1.0))
            repeats += 1.0
    equations, upright = np.empty((7, count)), np.empty(count, np.bool_)
    for n in range(count):
        own, members = sums[n + 1], counts[n + 1]
        for i in range(7):
            equations[i, n] = own[i] / members
        upright[n] = own[9] / members - (own[8] / members) ** 2 >= _FLAT**2
    noise = np.sqrt(0.5 * np.pi) * scatter / repeats if repeats >= _FEWEST_REPEATS else 0.0
    return equations, counts[1:], upright, noise


@kernel
def fit_pillars(
    sample: Array,
    axes: Array,
    rough: Array,
    time: float,
    gate: float,
    least_noise: float,
    expected: Array,
    prior: Array,
) -> tuple[Array, float, float, float]:
    """The likeliest motion near the `rough` one, the road's, or the `expected` one, whose information is `prior`.

    `axes` is the pose that levels the `sample`. Also gives the noise, the share of the returns that creep, and the
    road's area (m^2). A wrong model of the motion fits the road no better than the rest, so that share is what upright
    pillars misfit beyond it.
    """
    level = rough.copy()  # a rough fit explains road and trucks together by a false climb
    for first in (0, 3):
        climb = axes[2, 0] * rough[first] + axes[2, 1] * rough[first + 1] + axes[2, 2] * rough[first + 2]
        for i in range(3):
            level[first + i] -= climb * axes[2, i]
    equations, counts, upright, noise = _pillars(sample, axes, level, time, gate)
    if noise == 0.0:
        return rough, 0.0, 0.0, 0.0
    noise, evidence, road = max(noise, least_noise), 0.0, 0.0
    for n in range(len(counts)):
        evidence += _UPRIGHT_WEIGHT if upright[n] else 1.0
        road += 0.0 if upright[n] else _WIDTH**2
    votes, variances, of_flat = np.empty(len(counts)), np.empty(len(counts)), np.empty(len(counts))
    for n in range(len(counts)):
        votes[n] = (_UPRIGHT_WEIGHT if upright[n] else 1.0) * max(_LEAST_EVIDENCE / evidence, 1.0)
        variances[n] = noise * noise * (_SHARED_VARIANCE + (1.0 - _SHARED_VARIANCE) / counts[n])
        of_flat[n] = 0.0 if upright[n] else noise**-2.0
    best, best_score, creeping, of_road = rough, -np.inf, 0.0, fit_motion(equations, of_flat, 0.01 * prior, level)[0]
    for motion, firmness in ((rough, 0.01), (of_road, 0.01), (expected, 1.0)):
        for _ in range(_STEPS):
            motion = refit_motion(equations, errors_of(equations, motion), variances, votes, firmness * prior, expected)
        score, tally = 0.0, np.full((2, 2), 1e-9)  # returns that are flat or upright, and fit or do not
        for n, error in enumerate(errors_of(equations, motion)):
            odds = static_odds(error, variances[n])
            score += votes[n] * np.log1p(odds)
            tally[int(upright[n]), int(odds < 1.0)] += counts[n]
        surprise = 0.0
        for i in range(3):
            surprise += prior[i] * (motion[i] - expected[i]) ** 2
        score -= 3.5 * np.log1p(0.25 * surprise)  # Student's t: a fault of the field may change it at a stroke
        if score > best_score:
            flats, uprights = tally[0, 0] + tally[0, 1], tally[1, 0] + tally[1, 1]
            best, best_score = motion, score
            creeping = (tally[1, 1] - uprights * tally[0, 1] / flats) / (flats + uprights)
    return best, noise, creeping, road
