"""States of the trajectory."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import between, retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel

LEVER = 20.0  # m: a rotation is measured by how far it moves a point at this range
KNOT_SIZE, VELOCITY, TURN_RATE = 12, 6, 9  # the unknowns of a knot, and where these start, after the six of its pose


class Knots(NamedTuple):
    """States at equal steps in time."""

    poses: Array  # (N, 4, 4), T_odom_sensor
    rates: Array  # (N, 6) body twists

    def first(self) -> "Knots":
        return Knots(self.poses[:1], self.rates[:1])


@kernel
def integrate(pose: Array, twists: Array, seconds: float) -> Array:
    """`pose`, and where each of `twists` in turn leads in `seconds`."""
    poses, step = np.empty((len(twists) + 1, 4, 4)), np.empty(6)
    for knot in range(len(poses)):
        if knot > 0:
            for i in range(6):
                step[i] = seconds * twists[knot - 1, i]
            pose = retract(pose, step)
        for i in range(4):
            for j in range(4):
                poses[knot, i, j] = pose[i, j]
    return poses


@kernel
def mean_motion(old_poses: Array, old_rates: Array, poses: Array, rates: Array, seconds: float) -> Array:
    """From the first of the old knots to the last of the others: the twist (6), then the linear acceleration (3)."""
    step, mean = between(old_poses[0], poses[-1]), np.empty(9)
    for i in range(9):
        mean[i] = (step[i] if i < 6 else rates[-1, i - 6] - old_rates[0, i - 6]) / seconds
    return mean


@kernel
def stepped(poses: Array, rates: Array, step: Array) -> tuple[Array, Array]:
    new_poses, new_rates = poses.copy(), rates.copy()
    for knot in range(len(poses)):
        pose = retract(poses[knot], step[knot * KNOT_SIZE : knot * KNOT_SIZE + 6])
        for i in range(4):
            for j in range(4):
                new_poses[knot, i, j] = pose[i, j]
        for i in range(6, KNOT_SIZE):
            new_rates[knot, i - 6] += step[knot * KNOT_SIZE + i]
    return new_poses, new_rates


@kernel
def step_between(poses: Array, rates: Array, origin_poses: Array, origin_rates: Array) -> Array:
    step = np.empty(len(poses) * KNOT_SIZE)
    for knot in range(len(poses)):
        xi = between(origin_poses[knot], poses[knot])
        for i in range(KNOT_SIZE):
            step[knot * KNOT_SIZE + i] = xi[i] if i < 6 else rates[knot, i - 6] - origin_rates[knot, i - 6]
    return step


@kernel
def reach_of(step: Array, count: int, size: int, lever: float) -> float:
    """How far a step of `count` knots of that size moves points at the range `lever`, in metres."""
    farthest = 0.0
    for knot in range(count):
        square = 0.0
        for i in range(3):
            square += step[knot * size + i] ** 2 + (lever * step[knot * size + 3 + i]) ** 2
        farthest = max(farthest, square)
    return np.sqrt(farthest)
