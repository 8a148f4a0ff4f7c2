"""Poses from and to the forms that files and messages use. Free of Numba."""

from collections.abc import Sequence

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array


def poses_from_quaternions(positions: Array, quaternions: Array) -> Array:
    """Matrices (.., 4, 4) from positions and (x, y, z, w), which need not be of unit length."""
    x, y, z, w = np.moveaxis(quaternions / np.linalg.norm(quaternions, axis=-1, keepdims=True), -1, 0)
    poses = np.zeros((*np.shape(x), 4, 4))
    poses[..., 0, :3] = np.stack([1 - 2 * (y * y + z * z), 2 * (x * y - z * w), 2 * (x * z + y * w)], -1)
    poses[..., 1, :3] = np.stack([2 * (x * y + z * w), 1 - 2 * (x * x + z * z), 2 * (y * z - x * w)], -1)
    poses[..., 2, :3] = np.stack([2 * (x * z - y * w), 2 * (y * z + x * w), 1 - 2 * (x * x + y * y)], -1)
    poses[..., :3, 3], poses[..., 3, 3] = positions, 1.0
    return poses


def pose_from_mount(mount: Sequence[float]) -> Array:
    """The matrix of x, y, z, roll, pitch, yaw, with angles about fixed axes as in URDF. Empty is the identity."""
    pose = np.eye(4)
    if len(mount):
        (cr, cp, cy), (sr, sp, sy) = np.cos(mount[3:]), np.sin(mount[3:])
        pose[0] = cy * cp, cy * sp * sr - sy * cr, cy * sp * cr + sy * sr, mount[0]
        pose[1] = sy * cp, sy * sp * sr + cy * cr, sy * sp * cr - cy * sr, mount[1]
        pose[2] = -sp, cp * sr, cp * cr, mount[2]
    return pose


def mount_from_pose(pose: Array) -> tuple[float, ...]:
    """The inverse of `pose_from_mount`, also for a lidar that looks straight up or down."""
    yaw = np.arctan2(pose[1, 0], pose[0, 0])
    rest = pose_from_mount((0.0, 0.0, 0.0, 0.0, 0.0, -yaw)) @ pose
    angles = np.arctan2(-rest[1, 2], rest[1, 1]), np.arctan2(-rest[2, 0], rest[0, 0]), yaw
    return tuple(float(value) for value in (*pose[:3, 3], *angles))


def transformed(pose: Array, points: Array) -> Array:
    """Points (N, 3), moved by a pose. `einsum` wakes no BLAS threads."""
    return points if np.array_equal(pose, np.eye(4)) else np.einsum("ij,nj->ni", pose[:3, :3], points) + pose[:3, 3]
