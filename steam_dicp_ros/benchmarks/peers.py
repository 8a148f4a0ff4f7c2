"""Other lidar odometries behind one interface. Each is an optional install."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from steam_dicp_ros.runtime.arrays import Array

THREADS = 2
# From points (N, 3) and their share of the scan's duration (or none) to the pose.
Register = Callable[[Array, Array], Array]


class Peer(NamedTuple):
    module: str
    make: Callable[[float], Register]  # from the maximum range
    pose_phase: float  # the share of the scan at which its pose holds


def _small_gicp(max_range: float) -> Register:
    """Scan-to-model GICP on a Gaussian voxel map, from a constant-velocity guess."""
    library = import_module("small_gicp")
    model, poses = library.GaussianVoxelMap(1.0), [np.eye(4)]
    model.set_lru(horizon=100, clear_cycle=10)

    def register(points: Array, _: Array) -> Array:
        near = points[np.einsum("ni,ni->n", points, points) < max_range**2]
        cloud, pose = library.preprocess_points(near, 0.5, num_threads=THREADS)[0], np.eye(4)
        if len(poses) > 1:
            guess = poses[-1] @ np.linalg.solve(poses[-2], poses[-1])
            pose = np.array(library.align(model, cloud, guess, num_threads=THREADS).T_target_source)
            pose[:3, :3] = Rotation.from_matrix(pose[:3, :3]).as_matrix()
        model.insert(cloud, pose)
        poses[:] = poses[-1], pose
        return pose

    return register


def _kiss_family(module: str, config_class: str, odometry_class: str, max_range: float) -> Register:
    config: Any = getattr(import_module(f"{module}.config"), config_class)()
    config.data.max_range, config.mapping.voxel_size = max_range, max_range / 100.0
    odometry = getattr(import_module(f"{module}.{module}"), odometry_class)(config)

    def register(points: Array, phases: Array) -> Array:
        odometry.register_frame(points, phases)
        return np.array(odometry.last_pose)

    return register


PEERS = {
    "small_gicp": Peer("small_gicp", _small_gicp, 0.5),
    "KISS-ICP": Peer("kiss_icp", partial(_kiss_family, "kiss_icp", "KISSConfig", "KissICP"), 1.0),
    "GenZ-ICP": Peer("genz_icp", partial(_kiss_family, "genz_icp", "GenZConfig", "GenZICP"), 0.5),
}
