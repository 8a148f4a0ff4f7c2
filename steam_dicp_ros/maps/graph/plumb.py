"""Straightening a drive that has no gravity to go by, with its walls as the plumb line.

A lidar whose beams are a little off in elevation sees flat ground as a cone, and the odometry pitches at a steady
rate. The map becomes a bowl. No loop shows that, since a bowl closes as well as a plane does.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.recognition.landmarks import sample_planes

_WIDTHS = 0.1, 0.05, 0.03, 0.02  # rad, of the robust cost at each step
_LOWEST = 1.5  # m above the ground. Cars and hedges stand square to the road, whatever its slope
_STEEP = 0.3  # rad from the vertical, of the planes that walls must stand out from
_SAMPLES, _ONE_WALL = 3000, 30.0  # points of a submap; as many of them as a wall has
_LEAN = 0.005  # rad, of all the walls in one view
_RATE_DEVIATION = 3e-4  # rad/m
_SIGNIFICANT = 25.0  # squared deviations: a smaller rate may be the walls' own leaning


class Plumb(NamedTuple):
    up: Array  # in the submap's frame
    information: Array  # 3 x 3, of that. Walls tell nothing along themselves


def plumb_of(points: Array, up: Array, scale: float) -> Plumb:
    """Of a submap's points (3, N), starting from the ground's normal."""
    heights = up @ points
    normals = sample_planes(points[:, heights > np.quantile(heights[::16], 0.1) + _LOWEST * scale], scale, _SAMPLES)[1]
    normals = normals[np.abs(normals @ up) < _STEEP]
    for width in _WIDTHS:
        weights = (1.0 + (normals @ up / width) ** 2) ** -2
        across = normals - np.outer(normals @ up, up)
        scatter = (across.T * weights) @ across
        up = up - np.linalg.solve(scatter + np.eye(3), across.T @ (weights * (normals @ up)))
        up /= np.linalg.norm(up)
    # Rock, foliage and a tunnel's arch are spread over all slopes, and some of that is vertical by chance.
    by_chance = 2.0 * len(normals) * _WIDTHS[-1] * (np.pi / 2.0) / (2.0 * _STEEP)
    share_of_walls = max(1.0 - by_chance / max(weights.sum(), 1e-9), 0.0)
    return Plumb(up, share_of_walls * scatter / (np.trace(scatter) + _ONE_WALL) / _LEAN**2)


def false_pitches(poses: Array, plumbs: Sequence[Plumb]) -> Array:
    """For each step between poses, the turn in its first frame by which a steady pitch explains the walls' leaning."""
    rotations, positions = poses[:, :3, :3], poses[:, :3, 3]
    ups = np.einsum("nij,nj->ni", rotations, np.array([plumb.up for plumb in plumbs]))
    informations = rotations @ np.array([plumb.information for plumb in plumbs]) @ rotations.transpose(0, 2, 1)
    # In a bowl, up leans in proportion to the position: ups = usual + offset + rate x position.
    usual, weights = ups.mean(axis=0), np.ones(len(ups))
    level = np.eye(3) - np.outer(usual, usual) / (usual @ usual)
    jacobians = np.concatenate([np.tile(level, (len(ups), 1, 1)), ((positions - positions[0]) @ level)[..., None]], 2)
    for _ in range(5):
        weighted = weights[:, None, None] * jacobians.transpose(0, 2, 1) @ informations
        covariance = np.linalg.inv((weighted @ jacobians).sum(axis=0) + np.diag([1.0, 1.0, 1.0, _RATE_DEVIATION**-2]))
        solution = covariance @ np.einsum("nij,nj->i", weighted, ups - usual)
        errors = ups - usual - jacobians @ solution
        weights = 1.0 / (1.0 + np.einsum("ni,nij,nj->n", errors, informations, errors) / 2.0)
    rate = solution[3] if solution[3] ** 2 > _SIGNIFICANT * covariance[3, 3] else 0.0
    return np.einsum("nji,nj->ni", rotations[:-1], rate * np.cross(usual, np.diff(positions, axis=0)))
