import math
from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, ConfigError, InputError, Odometry, WheelSample
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.numerics.se3 import adjoint, inverse
from steam_dicp_ros.tools.simulation.drive import Drive
from support.aids import wheels_of, with_wheels
from support.drives import RAYS, STREETS, TUNNEL, poses_of, scans_of, score, stamps_of, states_of, track

BRAKING = Drive("streets", seed=5, rays=RAYS, stop=(6.0, 1.0))


def estimates_of(odometry, scans):
    return [odometry.process(scan) for scan in scans]


def wheel_states(estimates):
    return [estimate.health.wheels.value for estimate in estimates]


def true_scale(drive, samples):
    speeds = drive.twists(np.array([one.stamp_ns - 30_000_000 for one in samples]))[:, 0]
    return speeds.sum() / sum(one.speed for one in samples)


def test_scale_and_delay_are_found_and_become_settings(logged):
    samples = wheels_of(BRAKING, 8.0, lambda _, speed: 1.04 * speed)
    odometry = with_wheels(BRAKING, [replace(one, stamp_ns=one.stamp_ns + 50_000_000) for one in samples])
    assert wheel_states(estimates_of(odometry, scans_of(BRAKING, 70)))[-1] == "verified" and not logged
    found = odometry.calibration()
    assert found.wheels.scale == pytest.approx(true_scale(BRAKING, samples), abs=3 * found.wheels.scale_deviation)
    assert found.wheels.scale_deviation < 0.006
    assert found.wheels.time_offset == pytest.approx(-0.08, abs=0.015)
    assert Config().updated(found.settings).wheel_scale == found.wheels.scale


@pytest.mark.parametrize("is_given", [True, False])
def test_wheels_behind_and_askew_of_the_lidar_do_no_harm(is_given):
    mount, samples = (-1.5, 0.3, -1.8, 0.0, 0.0, 0.0), wheels_of(STREETS, 4.2)
    twists = STREETS.twists(np.array([one.stamp_ns for one in samples])) @ adjoint(inverse(pose_from_mount(mount))).T
    samples = [WheelSample(one.stamp_ns, twist[0], twist[5]) for one, twist in zip(samples, twists, strict=True)]
    odometry = with_wheels(STREETS, samples, wheel_mount=mount * is_given)
    estimates = estimates_of(odometry, scans_of(STREETS, 40))
    assert wheel_states(estimates)[-1] == "verified" and score(STREETS, estimates)["final_error_m"] < 0.1


def test_they_hold_a_tunnel_without_doppler():
    odometry = with_wheels(TUNNEL, wheels_of(TUNNEL, 10.2), use_doppler=False)
    estimates = estimates_of(odometry, scans_of(TUNNEL, 100))
    assert score(TUNNEL, estimates)["final_error_m"] < 1.0 and states_of(estimates)[-10:] == ["tracking"] * 10


@pytest.mark.parametrize("seed", [0, 5, 7])
def test_they_keep_trucks_that_hem_it_in_from_taking_the_pose_along(seed):
    convoy = Drive("convoy", seed=seed, rays=RAYS)
    odometry = with_wheels(convoy, wheels_of(convoy, 3.2), use_doppler=False)
    assert score(convoy, estimates_of(odometry, scans_of(convoy, 30)))["final_error_m"] < 3.0
    assert score(convoy, track(scans_of(convoy, 30), use_doppler=False))["final_error_m"] > 20.0


@pytest.mark.parametrize("use_doppler", [True, False])
@pytest.mark.parametrize("factor", [0.0, 1.8])
def test_a_second_of_locking_or_spinning_does_no_harm(factor, use_doppler):
    samples = wheels_of(STREETS, 5.2, lambda time, speed: speed * (factor if 3.0 < time < 4.0 else 1.0))
    estimates = estimates_of(with_wheels(STREETS, samples, use_doppler=use_doppler), scans_of(STREETS, 50))
    assert score(STREETS, estimates)["final_error_m"] < 0.15
    assert wheel_states(estimates)[35] == "slipping" and wheel_states(estimates)[-1] == "verified"


@pytest.mark.parametrize(("unit", "words"), [(3.6, "as in km/h"), (-1.0, "the sign turned")])
def test_a_wrong_unit_is_named_and_corrected(unit, words, logged):
    odometry = with_wheels(STREETS, wheels_of(STREETS, 6.2, lambda _, speed: unit * speed))
    estimates = estimates_of(odometry, scans_of(STREETS, 60))
    assert wheel_states(estimates)[-1] == "verified" and score(STREETS, estimates)["final_error_m"] < 0.15
    assert any(words in line for line in logged)


def test_without_calibrate_a_wrong_unit_is_left_out_and_the_message_has_the_cure():
    odometry = with_wheels(STREETS, wheels_of(STREETS, 3.2, lambda _, speed: 3.6 * speed), calibrate=False)
    health = estimates_of(odometry, scans_of(STREETS, 30))[-1].health
    assert health.wheels.value == "misscaled" and "set wheel_scale to 0.2" in health.message


def test_missing_samples_leave_the_lidar_alone():
    estimates = estimates_of(with_wheels(STREETS, wheels_of(STREETS, 1.0)), scans_of(STREETS, 20))
    assert wheel_states(estimates)[-1] == "absent" and score(STREETS, estimates)["final_error_m"] < 0.1


def test_unless_they_are_used_they_change_nothing():
    odometry = Odometry()
    for sample in wheels_of(STREETS, 1.0):
        odometry.add_wheels(sample)
    estimates = estimates_of(odometry, scans_of(STREETS, 8))
    np.testing.assert_array_equal(poses_of(estimates), poses_of(track(scans_of(STREETS, 8))))
    assert set(wheel_states(estimates)) == {"disabled"} and odometry.coast() is None


@pytest.mark.parametrize(("use_imu", "limit"), [(True, 1.5), (False, 6.0)])
def test_they_carry_the_pose_through_a_blackout_with_an_honest_covariance(use_imu, limit):
    odometry = with_wheels(STREETS, wheels_of(STREETS, 19.0), use_imu=use_imu, max_blackout=13.0)
    before = estimates_of(odometry, scans_of(STREETS, 60))
    carried = [odometry.predict(before[-1].stamp_ns + seconds * 10**9) for seconds in (1, 6, 12)]
    assert odometry.predict(before[-1].stamp_ns + 14 * 10**9) is None and set(states_of(carried)) == {"coasting"}
    after = [*carried, odometry.process(scans_of(STREETS, 181, 180)[0])]
    truth = np.linalg.solve(STREETS.poses(stamps_of(before[:1])), STREETS.poses(stamps_of(after)))
    errors = np.linalg.norm((poses_of(after) - truth)[:, :3, 3], axis=1)
    deviations = [math.sqrt(one.pose_covariance[:3, :3].trace()) for one in carried]
    assert errors.max() < limit and deviations == sorted(deviations) and (errors[:3] < 3 * np.array(deviations)).all()
    assert deviations[-1] < 7 * limit


def test_predictions_end_with_the_wheels_samples():
    odometry = with_wheels(STREETS, wheels_of(STREETS, 3.0))
    last = estimates_of(odometry, scans_of(STREETS, 10))[-1]
    assert odometry.coast().stamp_ns - last.stamp_ns > 19 * 10**8
    assert odometry.predict(last.stamp_ns + 3 * 10**9) is None


def test_wild_samples_are_dropped():
    samples = wheels_of(STREETS, 1.2)
    for index, values in enumerate(
        [{"speed": math.nan}, {"speed": 1e300}, {"yaw_rate": math.inf}, {"speed_deviation": math.nan}]
    ):
        samples[45 + 6 * index] = replace(samples[45 + 6 * index], **values)
    estimates = estimates_of(with_wheels(STREETS, [*samples, samples[-3]]), scans_of(STREETS, 10))
    assert set(wheel_states(estimates)) == {"unverified"} and score(STREETS, estimates)["final_error_m"] < 0.05


def test_bad_values_are_named():
    with pytest.raises(InputError, match="speed must be a number"):
        WheelSample(0, "fast")
    with pytest.raises(InputError, match="stamp_ns must be an integer"):
        WheelSample(0.5, 1.0)
    with pytest.raises(ConfigError, match="wheel_scale must not be 0"):
        Config(wheel_scale=0.0)
