"""Several lidars, and their faults, through the library."""

from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, ConfigError, Odometry, Scan, ScanError
from steam_dicp_ros.tools.evaluation.metrics import step_errors
from support.drives import STREETS, poses_of, scans_of, score, stamps_of, states_of, track
from support.rigs import NAMES, late_by, lidar_states, mounts_of, rig_scans, track_rig, while_

COUNT = 60


def assert_smooth(estimates):
    """No stall and no jump."""
    assert 0 < np.diff(stamps_of(estimates)).min() <= np.diff(stamps_of(estimates)).max() < 0.16e9
    assert step_errors(poses_of(estimates), STREETS.poses(stamps_of(estimates)))[0].max() < 0.03
    assert set(states_of(estimates)[1:]) == {"tracking"}


def covered(scan):
    return Scan(scan.stamp_ns, scan.points[:0], arrival_ns=scan.arrival_ns, sensor=scan.sensor)


def road_only(scan):
    chosen = scan.points[:, 2] < (-1.7 if scan.sensor == "front" else -1.6)
    chosen &= np.abs(scan.points[:, 1]) < 3.0
    return replace(
        scan, points=scan.points[chosen], time_offsets=scan.time_offsets[chosen], doppler=scan.doppler[chosen]
    )


@pytest.mark.parametrize("lidars", [2, 6])
def test_one_pose_for_each_scan_of_the_first_and_all_are_used(lidars):
    estimates = track_rig(rig_scans(45, lidars), lidars)
    assert stamps_of(estimates).tolist() == stamps_of(track(scans_of(STREETS, 45))).tolist()
    assert_smooth(estimates)
    assert [(one.name, one.state.value, one.message) for one in estimates[-1].health.lidars] == [
        (name, "active", "") for name in NAMES[:lidars]
    ]
    assert score(STREETS, estimates)["final_error_m"] < 0.05


def test_one_named_lidar_gives_the_poses_of_an_unnamed_one():
    named = [replace(scan, sensor="front") for scan in scans_of(STREETS, 8)]
    assert np.array_equal(poses_of(track(named, lidars=("front",))), poses_of(track(scans_of(STREETS, 8))))


def test_the_order_of_scans_that_end_close_together_does_not_matter():
    early, late = (track_rig(rig_scans(40, change=while_("rear", 1, 9, late_by(seconds)))) for seconds in (-0.07, 0.02))
    assert np.array_equal(poses_of(early), poses_of(late))


def test_the_rear_holds_the_heading_when_the_front_sees_only_road():
    scans = rig_scans(COUNT, change=while_("front", 3.5, 9, road_only))
    assert states_of(track(scan for scan in scans if scan.sensor == "front"))[-1] == "degraded"
    assert_smooth(track_rig(scans))


def test_two_lidars_measure_the_turn_rate_by_doppler_alone():
    def both(scan):
        return while_(scan.sensor, 3.5, 9, road_only)(scan)

    estimates = track_rig(rig_scans(COUNT, change=both))
    assert len(estimates[-1].health.unconstrained) == 3 and states_of(estimates)[-1] == "tracking"
    errors = np.array([one.twist[5] for one in estimates[40:]]) - STREETS.twists(stamps_of(estimates[40:]))[:, 5]
    assert abs(errors.mean()) < 0.005


@pytest.mark.parametrize("index", [0, 1])
@pytest.mark.parametrize(
    ("change", "state"), [(lambda _: None, "silent"), (covered, "covered"), (late_by(0.15), "late")]
)
def test_a_lidar_that_fails_and_returns_neither_stalls_nor_jumps(index, change, state):
    estimates = track_rig(rig_scans(COUNT + 10, change=while_(NAMES[index], 3.5, 5.0, change)))
    assert_smooth(estimates)
    assert state in lidar_states(estimates, index)
    assert any(f"the lidar {NAMES[index]}" in one.health.message for one in estimates)
    assert [one.state.value for one in estimates[-1].health.lidars] == ["active", "active"]


def test_a_late_first_lidar_does_not_delay_the_poses():
    odometry, delays = Odometry(Config(lidars=NAMES[:2], lidar_mounts=mounts_of(2))), []
    for scan in rig_scans(COUNT + 10, change=while_("front", 0, 9, late_by(0.2))):
        if estimate := odometry.process(scan):
            delays.append(1e-9 * (scan.arrival_ns - estimate.stamp_ns))
    assert delays[0] > 0.2 and max(delays[-15:]) < 0.03


def test_a_first_lidar_without_doppler_does_not_follow_the_trucks():
    convoy = replace(STREETS, scene="convoy")
    scans = rig_scans(40, drive=convoy, change=while_("front", 0, 9, lambda scan: replace(scan, doppler=None)))
    both, alone = score(convoy, track_rig(scans)), score(convoy, track(one for one in scans if one.sensor == "front"))
    assert both["final_error_m"] < 0.03 * both["length_m"] < 0.2 * alone["final_error_m"]


def test_the_second_begins_if_the_first_is_not_there():
    estimates = track_rig(rig_scans(40, change=while_("front", 0, 2.0, lambda _: None)))
    assert_smooth(estimates)
    assert "silent" in lidar_states(estimates, 0) and lidar_states(estimates, 0)[-1] == "active"


@pytest.mark.parametrize("axis", [2, 3, 4, 5])
def test_a_wrong_mount_that_is_held_is_named_and_not_averaged_in(axis):
    error = np.eye(6)[axis] * (1.0 if axis < 3 else np.radians(5.0))
    estimates = track_rig(rig_scans(COUNT), lidar_mounts=mounts_of(2, error), calibrate=False)
    assert "active" not in lidar_states(estimates, 1) and lidar_states(estimates, 1)[-1] == "misaligned"
    assert "the lidar rear is left out" in estimates[-1].health.message
    alone = score(STREETS, track(scans_of(STREETS, COUNT)))
    assert score(STREETS, estimates)["final_error_m"] < 1.1 * alone["final_error_m"]


@pytest.mark.parametrize(
    ("change", "doppler"),
    [
        (lambda scan: replace(scan, doppler=None), "absent"),
        (lambda scan: replace(scan, doppler=-scan.doppler), "flipped"),
        (lambda scan: replace(scan, stamp_ns=scan.stamp_ns - 37 * 10**9), "verified"),
        (lambda scan: scan if scan.stamp_ns // 10**8 % 2 else None, "verified"),
        (lambda scan: replace(scan, time_offsets=None, doppler=None, stamp_ns=scan.stamp_ns + 47 * 10**6), "absent"),
    ],
    ids=["no Doppler", "flipped", "another clock", "half the rate", "no times"],
)
def test_each_lidar_has_its_own_doppler_clock_and_rate(change, doppler):
    estimates = track_rig(rig_scans(COUNT, change=while_("rear", 0, 9, change)))
    front, rear = estimates[-1].health.lidars
    assert (front.doppler.value, rear.doppler.value) == ("verified", doppler)
    assert len(estimates) == COUNT and score(STREETS, estimates)["final_error_m"] < 0.2


def test_a_looped_recording_restarts_once():
    scans = rig_scans(30)
    estimates = track_rig(scans + scans)
    assert [one.health.restarted for one in estimates].count(True) == 1 and len(estimates) == 60
    np.testing.assert_allclose(estimates[-1].pose, estimates[29].pose, atol=0.02)


def test_settings_for_one_lidar_and_a_choice_among_them():
    config = Config(lidars=("/a", "b"), lidar_mounts=range(12), lidar_settings=("b.doppler_sign=-1", "a.time_field=t"))
    assert [(config.of_lidar(n).doppler_sign, config.of_lidar(n).time_field) for n in (0, 1)] == [(1, "t"), (-1, "")]
    assert config.updated({"lidar_time_offsets": (0, 2)}).with_lidars(["b", "a"]).lidar_time_offsets == (2, 0)
    assert config.with_lidars(["b"]).of_lidar(0).sensor_mount == tuple(range(6, 12))


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"lidars": ("a", "/a")}, "different names"),
        ({"lidars": "a"}, "list of text"),
        ({"lidars": ("a", "b"), "lidar_mounts": [0.0] * 6}, "6 numbers for each"),
        ({"lidars": ("a", "b"), "lidar_time_offsets": [0.1]}, "a number for each"),
        ({"lidars": ("a", "b"), "lidar_settings": ("c.doppler_sign=-1",)}, "NAME.setting=value"),
        ({"lidars": ("a", "b"), "lidar_settings": ("b.doppler_sign=5",)}, "doppler_sign"),
    ],
)
def test_wrong_settings_are_named(settings, cause):
    with pytest.raises(ConfigError, match=cause):
        Config(**settings)


@pytest.mark.parametrize(
    ("lidars", "cause"), [((), "list both"), (("front", "roof"), "not one of lidars"), (("front", "rear"), "no mount")]
)
def test_a_scan_of_an_unknown_or_unmounted_lidar_is_refused(lidars, cause):
    odometry, (front, rear) = Odometry(Config(lidars=lidars)), rig_scans(1)
    odometry.process(front)
    with pytest.raises(ScanError, match=cause):
        odometry.process(rear)
