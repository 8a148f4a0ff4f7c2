"""Rough drives whose place, lidar, mount and IMU are drawn from their number. The first sixteen, as they fall."""

from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros.tools.simulation.drawn import drawn_drive
from support.drives import poses_of, stamps_of, states_of, track
from support.imu import samples_of, track_with_imu

COUNT = 50


def largest_error_percent(drive, estimates):
    truth = drive.poses(stamps_of(estimates))
    positions = np.linalg.solve(truth[0], truth)[:, :3, 3]
    length = np.linalg.norm(np.diff(positions, axis=0), axis=1).sum()
    return 100.0 * np.linalg.norm(poses_of(estimates)[:, :3, 3] - positions, axis=1).max() / length


LOST = pytest.mark.xfail(reason="without the IMU, the start between trucks is lost or held by chance", strict=False)


@pytest.mark.parametrize("number", [pytest.param(one, marks=LOST) if one == 11 else one for one in range(16)])
def test_the_track_holds_and_no_healthy_sensor_is_left_out(number):
    drive = drawn_drive(number)
    scans = list(drive.scans(COUNT))
    alone, fused = track(scans), track_with_imu(scans, samples_of(drive, COUNT))
    errors = [largest_error_percent(drive, estimates) for estimates in (alone, fused)]
    assert all(one.health.doppler_used for one in alone + fused)
    assert all(one.health.imu.is_used for one in fused)
    assert states_of(fused).count("tracking") >= 0.9 * COUNT
    assert errors[0] < 1.5 and errors[1] < 1.5 * errors[0] + 0.15


def test_flipped_doppler_is_named_in_a_cameras_axes():
    drive = drawn_drive(4)
    assert drive.has_camera_axes
    flipped = (replace(scan, doppler=-scan.doppler) for scan in drive.scans(15))
    assert track(flipped)[-1].health.doppler.value == "flipped"
