"""Point-to-plane ICP of one rigid cloud, apart from the window. Every such fit takes its steps with `rigid_step`."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.elimination import back_substitute, eliminate
from steam_dicp_ros.core.numerics.products import weighted_products
from steam_dicp_ros.core.numerics.se3 import between, exp
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.sensors.geometry.degeneracy import ENOUGH_SUPPORT, Constraints, find_constraints, plane_jacobians
from steam_dicp_ros.sensors.geometry.fit import Fit, find_inliers
from steam_dicp_ros.sensors.geometry.planes import Matches
from steam_dicp_ros.sensors.sampling import moved_rows

_ROBUST_SCALES = (0.6, 0.45, 0.3, 0.15, 0.07, 0.03)  # map voxels, one for each step of ICP
# 1/m^2, 1/rad^2: a step along which no plane faces stays small.
_DAMPING = np.array([1.0, 1.0, 1.0, 400.0, 400.0, 400.0])
FIRM_SUPPORT = 3 * ENOUGH_SUPPORT  # one scan of foliage has some planes by chance
_INLIER_LIMIT = 0.15  # map voxels from a plane


class RigidFit(NamedTuple):
    pose: Array
    constraints: Constraints
    fit: Fit
    information: Array  # 6 x 6, of a step from the pose, as if the planes' errors were independent


@kernel
def rigid_step(jacobians: Array, errors: Array, weights: Array, damping: Array) -> tuple[Array, Array]:
    """A damped Gauss-Newton step of a pose, from `plane_jacobians` (6, N). Also gives the information, 6 x 6."""
    rows, system = np.empty((7, len(errors))), np.empty((6, 7))
    for i in range(7):
        for n in range(len(errors)):
            rows[i, n] = jacobians[i, n] if i < 6 else errors[n]
    weighted_products(system, rows, weights)
    information = system[:, :6].copy()
    for i in range(6):
        system[i, i] += damping[i]
    eliminate(system, 6)
    return back_substitute(system, damping[:0]), information


def align_rigidly(
    points: Array,
    guess: Array,
    match: Callable[[Array], Matches],
    voxel_size: float,
    noise: float,
) -> RigidFit:
    """The pose that puts points (3, N) on the planes that `match` finds. Unconstrained motions stay as guessed."""
    pose, ones = guess, np.ones(points.shape[1])
    for scale in _ROBUST_SCALES:
        placed = moved_rows(points, pose)
        matches = match(placed)
        errors, variances = matches.distances(placed), matches.variances + (scale * voxel_size) ** 2
        weights = (matches.planarity > 0.0) * variances / (variances + errors**2) ** 2
        inliers = find_inliers(matches, placed, noise, _INLIER_LIMIT * voxel_size, scale * voxel_size, ones)[0]
        rows = plane_jacobians(points, matches.normals, pose, ones)
        rows = find_constraints(points, matches, pose, inliers, FIRM_SUPPORT).unconstrained.remover().T @ rows
        step, information = rigid_step(rows, errors, weights, _DAMPING)
        pose = pose @ exp(step)
    inliers, fit = find_inliers(matches, placed, noise, _INLIER_LIMIT * voxel_size, 0.0, ones)
    constraints, step = find_constraints(points, matches, pose, inliers, FIRM_SUPPORT), between(guess, pose)
    pose = guess @ exp(step - constraints.unconstrained.projector() @ step)
    return RigidFit(pose, constraints, fit, information)
