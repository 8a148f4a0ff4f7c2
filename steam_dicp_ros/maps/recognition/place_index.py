"""Which submaps show the same landmarks as a view, and from where.

Three landmarks make a triangle whose sides do not depend on the viewpoint. Each pair of alike triangles votes for a
submap and a pose in it. The poses with most votes are scored by all the landmarks that they bring together.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.maps.recognition.landmarks import Landmarks

_STORED_NEIGHBOURS, _ASKED_NEIGHBOURS = 7, 10  # with which each landmark forms triangles
_SIDE_STEP, _SIDE_STEPS = 0.8, 128  # m, of a triangle's key; the most of them in a side
_SIDE_ERROR, _SAME_LANDMARK = 0.4, 0.7  # m
_VOTE_SHIFT, _VOTE_TURN = 4.0, 0.15  # m and rad, of the bins of poses
_SCORED_POSES, _FEWEST_SHARED = 40, 6
_BLOCK_SUBMAPS = 64


class Candidate(NamedTuple):
    submap: int
    pose: Array  # T_submap_view
    shared: int  # landmarks


class _Block(NamedTuple):
    """The triangles of some consecutive submaps, sorted by their keys."""

    submaps: range
    keys: Array
    corners: Array  # (N, 3), among the spots
    spots: Array  # x and y of the landmarks
    owners: Array  # the submap of each


class PlaceIndex:
    def __init__(self) -> None:
        self._places: list[Landmarks] = []
        self._blocks: list[_Block] = []

    def __len__(self) -> int:
        return len(self._places)

    def extend(self, places: Sequence[Landmarks]) -> None:
        """Only the last block is sorted again, so this takes no longer in a large map."""
        while places:
            room = _BLOCK_SUBMAPS - len(self._places) % _BLOCK_SUBMAPS
            self._fill_block(places[:room])
            places = places[room:]

    def _fill_block(self, places: Sequence[Landmarks]) -> None:
        is_open = self._blocks and len(self._blocks[-1].submaps) < _BLOCK_SUBMAPS
        parts = [self._blocks.pop()] if is_open else []
        for index, place in enumerate(places, len(self._places)):
            spots = np.ascontiguousarray(place.feet[:, :2], float)
            triangles, sides = _triangles(spots, _STORED_NEIGHBOURS)
            keys = _key((sides / _SIDE_STEP).astype(np.int32))
            parts.append(_Block(range(index, index + 1), keys, triangles.copy(), spots, np.full(len(spots), index)))
        self._places += places
        firsts = np.cumsum([0, *(len(part.spots) for part in parts[:-1])], dtype=np.int32)
        for part, first in zip(parts, firsts, strict=True):
            part.corners[:] += first
        submaps = range(parts[0].submaps.start, len(self._places))
        keys, corners, spots, owners = map(np.concatenate, zip(*(part[1:] for part in parts), strict=True))
        order = np.argsort(keys, kind="stable")
        self._blocks.append(_Block(submaps, keys[order], corners.take(order, axis=0), spots, owners))

    def candidates(self, view: Landmarks, scale: float, is_wanted: Array) -> list[Candidate]:
        """Among the submaps for which `is_wanted` is true. One place may come several times, in each that shows it."""
        spots = np.ascontiguousarray(view.feet[:, :2], float)
        triangles, sides = _triangles(spots, _ASKED_NEIGHBOURS)
        neighbours = np.mgrid[:2, :2, :2].reshape(3, -1).T.astype(np.int32)
        keys = _key(np.floor(sides / _SIDE_STEP - 0.5).astype(np.int32)[:, None] + neighbours)
        winners: list[tuple[int, Array]] = []
        for block in (one for one in self._blocks if is_wanted[one.submaps].any()):
            starts, stops = np.searchsorted(block.keys, keys), np.searchsorted(block.keys, keys, side="right")
            votes = _votes(spots, triangles, sides, starts, stops, block.spots, block.corners, _SIDE_ERROR * scale)
            votes[:, 0] = owners = block.owners[votes[:, 0].astype(np.int64)]
            winners += _counted(votes[is_wanted[owners]], scale)
        winners = sorted(winners, key=lambda one: -one[0])[:_SCORED_POSES]
        return list(filter(None, (self._scored(view, int(vote[0]), vote[1:], scale) for _, vote in winners)))

    def _scored(self, view: Landmarks, submap: int, vote: Array, scale: float) -> Candidate | None:
        place = self._places[submap]
        seen, known = (np.ascontiguousarray(one.feet, float) for one in (view, place))
        pose, shared = _fitted(seen, known, vote, _SAME_LANDMARK * scale)
        if shared < _FEWEST_SHARED:
            return None
        return Candidate(submap, inverse(place.to_level) @ pose @ view.to_level, shared)


def _counted(votes: Array, scale: float) -> list[tuple[int, Array]]:
    """For the fullest bins of submap, x, y and yaw: the number of their votes, and one of those."""
    bins = np.floor(votes[:, 1:] / [_VOTE_SHIFT * scale, _VOTE_SHIFT * scale, _VOTE_TURN]).astype(np.int64) & 1023
    ballots = votes[:, 0].astype(np.int64) << 30 | bins @ [1 << 20, 1 << 10, 1]
    _, firsts, counts = np.unique(ballots, return_index=True, return_counts=True)
    fullest = np.argsort(-counts, kind="stable")[:_SCORED_POSES]
    return list(zip(counts[fullest].tolist(), votes[firsts[fullest]], strict=True))


def _key(steps: Array) -> Array:
    return ((steps[..., 0] * _SIDE_STEPS + steps[..., 1]) * _SIDE_STEPS + steps[..., 2]).astype(np.int32)


@kernel
def _fitted(seen: Array, known: Array, vote: Array, reach: float) -> tuple[Array, int]:
    """The pose of a vote's x, y and yaw, fitted to the landmarks that it brings within reach, and their number."""
    turn, shift, pose = np.exp(1j * vote[2]), complex(vote[0], vote[1]), np.eye(4)
    heights, count = np.empty(len(seen) * len(known)), 0
    for limit in (2.5 * reach, reach):
        ours, theirs, products, count = 0j, 0j, 0j, 0
        for i in range(len(seen)):
            spot = complex(seen[i, 0], seen[i, 1])
            moved = turn * spot + shift
            for j in range(len(known)):
                if (moved.real - known[j, 0]) ** 2 + (moved.imag - known[j, 1]) ** 2 < limit**2:
                    other = complex(known[j, 0], known[j, 1])
                    ours, theirs, products = ours + spot, theirs + other, products + spot.conjugate() * other
                    heights[count], count = known[j, 2] - seen[i, 2], count + 1
        if count < _FEWEST_SHARED:
            return pose, count
        turn = np.exp(1j * np.angle(products - ours.conjugate() * theirs / count))
        shift = (theirs - turn * ours) / count
    pose[0, 0], pose[0, 1], pose[1, 0], pose[1, 1] = turn.real, -turn.imag, turn.imag, turn.real
    pose[0, 3], pose[1, 3], pose[2, 3] = shift.real, shift.imag, _middle_one(heights[:count])
    return pose, count


@kernel
def _middle_one(values: Array) -> float:
    """A median that is quick to compile."""
    best, least = 0.0, np.inf
    for value in values:
        distances = 0.0
        for other in values:
            distances += abs(other - value)
        if distances < least:
            best, least = value, distances
    return best


@kernel
def _distance(spots: Array, first: int, second: int) -> float:
    return np.sqrt((spots[first, 0] - spots[second, 0]) ** 2 + (spots[first, 1] - spots[second, 1]) ** 2)


@kernel
def _triangles(spots: Array, neighbours: int) -> tuple[Array, Array]:
    """Their corners, anticlockwise from the start of the longest side, and their sides in that order."""
    count, found = len(spots), 0
    near, distances = np.zeros((count, count), np.bool_), np.empty(count)
    for i in range(count):
        for j in range(count):
            distances[j] = _distance(spots, i, j)
        reach = 0.0
        for _ in range(neighbours):
            beyond = 1e30
            for j in range(count):
                beyond = distances[j] if reach < distances[j] < beyond else beyond
            reach = beyond
        for j in range(count):
            near[i, j] = distances[j] <= reach
    most = count * (neighbours + 1) ** 2
    corners, sides = np.empty((most, 3), np.int32), np.empty((most, 3))
    for i in range(count):
        for j in range(i):
            for k in range(j):
                if found == most or not (
                    (near[i, j] and near[i, k]) or (near[j, i] and near[j, k]) or (near[k, i] and near[k, j])
                ):
                    continue
                area = (spots[j, 0] - spots[i, 0]) * (spots[k, 1] - spots[i, 1])
                area -= (spots[j, 1] - spots[i, 1]) * (spots[k, 0] - spots[i, 0])
                a, b, c = (i, j, k) if area > 0.0 else (i, k, j)
                for _ in range(2):
                    if _distance(spots, a, b) < max(_distance(spots, b, c), _distance(spots, c, a)):
                        a, b, c = b, c, a
                corners[found, 0], corners[found, 1], corners[found, 2] = a, b, c
                sides[found, 0], sides[found, 1] = _distance(spots, a, b), _distance(spots, b, c)
                sides[found, 2] = _distance(spots, c, a)
                found += sides[found, 0] < _SIDE_STEP * (_SIDE_STEPS - 2)
    return corners[:found], sides[:found]


@kernel
def _votes(
    seen: Array, triangles: Array, sides: Array, starts: Array, stops: Array, known: Array, corners: Array, error: float
) -> Array:
    """For each pair of alike triangles: one of the known landmarks, then the view's x, y and yaw among those."""
    total, count = 0, 0
    for n in range(starts.shape[0]):
        for probe in range(starts.shape[1]):
            total += stops[n, probe] - starts[n, probe]
    votes = np.empty((total, 4))
    for n in range(starts.shape[0]):
        p, q = triangles[n, 0], triangles[n, 1]
        x, y = 0.5 * (seen[p, 0] + seen[q, 0]), 0.5 * (seen[p, 1] + seen[q, 1])
        heading = np.arctan2(seen[q, 1] - seen[p, 1], seen[q, 0] - seen[p, 0])
        for probe in range(starts.shape[1]):
            for m in range(starts[n, probe], stops[n, probe]):
                a, b, c = corners[m, 0], corners[m, 1], corners[m, 2]
                misfit = (_distance(known, a, b) - sides[n, 0]) ** 2 + (_distance(known, b, c) - sides[n, 1]) ** 2
                if misfit + (_distance(known, c, a) - sides[n, 2]) ** 2 < error**2:
                    yaw = (np.arctan2(known[b, 1] - known[a, 1], known[b, 0] - known[a, 0]) - heading) % (2.0 * np.pi)
                    votes[count, 0], votes[count, 3] = a, yaw
                    votes[count, 1] = 0.5 * (known[a, 0] + known[b, 0]) - np.cos(yaw) * x + np.sin(yaw) * y
                    votes[count, 2] = 0.5 * (known[a, 1] + known[b, 1]) - np.sin(yaw) * x - np.cos(yaw) * y
                    count += 1
    return votes[:count]
