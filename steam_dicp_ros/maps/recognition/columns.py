"""What stands on the ground in a view, where nothing does, and whether the map agrees.

Ground and ceilings fit anywhere, so only upright things tell places apart. With space cut into columns of layers,
trying thousands of poses takes a millisecond.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.maps.recognition.layer_images import (
    above,
    changing,
    crossed,
    filled_and_floors,
    tall,
    thickened,
    upright,
    widened,
)
from steam_dicp_ros.maps.submaps import Submap

# What the map says of a column. There is a conflict where one of the two has a thing, and the other has none.
SUPPORTED, UNKNOWN, LOW_CONFLICT, TALL_CONFLICT = 1, 0, -1, -2
SUPPORTED_FOR_NOW, CHANGING_CONFLICT = 2, -3  # the same where things have come or gone between the map's drives
THING_RADIUS = 3.0  # m: columns this near to each other may be of one thing, which comes and goes as a whole
_CELL, _HALF_WIDTH = 0.5, 128  # m, and cells from a view's middle to its edge
_GROUND_LAYER = 10  # that of the view's median height, which as a rule is the ground's
_MAPPED_AROUND = 1, 3, 8  # cells, one after the other: the map would show a thing this near to what it does show
_SAMPLED_COLUMNS = 256


class Columns(NamedTuple):
    """Those of a view with something upright, and then those with bare ground."""

    to_level: Array  # T_level_view, to a frame whose z is up, and whose origin is at the foot of the middle column
    cell: float  # m
    feet: Array  # (N, 2) in that frame, in cells
    layers: Array  # (N,) uint32: which of them are upright, or else are empty just above the ground
    is_tall: Array  # for the upright ones alone: taller than anything that is parked
    hit: Array  # for the bare ones alone: the layers with points, in them or beside them
    sample: Array  # indices of upright ones, drawn so that a pole counts about as much as a wall

    def moved(self, pose: Array, x: float, y: float, yaw: float) -> Array:
        """T_map_view after a step from `pose` in the level frame, in cells and rad."""
        step = np.eye(4)
        step[:2, :2] = [np.cos(yaw), -np.sin(yaw)], [np.sin(yaw), np.cos(yaw)]
        step[:2, 3] = self.cell * x, self.cell * y
        return pose @ inverse(self.to_level) @ step @ self.to_level


def find_columns(view: Submap, to_level: Array) -> Columns:
    """`to_level` leads to a frame whose z is up, with its origin amid the points."""
    cell, to_level = _CELL * view.scale, to_level.copy()
    to_level[2, 3] += (_GROUND_LAYER + 0.5) * cell - np.median(view.cloud(to_level, 1000)[2])
    filled, floors = filled_and_floors([(view, to_level)], cell, _HALF_WIDTH)
    things, empty = upright(filled), above(floors) | crossed(view, to_level, cell, _HALF_WIDTH)
    is_clear = widened(filled >> _GROUND_LAYER + 2, 1) == 0  # of anything that is off the ground
    images = things, (empty & ~_beside(things)) * is_clear
    places = [np.argwhere(image) for image in images]
    layers = np.concatenate([image[tuple(one.T)] for image, one in zip(images, places, strict=True)])
    feet = np.vstack(places) + 0.5 - _HALF_WIDTH
    is_tall = tall(filled[tuple(places[0].T)], cell) != 0
    return Columns(
        to_level, cell, feet, layers, is_tall, widened(filled, 1)[tuple(places[1].T)], _sample(places[0], is_tall)
    )


class Surroundings:
    """The map around a view at one pose, in the view's columns."""

    def __init__(self, view: Columns, pose: Array, submaps: Iterable[tuple[Submap, Array]], reach: int) -> None:
        """The poses are T_map_view and T_map_submap. The view may be turned, and moved by up to `reach` cells."""
        to_level, self._view = view.to_level @ inverse(pose), view
        placed = [(submap, to_level @ submap_pose) for submap, submap_pose in submaps]
        self._filled, floors = filled_and_floors(placed, view.cell, _HALF_WIDTH + reach + 1)
        things = upright(self._filled)
        self._solid = things & self._filled << 1  # without dust and rain, which are single points
        self._near = widened(thickened(things, 1), 1)
        mapped = self._filled | self._filled >> 1 | self._filled >> 2 | above(floors)  # not what is above a ceiling
        # A tile ends at a straight edge, and nobody knows what was hidden in it, so it vouches for less.
        around = _MAPPED_AROUND if all(submap.has_rays for submap, _ in placed) else _MAPPED_AROUND[:-1]
        self._bare = widened(mapped, *around) & ~(_beside(self._solid) | self._near)
        self._changing = changing(placed, view.cell, _HALF_WIDTH + reach + 1)

    def verdicts(self, x: float, y: float, yaw: float) -> Array:
        """For each column, after that step in cells and rad."""
        view, count = self._view, len(self._view.is_tall)
        spots = (self._spots(view.feet, yaw) + [x, y]).astype(np.int64)
        cells = spots[:, 0] * len(self._near) + spots[:, 1]
        near, bare, solid = (image.take(cells) & view.layers != 0 for image in (self._near, self._bare, self._solid))
        verdicts = SUPPORTED * np.append(near[:count], bare[count:]).astype(np.int8)
        # One point may be all that the view has of a thin post or of a far wall.
        is_glimpsed = upright(self._filled.take(cells[count:])) & view.hit != 0
        missing, extra = (
            np.flatnonzero(bare[:count] & ~near[:count]),
            count + np.flatnonzero(solid[count:] & ~is_glimpsed),
        )
        verdicts[missing] = np.where(view.is_tall[missing], TALL_CONFLICT, LOW_CONFLICT)
        verdicts[extra] = np.where(tall(self._filled.take(cells[extra]), view.cell), TALL_CONFLICT, LOW_CONFLICT)
        if self._changing is not None:
            is_changing = self._changing.take(cells) & view.layers != 0
            verdicts[is_changing & (verdicts > 0)] = SUPPORTED_FOR_NOW
            verdicts[is_changing & (verdicts < 0)] = CHANGING_CONFLICT
        return verdicts

    def peaks(self, yaws: Array, reach: int) -> tuple[Array, Array]:
        """The steps (N, 3) of up to `reach` cells that fit better than those around, with their scores, best first."""
        scores = self._scores(np.zeros(2), yaws, reach)
        turns, best = scores.argmax(axis=0), scores.max(axis=0)
        rows, columns = np.nonzero((best == ndimage.maximum_filter(best, 5)) & (best > 0.0))
        order = np.argsort(1e-6 * np.hypot(rows - reach, columns - reach) - best[rows, columns])
        steps = np.column_stack([rows - reach, columns - reach, yaws[turns[rows, columns]]])
        return steps[order], best[rows, columns][order]

    def refined(self, step: Array, turns: Array, reach: int) -> tuple[Array, float]:
        """The best step within `reach` cells and those turns of this one, and its score. Among equals, the nearest."""
        scores, shifts = self._scores(step[:2], step[2] + turns, reach), np.arange(-reach, reach + 1)
        sizes = np.abs(turns / turns.max())[:, None, None] + np.hypot(shifts[:, None], shifts)
        turn, row, column = np.unravel_index(np.argmax(scores - 1e-6 * sizes), scores.shape)
        return step + [shifts[row], shifts[column], turns[turn]], float(scores[turn, row, column])

    def _scores(self, shift: Array, yaws: Array, reach: int) -> Array:
        """For each yaw, an image of the further shifts. 1 if all of the sample is exactly supported."""
        feet, layers = self._view.feet[self._view.sample], self._view.layers[self._view.sample]
        corners = (np.floor(self._spots(feet, yaw) + shift).astype(np.int64) - reach for yaw in yaws)
        scores = [_scores(self._solid, self._near, self._bare, one, layers, 2 * reach + 1) for one in corners]
        return np.array(scores) / (3.0 * _SAMPLED_COLUMNS)

    def _spots(self, feet: Array, yaw: float) -> Array:
        turn = np.array([[np.cos(yaw), np.sin(yaw)], [-np.sin(yaw), np.cos(yaw)]])
        return feet @ turn + len(self._near) // 2


def _beside(things: Array) -> Array:
    """Where poses are too rough, or beams too far apart, to call the space beside a thing empty."""
    return widened(thickened(things, 1, 2), 1, 1)


def _sample(spots: Array, is_tall: Array) -> Array:
    """Of the columns at `spots` (N, 2), each by its share of its thing."""
    crowds = np.ones(len(spots))
    for members in (is_tall, ~is_tall):
        crowds[members] = crowds_of(spots[members].astype(float), THING_RADIUS / _CELL)
    shares, ticks = np.cumsum(1.0 / np.maximum(crowds, 2.0)), (np.arange(_SAMPLED_COLUMNS) + 0.5) / _SAMPLED_COLUMNS
    return np.searchsorted(shares, shares[-1] * ticks) if len(spots) else np.empty(0, np.int64)


def crowds_of(spots: Array, radius: float) -> Array:
    """For each of the spots (N, 2 or 3), how many lie within the radius of it. It counts itself."""
    order, crowds = np.argsort(spots[:, 0]), np.empty(len(spots))
    crowds[order] = _crowds(spots[order], radius)
    return crowds


@kernel
def _crowds(spots: Array, radius: float) -> Array:
    """Of spots that are sorted by x."""
    crowds = np.ones(len(spots))
    for first in range(len(spots)):
        for second in range(first + 1, len(spots)):
            if spots[second, 0] - spots[first, 0] > radius:
                break
            square = 0.0
            for i in range(spots.shape[1]):
                square += (spots[second, i] - spots[first, i]) ** 2
            crowds[first] += square <= radius * radius
            crowds[second] += square <= radius * radius
    return crowds


@kernel
def _scores(solid: Array, near: Array, bare: Array, corners: Array, layers: Array, width: int) -> Array:
    """For each shift of the columns from their `corners`: 2 for support, 1 more if it is exact, and -2 against."""
    scores = np.zeros((width, width), np.int32)
    for n in range(len(layers)):
        bits, first = layers[n], np.uint64(corners[n, 1])
        for i in range(width):
            row = np.uint64(corners[n, 0] + i)
            for j in range(np.uint64(width)):
                score = np.int32(solid[row, first + j] & bits != 0) + 2 * np.int32(near[row, first + j] & bits != 0)
                scores[i, j] += np.int32(score - 2 * np.int32(bare[row, first + j] & bits != 0))
    return scores
