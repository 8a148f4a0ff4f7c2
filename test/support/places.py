"""Small worlds of sampled surfaces, and settled scans of them with a chosen drift. No odometry runs."""

from functools import cache

import numpy as np

from steam_dicp_ros import DopplerState, Estimate, Extender, Health, Mapper, SettledScan, TrackingState
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.numerics.se3 import adjoint, between, exp, inverse
from steam_dicp_ros.settled_scan import FIRST_POSE

STEP_COVARIANCE = np.diag(np.repeat([0.003, 0.0003], 3) ** 2)
BLOCK = [(0, 0), (90, 0), (90, 60), (0, 60), (0, 0), (80, 0)]  # once around, and along the first street again
STREET = [(0, 0), (90, 0)]
STOREY = 3.0
_HEIGHT, _RANGE = 1.8, 45.0


def _face(rng, corner, across, up, density=12.0):
    """Rows of a point and its normal."""
    normal = np.cross(across, up)
    shares = rng.random((int(density * np.linalg.norm(normal)) + 20, 2))
    return np.hstack([corner + shares @ [across, up], np.tile(normal / np.linalg.norm(normal), (len(shares), 1))])


def box(rng, x, y, length, width, height, turn=0.0, density=12.0):
    ring = np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0], [-1, -1, 0]]) * [length / 2, width / 2, 0]
    ring = ring @ pose_from_mount((0, 0, 0, 0, 0, turn))[:3, :3].T + [x, y, -_HEIGHT]
    return np.vstack([_face(rng, ring[n], ring[n + 1] - ring[n], [0, 0, height], density) for n in range(4)])


def ground(rng, low, size):
    return _face(rng, np.array([*low, -_HEIGHT]), [size[0], 0, 0], [0, size[1], 0], 8.0)


@cache
def town(seed):
    """Houses and poles beside the streets of `BLOCK`."""
    rng, streets = np.random.default_rng(seed), path_through(BLOCK)[:, :2, 3]
    parts = [ground(rng, (-40, -40), (170, 140))]
    for spot in rng.uniform([-35, -35], [125, 95], (260, 2)):
        if (room := np.linalg.norm(streets - spot, axis=1).min()) > 12.0 and rng.random() < 0.25:
            parts.append(box(rng, *spot, *rng.uniform([5, 5, 4], [10, 10, 8]), rng.uniform(0, 1.5)))
        elif 3.0 < room < 15.0:
            parts.append(box(rng, *spot, 0.3, 0.3, 5.0, density=60.0))
    return np.vstack(parts)


@cache
def twin_towns():
    """The same again, 400 m to the north."""
    return np.vstack([town(0), town(0) + [0, 400, 0, 0, 0, 0]])


@cache
def town_with_tunnel():
    """It leads east from the end of the first street."""
    rng = np.random.default_rng(0)
    walls = [
        _face(rng, np.array([100, 5, -_HEIGHT]), [200, 0, 0], [0, 0, 5]),
        _face(rng, np.array([300, -5, -_HEIGHT]), [-200, 0, 0], [0, 0, 5]),
    ]
    return np.vstack([town(0)[town(0)[:, 0] < 100], ground(rng, (100, -5), (200, 10)), *walls])


@cache
def yard(day):
    """Poles every 24 m, and a bay every 4 m. Which of those hold a trailer is drawn anew for each day."""
    rng, parts = np.random.default_rng(day), []
    for side in (-1, 1):
        parts += [box(rng, x, 8 * side, 0.3, 0.3, 9.0, density=60.0) for x in range(-48, 200, 24)]
        parts += [box(rng, x, 14 * side, 2.5, 7.0, 3.5) for x in range(-48, 200, 4) if rng.random() < 0.6]
    return np.vstack([ground(rng, (-50, -25), (250, 50)), *parts])


@cache
def car_park():
    """Three decks that are alike to the last pillar."""
    rng = np.random.default_rng(0)
    floor = ground(rng, (-12, -12), (64, 44))
    walls = box(rng, 20, 10, 64, 44, STOREY) * [1, 1, 1, -1, -1, -1]
    spots = [
        spot for spot in rng.uniform([-9, -9], [49, 29], (70, 2)) if min(abs(spot - 0).min(), *abs(spot - [40, 20])) > 2
    ]
    pillars = [box(rng, *spot, 0.5, 0.5, STOREY, density=40.0) for spot in spots]
    deck = np.vstack([floor, floor * [1, 1, 1, 1, 1, -1] + [0, 0, STOREY - 0.2, 0, 0, 0], walls, *pillars])
    return np.vstack([deck + [0, 0, STOREY * level, 0, 0, 0] for level in range(3)])


def up_the_car_park(decks):
    """Once around each deck. The side at x = 0 is the ramp."""
    return [(x, y, STOREY * deck) for deck in range(decks) for x, y in ((0, 0), (40, 0), (40, 20), (0, 20))][:-1]


def path_through(corners, step=2.0):
    corners = np.array(corners, float)
    along = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(corners, axis=0), axis=1)))
    x, y, *z = (np.interp(np.arange(0.0, along[-1], step), along, axis) for axis in corners.T)
    heights, yaws = z[0] if z else 0.0 * x, np.arctan2(np.gradient(y), np.gradient(x))
    return np.array([pose_from_mount((*one[:3], 0, 0, one[3])) for one in zip(x, y, heights, yaws, strict=True)])


def drive(world, corners, drift=(0.0,) * 6, seed=0, mount=()):
    """Scans, and their true poses. `drift` is the odometry's error for each step. It starts at its own origin."""
    rng, truth = np.random.default_rng(seed), path_through(corners) @ pose_from_mount(mount)
    scans, pose, error = [], np.eye(4), exp(adjoint(inverse(pose_from_mount(mount))) @ drift)
    for index, true in enumerate(truth):
        pose = pose @ inverse(truth[index - 1]) @ true @ error if index else pose
        near = world[np.abs(world[:, 0] - true[0, 3]) < _RANGE]
        if len(corners[0]) == 3:  # floors hide each other
            near = near[np.abs(near[:, 2] - STOREY * round(true[2, 3] / STOREY) + _HEIGHT - 1.4) < 1.45]
        rays = near[:, :3] - true[:3, 3]
        seen = rays[(np.einsum("ij,ij->i", rays, rays) < _RANGE**2) & (np.einsum("ij,ij->i", rays, near[:, 3:]) < 0)]
        points = seen[rng.integers(len(seen), size=4000)] if len(seen) else seen
        points = (points + rng.normal(0.0, 0.015, points.shape)) @ true[:3, :3]
        scans.append(SettledScan(index * 10**8, pose, points, STEP_COVARIANCE if index else FIRST_POSE))
    return scans, truth


def mapped(scans):
    mapper = Mapper()
    for scan in scans:
        mapper.add(scan)
    return mapper.close_loops()


def extended(path, scans, guess=None, config=None, fixes=()):
    extender = Extender(path, config=config)
    if guess is not None:
        extender.localizer.guess(*guess)
    for fix in fixes:
        extender.add_fix(fix)
    for scan in scans:
        extender.add(scan)
    return extender.close_loops()


def estimate_of(scan, state=TrackingState.TRACKING):
    health = Health(state, DopplerState.VERIFIED)
    return Estimate(scan.stamp_ns, scan.pose, np.zeros(6), np.zeros((6, 6)), np.zeros((6, 6)), health)


def located(localizer, scans):
    """A `MapPose` or None for each."""
    return [localizer.add(scan) or localizer.locate(estimate_of(scan)) for scan in scans]


def errors_of(poses, truth):
    """In metres, where there is a pose."""
    return np.array(
        [np.linalg.norm(between(true, one.pose)[:3]) for one, true in zip(poses, truth, strict=True) if one]
    )
