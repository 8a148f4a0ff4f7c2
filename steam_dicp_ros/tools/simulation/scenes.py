"""Scenery and traffic, made of boxes. Scenery is made tile by tile from the seed, so a drive has no end."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

TILE = 20.0  # m
# Along the road, left of it, height of the base, length, width, height, turn, and how deep rays get into it.
Box = tuple[float, float, float, float, float, float, float, float]
Scenery = Callable[[np.random.Generator, float], Iterator[Box]]

_TUNNEL_START, _TUNNEL_LENGTH, _TUNNEL_PERIOD = 100.0, 400.0, 800.0


@dataclass(frozen=True)
class Lane:
    left: float
    speed: float | None  # m/s; None keeps pace with the sensor
    spacing: float
    truck_share: float
    offset: float = 0.0


@dataclass(frozen=True)
class Scene:
    speed: float
    swing: float
    wavelength: float
    scenery: Scenery
    lanes: tuple[Lane, ...]


def _tree(rng: np.random.Generator, along: float, left: float) -> Iterator[Box]:
    height, crown = rng.uniform(2.5, 5.0), rng.uniform(2.5, 5.0)
    yield along, left, 0.0, 0.4, 0.4, height, 0.0, 0.0
    yield along, left, height, crown, crown, crown, rng.uniform(0.0, 1.5), 1.5


def _open_road(rng: np.random.Generator, start: float) -> Iterator[Box]:
    for side, barrier in ((-1.0, 6.5), (1.0, 12.5)):
        for along in (start + 5.0, start + 15.0):
            yield along, side * barrier, 0.0, 10.1, 0.3, 0.8, 0.0, 0.0
        if rng.random() < 0.3:
            yield start + rng.uniform(0.0, TILE), side * (barrier + 1.5), 0.0, 0.3, 0.3, 9.0, 0.0, 0.0
        if rng.random() < 0.8:
            yield from _tree(rng, start + rng.uniform(0.0, TILE), side * rng.uniform(25.0, 70.0))
        if rng.random() < 0.15:
            length, width, height = rng.uniform([15.0, 10.0, 5.0], [35.0, 20.0, 14.0])
            yield start, side * rng.uniform(45.0, 80.0), 0.0, length, width, height, rng.uniform(-0.6, 0.6), 0.0


def is_in_tunnel(along: float) -> bool:
    """In the scene of that name, so many metres down its road."""
    return 0.0 <= (along - _TUNNEL_START) % _TUNNEL_PERIOD < _TUNNEL_LENGTH


def _tunnel(rng: np.random.Generator, start: float) -> Iterator[Box]:
    if not is_in_tunnel(start):
        yield from _open_road(rng, start)
        return
    for along in (start + 5.0, start + 15.0):
        yield along, -4.5, 0.0, 10.1, 1.0, 5.5, 0.0, 0.0
        yield along, 7.5, 0.0, 10.1, 1.0, 5.5, 0.0, 0.0
        yield along, 1.5, 5.5, 10.1, 13.0, 1.0, 0.0, 0.0


def _streets(rng: np.random.Generator, start: float) -> Iterator[Box]:
    for side in (-1.0, 1.0):
        if rng.random() < 0.85:
            length, width, height = rng.uniform([9.0, 8.0, 4.0], [17.0, 14.0, 16.0])
            yield start + 10.0, side * rng.uniform(18.0, 26.0), 0.0, length, width, height, rng.normal(0.0, 0.15), 0.0
        if rng.random() < 0.6:
            yield from _tree(rng, start + rng.uniform(0.0, TILE), side * rng.uniform(8.0, 10.0))
        yield start + rng.uniform(0.0, TILE), side * 7.0, 0.0, 0.2, 0.2, 6.0, 0.0, 0.0
    if rng.random() < 0.6:
        yield start + rng.uniform(3.0, 17.0), -4.0, 0.2, 4.3, 1.8, 1.3, 0.0, 0.0


_ESCORT = (Lane(-3.3, None, 60.0, 1.0, 7.0), Lane(3.3, None, 60.0, 1.0, 7.0), Lane(0.0, None, 400.0, 1.0, 40.0))
SCENES = {
    "tunnel": Scene(22.0, 12.0, 1100.0, _tunnel, (Lane(3.5, 24.5, 70.0, 0.15),)),
    "highway": Scene(
        28.0,
        20.0,
        900.0,
        _open_road,
        (Lane(-3.6, 26.0, 45.0, 0.45), Lane(3.6, 31.0, 50.0, 0.1), Lane(9.0, -26.0, 60.0, 0.2)),
    ),
    "streets": Scene(9.0, 16.0, 190.0, _streets, (Lane(3.4, -10.0, 45.0, 0.1),)),
    "convoy": Scene(24.0, 12.0, 1100.0, _open_road, _ESCORT),
}
