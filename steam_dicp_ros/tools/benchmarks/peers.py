"""Other lidar odometries behind one interface. Each is an optional install."""

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import Any, NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.imu import ImuSample

THREADS = 2


class PeerInput(NamedTuple):
    points: Array  # (N, 3)
    phases: Array  # each point's share of the scan's duration; empty without point times
    stamps_ns: Array  # of each point
    imu: list[ImuSample]  # since the scan before, in the lidar's axes


Register = Callable[[PeerInput], Array]  # gives the pose


class Peer(NamedTuple):
    module: str
    make: Callable[[float], Register]  # from the maximum range
    pose_phase: float  # the share of the scan at which its pose holds
    needs_imu: bool = False


def _small_gicp(max_range: float) -> Register:
    """Scan-to-model GICP on a Gaussian voxel map, from a constant-velocity guess."""
    library = import_module("small_gicp")
    model, poses = library.GaussianVoxelMap(1.0), [np.eye(4)]
    model.set_lru(horizon=100, clear_cycle=10)

    def register(scan: PeerInput) -> Array:
        points = scan.points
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

    def register(scan: PeerInput) -> Array:
        odometry.register_frame(scan.points, scan.phases)
        return np.array(odometry.last_pose)

    return register


def _rko_lio(max_range: float) -> Register:
    odometry = import_module("rko_lio.lio").LIO(import_module("rko_lio.config").LIOConfig(max_range=max_range))

    def register(scan: PeerInput) -> Array:
        for one in scan.imu:
            odometry.add_imu_measurement(
                np.array(one.linear_acceleration), np.array(one.angular_velocity), one.stamp_ns
            )
        odometry.register_scan(scan.points, scan.stamps_ns)
        return np.array(odometry.pose())

    return register


PEERS = {
    "small_gicp": Peer("small_gicp", _small_gicp, 0.5),
    "KISS-ICP": Peer("kiss_icp", partial(_kiss_family, "kiss_icp", "KISSConfig", "KissICP"), 1.0),
    "GenZ-ICP": Peer("genz_icp", partial(_kiss_family, "genz_icp", "GenZConfig", "GenZICP"), 0.5),
    "RKO-LIO": Peer("rko_lio", _rko_lio, 1.0, needs_imu=True),
}
