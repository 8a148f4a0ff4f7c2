"""A property: whatever an IMU reads for two seconds, and whenever, it does no lasting harm. Drives are simulated."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from steam_dicp_ros import ImuSample
from steam_dicp_ros.tools.evaluation.metrics import step_errors
from support.drives import STREETS, poses_of, scans_of, stamps_of, track
from support.imu import samples_of, seconds_of, track_with_imu

SCANS, GRACE = 120, 3.0  # and s
DRIVES = (STREETS, replace(STREETS, pattern="spinning"))
SIZES = np.repeat([0.5, 5.0], 3)  # rad/s and m/s^2, of the largest offset and noise


def straight_line(readings, _):
    return np.linspace(readings[0], readings[-1], len(readings))


def frozen(readings, _):
    return np.broadcast_to(readings[0], readings.shape)


def offset(readings, rng):
    return readings + SIZES * 10 ** rng.uniform(-2.0, 0.0) * rng.uniform(-1.0, 1.0, 6)


def noise(readings, rng):
    return readings + SIZES * 10 ** rng.uniform(-1.0, 0.0) * rng.normal(size=readings.shape)


def spoiled(samples, start, stop, fault, rng):
    readings = np.array([[*one.angular_velocity, *one.linear_acceleration] for one in samples])
    inside = [n for n, one in enumerate(samples) if start <= seconds_of(one) <= stop]
    readings[inside] = fault(readings[inside], rng)
    return [ImuSample(one.stamp_ns, row[:3], row[3:]) for one, row in zip(samples, readings, strict=True)]


@pytest.mark.parametrize("seed", range(6))
def test_wrong_readings_during_a_gap_in_the_scans_do_not_cost_the_map(seed):
    rng, before = np.random.default_rng(seed), 25
    after, error = before + int(rng.integers(10, 25)), rng.uniform(-1.0, 1.0, 6) * (0.0, 0.0, 0.15, 3.0, 3.0, 0.0)
    samples = spoiled(samples_of(STREETS, after + 8), 0.1 * before, 0.1 * after, lambda rows, _: rows + error, rng)
    scans = scans_of(STREETS, before) + scans_of(STREETS, after + 8, after)
    estimates = track_with_imu(scans, samples, use_doppler=False)
    assert "new map" not in estimates[before].health.message
    assert errors_of(STREETS, [estimates[before - 1], estimates[-1]])[0, 0] < 0.05


def errors_of(drive, estimates):
    return np.array(step_errors(poses_of(estimates), drive.poses(stamps_of(estimates))))


@cache
def without_imu(drive, use_doppler):
    return errors_of(drive, track(scans_of(drive, SCANS), use_doppler=use_doppler))


@pytest.mark.parametrize("fault", [straight_line, frozen, offset, noise])
@pytest.mark.parametrize("seed", range(8))
def test_three_seconds_later_the_steps_are_at_most_twice_as_bad_as_without_it(fault, seed):
    rng, drive, use_doppler = np.random.default_rng(seed), DRIVES[seed % 2], seed % 4 < 2
    start = max(rng.uniform(-1.0, 5.0), -0.1)
    stop = start + rng.uniform(0.5, 2.0)
    samples = spoiled(samples_of(drive, SCANS), start, stop, fault, rng)
    errors = errors_of(drive, track_with_imu(scans_of(drive, SCANS), samples, use_doppler=use_doppler))
    first = round(10 * (stop + GRACE))
    for judged in (slice(first, first + 10), slice(first, None)):  # the first second, and all
        assert np.all(errors[:, judged].mean(axis=1) < 2.0 * without_imu(drive, use_doppler)[:, judged].mean(axis=1))
