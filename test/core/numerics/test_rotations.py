import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from steam_dicp_ros.core.numerics.rotations import mount_from_pose, pose_from_mount


@pytest.mark.parametrize("pitch", [0.0, -1.2, 1.5, np.pi / 2, -np.pi / 2, np.pi / 2 - 1e-8])
def test_mounts_agree_with_scipy_and_survive_a_round_trip(pitch):
    for x, y, z, roll, yaw in np.random.default_rng(0).uniform(-3.0, 3.0, (20, 5)):
        pose = pose_from_mount((x, y, z, roll, pitch, yaw))
        np.testing.assert_allclose(pose[:3, :3], Rotation.from_euler("xyz", (roll, pitch, yaw)).as_matrix(), atol=1e-12)
        np.testing.assert_allclose(pose_from_mount(mount_from_pose(pose)), pose, atol=1e-8)
        if abs(pitch) <= 1.5:
            assert mount_from_pose(pose) == pytest.approx((x, y, z, roll, pitch, yaw))
