import numpy as np
import pytest

from steam_dicp_ros import Odometry
from steam_dicp_ros.sensors.geometry.up import find_up
from steam_dicp_ros.tools.simulation.drawn import drawn_drive

CONVOYS = range(3, 27, 4)


@pytest.mark.parametrize("number", CONVOYS)
def test_the_road_is_found_between_trucks_however_the_lidar_is_turned(number):
    drive = drawn_drive(number)
    scan = next(iter(drive.scans(1)))
    points = scan.coordinates.astype(float)
    up = find_up(points, np.array([0.0, 0.0, 1.0]))
    assert np.degrees(np.arccos(up @ drive.mount[2, :3])) < 6.0
    estimate = Odometry().process(scan)
    assert estimate.twist[:3] == pytest.approx(drive.twists(np.array([estimate.stamp_ns]))[0, :3], abs=1.5)


def test_a_ceiling_no_larger_than_the_floor_does_not_overrule_the_mount():
    points = np.random.default_rng(0).uniform(-20.0, 20.0, (3, 4000))
    points[2] = np.where(points[2] > 0.0, 0.6, -1.8)
    for sign in (1.0, -1.0):
        assert find_up(points, np.array([0.0, 0.0, sign])) == pytest.approx([0.0, 0.0, sign], abs=0.02)
