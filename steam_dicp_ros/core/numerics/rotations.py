"""Poses from and to the forms that files and messages use. Free of Numba."""

import warnings
from collections.abc import Sequence

import numpy as np
from scipy.spatial.transform import Rotation

from steam_dicp_ros.core.runtime.arrays import Array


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
        pose[:3, :3], pose[:3, 3] = Rotation.from_euler("xyz", mount[3:]).as_matrix(), mount[:3]
    return pose


def mount_from_pose(pose: Array) -> tuple[float, ...]:
    """The inverse of `pose_from_mount`, also for a lidar that looks straight up or down."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Gimbal lock")  # any of the equivalent angles will do
        angles = Rotation.from_matrix(pose[:3, :3]).as_euler("xyz")
    return tuple(float(value) for value in (*pose[:3, 3], *angles))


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
