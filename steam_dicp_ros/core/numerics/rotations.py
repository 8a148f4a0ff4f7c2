"""Poses from and to the forms that files and messages use. Free of Numba."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from steam_dicp_ros.core.runtime.arrays import Array

_SLOPE = 0.12  # of the ground: the height is that much surer than the place, and the tilt than the heading


def poses_from_quaternions(positions: Array, quaternions: Array) -> Array:
    """Matrices (.., 4, 4) from positions and (x, y, z, w), of any length. One that is zero or not finite gives NaN."""
    lengths = np.linalg.norm(quaternions, axis=-1, keepdims=True)
    is_valid, poses = (lengths > 0.0) & (lengths < np.inf), np.zeros((*lengths.shape[:-1], 4, 4))
    rotations = Rotation.from_quat(np.where(is_valid, quaternions, 1.0)).as_matrix()
    poses[..., :3, :3] = np.where(is_valid[..., None], rotations, np.nan)
    poses[..., :3, 3], poses[..., 3, 3] = positions, 1.0
    return poses


def pose_from_mount(mount: Sequence[float]) -> Array:
    """The matrix of x, y, z, roll, pitch, yaw, with angles about fixed axes as in URDF. Empty is the identity."""
    pose = np.eye(4)
    if len(mount):
        (sr, sp, sy), (cr, cp, cy) = map(math.sin, mount[3:]), map(math.cos, mount[3:])
        pose[:3] = (
            (cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr, mount[0]),
            (sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr, mount[1]),
            (0.0 - sp, cp * sr, cp * cr, mount[2]),
        )
    return pose


def mount_from_pose(pose: Array) -> tuple[float, ...]:
    """The inverse of `pose_from_mount`, also for a lidar that looks straight up or down. SciPy takes far longer."""
    (xx, xy, xz, x), (yx, yy, yz, y), (zx, _, _, z) = pose[:3].tolist()
    level = math.hypot(xx, yx)
    yaw = math.atan2(yx, xx) if level > 1e-9 else 0.0
    sine, cosine = math.sin(yaw), math.cos(yaw)
    return x, y, z, math.atan2(sine * xz - cosine * yz, cosine * yy - sine * xy) + 0.0, math.atan2(0.0 - zx, level), yaw


def transformed(pose: Array, points: Array) -> Array:
    """Points (N, 3), moved by a pose. `einsum` wakes no BLAS threads."""
    return points if np.array_equal(pose, np.eye(4)) else np.einsum("ij,nj->ni", pose[:3, :3], points) + pose[:3, 3]


def about_axes(pose: Array, covariance: Array) -> Array:
    """The covariance of a step from a pose, along and about the axes of the frame that the pose is in."""
    axes = np.zeros((6, 6))
    axes[:3, :3] = axes[3:, 3:] = pose[:3, :3]
    return axes @ covariance @ axes.T


def cross_matrix(vector: Array) -> Array:
    """Its product with another vector is their cross product, and is far quicker than `np.cross`."""
    x, y, z = vector.tolist()
    return np.array([[0.0, -z, y], [z, 0.0, -x], [-y, x, 0.0]])


def level_covariance(up: Array, metres: float, radians: float) -> Array:
    """Of a pose that may be moved along the ground and turned on it. `up` is in the pose's own frame."""
    vertical, covariance = np.outer(up, up), np.zeros((6, 6))
    covariance[:3, :3] = metres**2 * (np.eye(3) - vertical + _SLOPE**2 * vertical)
    covariance[3:, 3:] = radians**2 * (vertical + _SLOPE**2 * (np.eye(3) - vertical))
    return covariance
