import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from steam_dicp_ros.core.numerics import se3
from steam_dicp_ros.core.numerics.rotations import mount_from_pose, pose_from_mount, poses_from_quaternions
from support import oracles

ANGLES = [0.0, 1e-9, 1e-4, 0.999e-3, 1.001e-3, 0.05, 1.0, 3.1]


def tangents(angle, count=8):
    xis = np.random.default_rng(0).normal(size=(count, 6)) * 3.0
    xis[:, 3:] *= angle / np.linalg.norm(xis[:, 3:], axis=1, keepdims=True)
    return xis


@pytest.mark.parametrize("angle", ANGLES)
def test_exp_is_the_matrix_exponential_and_log_undoes_it(angle):
    for xi in tangents(angle):
        np.testing.assert_allclose(se3.exp(xi), oracles.exp(xi), atol=1e-11)
        np.testing.assert_allclose(se3.log(se3.exp(xi)), xi, atol=1e-10)


def test_group_laws():
    for first, second in zip(tangents(1.0), tangents(0.3)[::-1], strict=True):
        pose = se3.exp(first)
        np.testing.assert_allclose(se3.inverse(pose) @ pose, np.eye(4), atol=1e-12)
        np.testing.assert_allclose(pose @ se3.exp(second), se3.exp(se3.adjoint(pose) @ second) @ pose, atol=1e-11)
        np.testing.assert_allclose(se3.between(pose, se3.retract(pose, second)), second, atol=1e-11)
        np.testing.assert_array_equal(se3.ad(first), oracles.ad(first))


@pytest.mark.parametrize("angle", ANGLES[:-1] + [2.0])
def test_jacobian_series_and_their_derivatives(angle):
    vector = np.array([20.0, -1.0, 2.0, 0.3, -0.2, 0.5])
    for xi in tangents(angle, 3):
        for series, oracle in (
            (se3.JACOBIAN, oracles.right_jacobian),
            (se3.JACOBIAN_INVERSE, lambda at: np.linalg.inv(oracles.right_jacobian(at))),
        ):
            block = se3.ad_series(series, xi, vector)
            slope = oracles.finite_differences(lambda step, xi=xi, oracle=oracle: oracle(xi + step) @ vector, 6)
            np.testing.assert_allclose(block[:, :6], oracle(xi), atol=1e-9)
            np.testing.assert_allclose(block[:, 6:12], slope, atol=1e-6)
            np.testing.assert_allclose(block[:, 12], oracle(xi) @ vector, atol=1e-8)


def test_retract_removes_rounding():
    pose = se3.exp(tangents(1.0)[0])
    pose[:3, :3] *= 1.0 + 1e-7
    rotation = se3.retract(pose, np.zeros(6))[:3, :3]
    np.testing.assert_allclose(rotation.T @ rotation, np.eye(3), atol=1e-13)


@pytest.mark.parametrize("angles", [(0.1, -0.4, 2.9), (3.0, 0.2, -1.0), (0.3, np.pi / 2, 0.7), (np.pi, 0.0, 0.0)])
def test_mounts_and_quaternions_agree_with_scipy(angles):
    pose = pose_from_mount((1.0, 2.0, 3.0, *angles))
    np.testing.assert_allclose(pose[:3, :3], Rotation.from_euler("xyz", angles).as_matrix(), atol=1e-12)
    np.testing.assert_allclose(pose_from_mount(mount_from_pose(pose)), pose, atol=1e-7)
    np.testing.assert_allclose(poses_from_quaternions(pose[:3, 3], se3.quaternion(pose)), pose, atol=1e-12)
