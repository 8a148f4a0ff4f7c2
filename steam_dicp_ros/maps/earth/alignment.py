"""Laying a path onto its fixes as a whole."""

import numpy as np
from scipy.spatial.transform import Rotation

from steam_dicp_ros.core.runtime.arrays import Array


def levelling(up: Array) -> Array:
    """The least rotation that takes `up` to the z axis."""
    axis = np.cross(up, [0.0, 0.0, 1.0])
    sine = np.linalg.norm(axis)
    axis = axis / sine if sine > 1e-9 else np.array([1.0, 0.0, 0.0])
    return Rotation.from_rotvec(np.arctan2(sine, up[2]) * axis).as_matrix()


def aligned(antennas: Array, fixes: Array, weights: Array, up: Array) -> Array:
    """T_earth_path: it levels the path's `up`, then turns and shifts it. All but `up` are (N, 3)."""
    pose = np.eye(4)
    pose[:3, :3] = levelling(up)
    level = antennas @ pose[:3, :3].T
    ours, theirs = ((one - np.average(one, 0, weights))[:, :2] @ [1.0, 1j] for one in (level, fixes))
    yaw = np.angle(weights[:, 0] @ (ours.conj() * theirs))
    pose[:3, :3] = Rotation.from_rotvec([0.0, 0.0, yaw]).as_matrix() @ pose[:3, :3]
    pose[:3, 3] = np.average(fixes - antennas @ pose[:3, :3].T, 0, weights)
    return pose
