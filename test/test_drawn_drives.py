"""Rough drives whose place, lidar, mount and IMU are drawn from their number, and that nothing was tuned for."""

from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import ImuSample
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.tools.simulation.drive import Drive
from support.drives import poses_of, stamps_of, states_of, track
from support.imu import samples_of, seconds_of, track_with_imu

COUNT = 50
CAMERA_AXES = pose_from_mount((0.0, 0.0, 0.0, -np.pi / 2, 0.0, -np.pi / 2))


def drawn(number):
    """The drive, the lidar's turn on the vehicle, of which the odometry is not told, and the scans and samples."""
    rng = np.random.default_rng(number)
    scene, lidar = ("streets", "tunnel", "highway")[number % 3], rng.choice(["ideal", "realistic"])
    drive = Drive(scene, seed=100 + number, rays=30_000, shake=rng.uniform(1.0, 3.0), lidar=str(lidar))
    mount = pose_from_mount((0.0, 0.0, 0.0, *rng.uniform(-0.2, 0.2, 3))) @ (CAMERA_AXES if number % 2 else np.eye(4))
    turn, motor, offset = mount[:3, :3], 2 * np.pi * rng.uniform(25.0, 45.0), rng.normal(0.0, 0.01, 3)
    scans = [replace(scan, points=scan.points @ turn) for scan in drive.scans(COUNT)]
    samples = [
        ImuSample(
            one.stamp_ns,
            one.angular_velocity @ turn + offset + 0.05 * np.sin(motor * seconds_of(one)),
            one.linear_acceleration @ turn + 0.5 * np.cos(motor * seconds_of(one)),
        )
        for one in samples_of(drive, COUNT)
    ]
    return drive, mount, scans, samples


def largest_error_percent(drive, mount, estimates):
    truth = drive.poses(stamps_of(estimates)) @ mount
    positions = np.linalg.solve(truth[0], truth)[:, :3, 3]
    length = np.linalg.norm(np.diff(positions, axis=0), axis=1).sum()
    return 100.0 * np.linalg.norm(poses_of(estimates)[:, :3, 3] - positions, axis=1).max() / length


@pytest.mark.parametrize("number", range(6))
def test_the_track_holds_and_no_healthy_sensor_is_left_out(number):
    drive, mount, scans, samples = drawn(number)
    alone, fused = track(scans), track_with_imu(scans, samples)
    errors = [largest_error_percent(drive, mount, estimates) for estimates in (alone, fused)]
    assert all(one.health.doppler_used for one in alone + fused)
    assert all(one.health.imu.is_used for one in fused)
    assert states_of(fused).count("tracking") >= 0.9 * COUNT
    assert errors[0] < 1.5 and errors[1] < 1.5 * errors[0] + 0.15


def test_flipped_doppler_is_named_in_a_cameras_axes():
    scans = drawn(3)[2][:15]
    assert track(replace(scan, doppler=-scan.doppler) for scan in scans)[-1].health.doppler.value == "flipped"
