"""Other lidar odometries behind one interface. Each is an optional install."""

from collections.abc import Callable
from importlib import import_module
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.imu import ImuSample

THREADS = 2


class PeerInput(NamedTuple):
    points: Array  # (N, 3)
    phases: Array  # each point's share of the scan's duration; empty without point times
    stamps_ns: Array  # of each point
    imu: list[ImuSample]  # since the scan before


class Setup(NamedTuple):
    max_range: float
    first_step: Array  # the motion from the first scan to the second, 4 x 4
    imu_mount: Array  # T_lidar_imu


Register = Callable[[PeerInput], Array]  # gives the pose. A peer that gives up raises RuntimeError or ValueError


class Peer(NamedTuple):
    module: str
    make: Callable[[Setup], Register]
    pose_phase: float  # the share of the scan at which its pose holds
    takes_first_step: bool = True
    undistorts: bool = True
    needs_imu: bool = False


def _small_gicp(setup: Setup) -> Register:
    """Scan-to-model GICP on a Gaussian voxel map, from a constant-velocity guess."""
    library = import_module("small_gicp")
    model, poses = library.GaussianVoxelMap(1.0), [np.linalg.inv(setup.first_step)]
    model.set_lru(horizon=100, clear_cycle=10)

    def register(scan: PeerInput) -> Array:
        points = scan.points
        near = points[np.einsum("ni,ni->n", points, points) < setup.max_range**2]
        cloud, pose = library.preprocess_points(near, 0.5, num_threads=THREADS)[0], np.eye(4)
        if len(poses) > 1:
            guess = poses[-1] @ np.linalg.solve(poses[-2], poses[-1])
            pose = np.array(library.align(model, cloud, guess, num_threads=THREADS).T_target_source)
            pose[:3, :3] = Rotation.from_matrix(pose[:3, :3]).as_matrix()
        model.insert(cloud, pose)
        poses[:] = poses[-1], pose
        return pose

    return register


def _kiss_icp(setup: Setup) -> Register:
    config = import_module("kiss_icp.config").KISSConfig()
    config.data.max_range, config.mapping.voxel_size = setup.max_range, setup.max_range / 100.0
    odometry = import_module("kiss_icp.kiss_icp").KissICP(config)
    odometry.last_pose, odometry.last_delta = np.linalg.inv(setup.first_step), setup.first_step

    def register(scan: PeerInput) -> Array:
        odometry.register_frame(scan.points, scan.phases)
        return np.array(odometry.last_pose)

    return register


def _genz_icp(setup: Setup) -> Register:
    config = import_module("genz_icp.config").GenZConfig()
    config.data.max_range, config.data.deskew = setup.max_range, True
    odometry = import_module("genz_icp.genz_icp").GenZICP(config)

    def register(scan: PeerInput) -> Array:
        odometry.register_frame(scan.points, scan.phases)
        return np.array(odometry.last_pose)

    return register


def _rko_lio(setup: Setup) -> Register:
    """It finds which way is up between its first two scans, in which it expects to stand still."""
    config = import_module("rko_lio.config").LIOConfig(max_range=setup.max_range, initialization_phase=True)
    odometry, errors = import_module("rko_lio.lio").LIO(config), import_module("rko_lio.rko_lio_pybind")

    def register(scan: PeerInput) -> Array:
        for one in scan.imu:
            odometry.add_imu_measurement(
                np.array(one.linear_acceleration), np.array(one.angular_velocity), one.stamp_ns, setup.imu_mount
            )
        try:
            odometry.register_scan(scan.points, scan.stamps_ns)
        except errors.InputError:
            pass  # its own pipeline drops such a scan, and goes on
        except errors.RegistrationError as error:
            raise RuntimeError(str(error)) from error
        return np.array(odometry.pose())

    return register


PEERS = {
    "small_gicp": Peer("small_gicp", _small_gicp, 0.5, undistorts=False),
    "KISS-ICP": Peer("kiss_icp", _kiss_icp, 1.0),
    "GenZ-ICP": Peer("genz_icp", _genz_icp, 0.5, takes_first_step=False),
    "RKO-LIO": Peer("rko_lio", _rko_lio, 1.0, takes_first_step=False, needs_imu=True),
}
