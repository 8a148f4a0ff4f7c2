"""Finding where a scan fits the map, when its predicted pose may be further off than a registration reaches.

Guesses are drawn from the prediction's covariance. All are aligned at once, rigidly and on a few points. After each
step only the best third goes on, with three times the points.
"""

from collections.abc import Callable

import numpy as np

from steam_dicp_ros.core.numerics.golden_ratio import golden_indices
from steam_dicp_ros.core.numerics.se3 import exp, log, matmul
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.knots import LEVER
from steam_dicp_ros.sensors.geometry.degeneracy import plane_jacobians
from steam_dicp_ros.sensors.geometry.fit import commonest_normal, stands_out
from steam_dicp_ros.sensors.geometry.planes import OFFSET, PLANARITY, VARIANCE, Matches
from steam_dicp_ros.sensors.geometry.rigid_alignment import rigid_step

SEARCH_POINTS = 300
_UNLIKELY = 20.0  # squared deviations
REACH = 0.5  # map voxels: a registration finds a pose that is this far off
_SCALES = (0.6, 0.45, 0.3, 0.2, 0.15, 0.1, 0.07)  # map voxels: the robust cost's width, at each step
_FEWEST_GUESSES, _MOST_GUESSES, _FINALISTS = 32, 256, 3
_HOPELESS, _CHANCE = 0.3, 5.0  # a share of the best score, and points: further behind, a guess is no finalist
_MATCHES = 16_000  # in each step, of all guesses together. This bounds the time
_NORMAL_DRAWS = (
    np.random.default_rng(0).normal(size=(_MOST_GUESSES, 6))
    * 1.3
    * (np.random.default_rng(1).random((_MOST_GUESSES, 6)) < 0.5)
)


def search(
    points: Array,
    shares: Array,
    pose: Array,
    covariance: Array,
    match: Callable[[Array], Matches],
    voxel_size: float,
    centre: Array | float = 0.0,
    known: Array | None = None,
) -> list[Array]:
    """The likeliest steps from `pose` that put points (3, N) on the planes that `match` finds, the best first.

    Each point moves by its share of a step. Guesses lie around the step `centre`. One `known` to fit joins them.
    """
    levers = np.repeat([1.0, LEVER * voxel_size], 3)
    variances, axes = np.linalg.eigh(covariance * np.outer(levers, levers))
    deviations = np.sqrt(np.maximum(variances, 0.0))
    count = int(
        np.clip(8 * np.prod(np.maximum(deviations / (REACH * voxel_size), 1.0)), _FEWEST_GUESSES, _MOST_GUESSES)
    )
    steps = (_NORMAL_DRAWS[:count] * deviations) @ axes.T / levers
    steps[0] = 0.0
    steps += centre
    if known is not None:
        steps[1] = known
    whitening = levers[:, None] * axes / np.hypot(deviations, REACH * voxel_size)
    damping = levers**2 / voxel_size**2
    for index, scale in enumerate(_SCALES):
        size = min(_MATCHES // max(len(steps), 1), len(shares))
        chosen = _evenly_chosen(len(shares), size, index)
        few, their_shares, part = points.take(chosen, axis=1), shares[chosen], size / max(len(shares), 1)
        placed = _place(few, their_shares, pose, steps)
        matches = match(placed).rows
        scores = _align(
            few,
            their_shares,
            pose,
            steps,
            placed,
            matches,
            commonest_normal(matches),
            scale * voxel_size,
            part * damping,
        )
        surprises = (((steps - centre) @ whitening) ** 2).sum(axis=1)
        scores, steps = (scores - part * surprises)[surprises < _UNLIKELY], steps[surprises < _UNLIKELY]
        # The first scores are those of the draws, before any was aligned.
        kept = max(len(steps) // (3 if index else 1), _FEWEST_GUESSES // 4)
        order = np.argsort(-scores, kind="stable")[:kept]
        steps, scores = steps[order], scores[order]
    if len(scores):
        steps = steps[scores > scores[0] - _HOPELESS * abs(scores[0]) - _CHANCE]
    distinct: list[Array] = []
    for step in steps:
        if all(np.linalg.norm((step - other) * levers) > REACH * voxel_size for other in distinct):
            distinct.append(step)
    return distinct[:_FINALISTS]


def _evenly_chosen(count: int, size: int, turn: int) -> Array:
    """`size` of `count` indices, and others in each turn."""
    if size == count:
        return np.arange(count)
    return golden_indices(np.arange(size) + turn * size, count)


@kernel
def _place(points: Array, shares: Array, pose: Array, steps: Array) -> Array:
    """The points after each step in turn, in the map's frame."""
    count = len(shares)
    placed = np.empty((3, len(steps) * count))
    for guess in range(len(steps)):
        moved = matmul(pose, exp(steps[guess]))
        for i in range(3):
            for n in range(count):
                x, y, z = points[0, n], points[1, n], points[2, n]
                before = pose[i, 0] * x + pose[i, 1] * y + pose[i, 2] * z + pose[i, 3]
                after = moved[i, 0] * x + moved[i, 1] * y + moved[i, 2] * z + moved[i, 3]
                placed[i, guess * count + n] = before + shares[n] * (after - before)
    return placed


@kernel
def _align(
    points: Array, shares: Array, pose: Array, steps: Array, placed: Array, matches: Array, normal: Array,
    scale: float, damping: Array,
) -> Array:  # fmt: skip
    """Improve each of `steps` by one step of Gauss-Newton. Returns how well each fitted before that."""
    count, scores = len(shares), np.zeros(len(steps))
    normals, errors, weights = np.empty((3, count)), np.empty(count), np.empty(count)
    for guess in range(len(steps)):
        for n in range(count):
            m = guess * count + n
            error, variance = -matches[OFFSET, m], matches[VARIANCE, m] + scale * scale
            for i in range(3):
                normals[i, n] = matches[i, m]
                error += matches[i, m] * placed[i, m]
            errors[n] = weights[n] = 0.0
            if matches[PLANARITY, m] > 0.0:
                fit = variance / (variance + error * error)
                scores[guess] += fit * fit * stands_out(matches, m, normal) - 0.5 * (1.0 - fit)
                errors[n], weights[n] = error, fit * fit / variance
        step = exp(steps[guess])
        jacobians = plane_jacobians(points, normals, matmul(pose, step), shares)
        better = log(matmul(step, exp(rigid_step(jacobians, errors, weights, damping)[0])))
        for i in range(6):
            steps[guess, i] = better[i]
    return scores
