"""Finding the IMU's mount, clock and unit while driving."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from steam_dicp_ros import Config, ImuSample, Odometry
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.sensors.imu.bursts import spread_bursts
from steam_dicp_ros.tools.evaluation.metrics import step_errors
from support.drives import HIGHWAY, STREETS, poses_of, scans_of, stamps_of
from support.imu import estimates_with_imu, imu_states, mounted, samples_of, seconds_of, with_rates

COUNT = 90
SCANS, SAMPLES = scans_of(STREETS, COUNT), samples_of(STREETS, COUNT + 12)
SENSOR_LAG = 0.003  # s, of the simulated sensor's filter


def calibrate(samples, scans=SCANS, ahead=1.2, **settings):
    odometry = Odometry(Config(use_imu=True, **settings))
    estimates = list(estimates_with_imu(odometry, scans, samples, ahead))
    assert imu_states(estimates)[-1] == "verified"
    assert step_errors(poses_of(estimates), STREETS.poses(stamps_of(estimates)))[0].max() < 0.03
    return odometry.calibration()


def degrees_from(mount, sensor):
    return np.degrees(np.linalg.norm(between(pose_from_mount(mount), pose_from_mount(sensor.mount))[3:]))


def later(samples, seconds):
    return [replace(one, stamp_ns=one.stamp_ns + round(seconds * 1e9)) for one in samples]


@pytest.mark.parametrize(("seed", "clock"), [(0, 0.2), (1, -0.95), (2, 0.9), (3, -0.1)])
def test_any_orientation_clock_and_unit_are_found_told_once_and_known_next_time(seed, clock, logged):
    mount = (0.0, 0.0, 0.0, *Rotation.random(random_state=seed).as_euler("xyz"))
    samples = later(with_rates(mounted(SAMPLES, mount), np.degrees if seed % 2 else np.array), clock)
    found = calibrate(samples)
    assert degrees_from(mount, found.imu) < 1.5 and abs(found.imu.time_offset + clock + SENSOR_LAG) < 0.005
    told = [sum(words in line for line in logged) for words in ("mount of the IMU", "stamps of the IMU", "reads in")]
    assert told == [1, 1, seed % 2]
    logged.clear()
    calibrate(samples, SCANS[:40], **found.settings)
    assert not logged


@pytest.mark.parametrize(("clock", "rate"), [(-1.0, 10.0), (1.0, 10.0), (0.7, 25.0)])
def test_a_clock_is_found_from_the_samples_that_a_live_node_has(clock, rate):
    scans = scans_of(replace(STREETS, rate=rate), round(6 * rate))
    imu = calibrate(later(SAMPLES, clock), scans, ahead=1.1 / rate + clock).imu
    assert abs(imu.time_offset + clock + SENSOR_LAG) < 0.005


def test_a_true_mount_stays_in_silence(logged):
    assert degrees_from((), calibrate(SAMPLES).imu) < 0.8 and not logged


def test_without_turns_its_position_stays_as_given_and_the_advice_says_why():
    odometry = Odometry(Config(use_imu=True, imu_mount=(0.1, 0.0, 0.0, 0.0, 0.0, 0.0)))
    list(estimates_with_imu(odometry, scans_of(HIGHWAY, 40), samples_of(HIGHWAY, 40)))
    imu = odometry.calibration().imu
    assert imu.unobserved[:3] == ("x", "y", "z") and "turn briskly" in imu.advice
    np.testing.assert_allclose(imu.mount[:3], (0.1, 0.0, 0.0), atol=0.005)


@pytest.mark.parametrize("degrees", [(0.0, 3.0, 0.0), (20.0, -10.0, 40.0)])
def test_a_knock_is_found_and_reported(degrees, logged):
    mount = (0.0, 0.0, 0.0, *np.radians(degrees))
    imu = calibrate([mounted([one], mount)[0] if seconds_of(one) > 5.0 else one for one in SAMPLES]).imu
    assert degrees_from(mount, imu) < 0.1 * max(degrees) + 0.7 and any("has moved" in line for line in logged)


def test_what_the_user_has_fixed_is_used_from_the_first_scan(logged):
    samples = [
        ImuSample(one.stamp_ns, np.degrees(one.angular_velocity), np.divide(one.linear_acceleration, 9.81))
        for one in SAMPLES
    ]
    settings = {"imu_time_offset": 37.0, "imu_rate_unit": "deg/s", "imu_force_unit": "g", "calibrate": False}
    odometry = Odometry(Config(use_imu=True, **settings))
    estimates = list(estimates_with_imu(odometry, SCANS[:20], later(samples, -37.0), ahead=-36.8))
    assert set(imu_states(estimates)) == {"unverified", "verified"} and not logged


def test_nothing_is_saved_of_an_imu_that_fits_nowhere():
    odometry = Odometry(Config(use_imu=True))
    estimates = list(estimates_with_imu(odometry, SCANS[:60], with_rates(SAMPLES, np.negative)))
    assert imu_states(estimates)[-1] == "misaligned" and not any(odometry.calibration().imu.corrections)


def test_a_unit_that_the_user_has_fixed_is_not_changed():
    odometry = Odometry(Config(use_imu=True, imu_rate_unit="rad/s"))
    estimates = list(estimates_with_imu(odometry, SCANS[:50], with_rates(SAMPLES, np.degrees)))
    assert imu_states(estimates)[-1] == "misscaled" and "imu_rate_unit" in estimates[-1].health.message


def test_samples_that_are_stamped_in_bursts_are_used(logged):
    samples = [replace(one, stamp_ns=SAMPLES[n | 3].stamp_ns + 50_000 * (n % 4)) for n, one in enumerate(SAMPLES[:-4])]
    found = calibrate(samples, SCANS[:40])
    assert found.settings["imu_stamps"] == "bursts" and sum("bursts" in line for line in logged) == 1
    assert abs(found.imu.time_offset + SENSOR_LAG) < 0.003


@pytest.mark.parametrize("size", [2, 5, 12])
def test_bursts_are_spread_to_the_true_times_and_steady_stamps_are_left_alone(size):
    true, numbers = 0.005 * np.arange(60 * size), np.arange(60 * size)
    stamped = true[numbers // size * size + size - 1] + 1e-5 * (numbers % size)
    np.testing.assert_allclose(spread_bursts(stamped, len(true) - 1), true, atol=3e-4)
    jittered = np.delete(true + np.random.default_rng(size).uniform(0.0, 0.002, len(true)), slice(30, 70))
    assert spread_bursts(jittered, len(jittered)) is None
