"""Finding a further lidar's mount and clock while driving."""

from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.sensors.rig.arrivals import offset_by_arrival
from steam_dicp_ros.tools.evaluation.metrics import step_errors
from support.drives import STREETS, poses_of, score, stamps_of
from support.rigs import NAMES, lidar_states, mounts_of, rig_scans, while_

COUNT, TRUE_MOUNT = 130, pose_from_mount(mounts_of(2)[6:])


def calibrate(scans, **settings):
    odometry = Odometry(Config(**{"lidars": NAMES[:2], "lidar_mounts": mounts_of(2)} | settings))
    estimates = list(filter(None, map(odometry.process, scans)))
    assert step_errors(poses_of(estimates), STREETS.poses(stamps_of(estimates)))[0].max() < 0.03
    assert score(STREETS, estimates)["final_error_m"] < 0.25
    return odometry.calibration(), estimates


def errors_of(sensor, true_mount=TRUE_MOUNT, clock=0.0):
    """In the order and the axes of its deviations."""
    pose = pose_from_mount(sensor.mount)
    return np.r_[(pose - true_mount)[:3, 3], pose[:3, :3] @ between(true_mount, pose)[3:], sensor.time_offset + clock]


def stamped_later(seconds, arrival=0.0):
    def change(scan):
        return replace(
            scan, stamp_ns=scan.stamp_ns + round(1e9 * seconds), arrival_ns=scan.arrival_ns + round(1e9 * arrival)
        )

    return while_("rear", 0, 99, change)


@pytest.mark.parametrize(("seed", "clock", "arrival"), [(0, 0.3, 0.0), (1, -0.25, 0.0), (2, -0.3, -0.3)])
def test_a_drawn_mount_and_clock_are_found_told_once_and_known_next_time(seed, clock, arrival, logged):
    shift, turn = (one / np.linalg.norm(one) for one in np.random.default_rng(seed).normal(size=(2, 3)))
    scans = rig_scans(COUNT, change=stamped_later(clock, arrival))
    found, estimates = calibrate(scans, lidar_mounts=mounts_of(2, np.r_[0.15 * shift, np.radians(4.0) * turn]))
    errors = errors_of(found.lidars[0], clock=clock)
    assert np.degrees(np.linalg.norm(errors[3:6])) < 0.15 and abs(errors[6]) < 0.015
    assert (np.abs(errors) < 4.0 * np.array(found.lidars[0].deviations)).all()
    assert lidar_states(estimates, 1)[-1] == "active"
    assert [sum(words in line for line in logged) for words in ("mount of the lidar", "stamps of the lidar")] == [1, 1]
    logged.clear()
    calibrate(scans[:140], **found.settings)
    assert not logged


def test_an_exact_mount_is_kept_in_silence(logged):
    rear = calibrate(rig_scans(COUNT))[0].lidars[0]
    np.testing.assert_allclose(rear.corrections[:6], 0.0, atol=1e-9)
    assert abs(rear.time_offset) < 0.003 and not logged


@pytest.mark.parametrize("degrees", [(0.0, 0.0, 1.0), (2.0, -1.0, 3.0)])
def test_a_knocked_mount_is_found_again_and_reported(degrees, logged):
    knock = pose_from_mount((0.0, 0.0, 0.0, *np.radians(degrees)))
    scans = rig_scans(
        COUNT + 40, change=while_("rear", 11, 99, lambda one: replace(one, points=one.points @ knock[:3, :3]))
    )
    rear = calibrate(scans)[0].lidars[0]
    assert np.degrees(np.linalg.norm(errors_of(rear, TRUE_MOUNT @ knock)[3:6])) < 0.15
    assert rear.times_moved == 1 and sum("has moved" in line for line in logged) == 1


def test_at_rest_nothing_is_learned_and_the_advice_says_what_would_help():
    parked = replace(STREETS, stop=(0.0, 99.0))
    odometry = Odometry(Config(lidars=NAMES[:2], lidar_mounts=mounts_of(2)))
    for scan in rig_scans(20, drive=parked):
        odometry.process(scan)
    rear = odometry.calibration().lidars[0]
    assert {"yaw", "time"} <= set(rear.unobserved) and "speed up" in rear.advice and not any(rear.corrections[:6])


def test_a_mount_that_fits_nowhere_is_left_out_and_not_saved():
    given = mounts_of(2, np.radians([0, 0, 0, 0, 0, 90]))
    found, estimates = calibrate(rig_scans(70), lidar_mounts=given)
    assert lidar_states(estimates, 1)[-1] == "misaligned" and not any(found.lidars[0].corrections)


def test_held_values_are_used_as_given():
    exact, _ = calibrate(rig_scans(30), calibrate=False)
    held = calibrate(rig_scans(30, change=stamped_later(0.3)), calibrate=False, lidar_time_offsets=(0.0, -0.3))[1]
    assert not exact.sensors and not exact.settings and lidar_states(held, 1)[-1] == "active"


@pytest.mark.parametrize(
    ("milliseconds", "moved", "doubted"),
    [
        ((40, 15), 0, False),
        ((-285, 15), -300, True),
        ((215, 15), 0, True),
        ((815, 15), 800, True),
        ((15, 515), 0, True),
    ],
    ids=["alike", "arrives before its end", "late or behind", "later than any delay", "the first is late"],
)
def test_what_the_times_of_arrival_show(milliseconds, moved, doubted):
    offset = offset_by_arrival(*(10**6 * one for one in milliseconds))
    assert (offset.given_ns, offset.deviation > 0.0) == (10**6 * moved, doubted)
