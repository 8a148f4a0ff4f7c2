"""Beams that point higher or lower than the lidar says. All drives are simulated."""

from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.sensors.pointing.estimate import ElevationEstimate
from steam_dicp_ros.sensors.pointing.pair_fit import ElevationFit
from support import recordings
from support.drives import STREETS, poses_of, scans_of, score, track

SPINNING = replace(STREETS, pattern="spinning")


def reported_too_low(scans, degrees):
    def lowered(points):
        level, ranges = np.hypot(points[:, 0], points[:, 1]), np.linalg.norm(points, axis=1)
        elevation = np.arctan2(points[:, 2], level) - np.radians(degrees)
        return np.c_[points[:, :2] * (ranges * np.cos(elevation) / level)[:, None], ranges * np.sin(elevation)]

    return [replace(scan, points=lowered(scan.points.astype(float))) for scan in scans]


def pointing_after(scans, **settings):
    odometry = Odometry(Config(**settings))
    estimates = [odometry.process(scan) for scan in scans]
    return odometry.calibration().pointing, estimates


@pytest.mark.parametrize("degrees", [0.3, -0.2])
def test_an_error_is_found_and_the_drift_falls(degrees):
    scans = reported_too_low(scans_of(SPINNING, 100), degrees)
    found, estimates = pointing_after(scans, use_doppler=False)
    assert found.is_observed and np.degrees(found.elevation_offset) == pytest.approx(degrees, abs=0.05)
    held = track(scans, use_doppler=False, calibrate=False)
    assert score(SPINNING, estimates)["final_error_m"] < 0.8 * score(SPINNING, held)["final_error_m"]


def test_a_true_lidar_is_left_exactly_as_it_is():
    found, estimates = pointing_after(scans_of(SPINNING, 60))
    assert found.is_observed and found.correction == 0.0
    np.testing.assert_array_equal(poses_of(estimates), poses_of(track(scans_of(SPINNING, 60), calibrate=False)))


def test_at_rest_the_given_value_is_held():
    found, _ = pointing_after(scans_of(replace(SPINNING, stop=(-1.0, 9.0)), 30), elevation_offset=0.002)
    assert (found.elevation_offset, found.is_observed) == (0.002, False)


def test_run_saves_it_and_the_next_run_starts_from_it(cli, tmp_path):
    scans = reported_too_low(scans_of(SPINNING, 100), 0.3)
    recordings.write_aeva(tmp_path / "drive", scans, SPINNING)
    assert "Correction elevation" in cli("run", tmp_path / "drive", "-o", tmp_path / "out")[1]
    saved = load_config(tmp_path / "out/calibration.yaml").elevation_offset
    assert np.degrees(saved) == pytest.approx(0.3, abs=0.05)
    again, _ = pointing_after(scans, elevation_offset=saved)
    assert again.correction == 0.0


def test_a_belief_is_taken_back_and_outliers_make_none():
    estimate, rng, noise = ElevationEstimate(), np.random.default_rng(0), 3e-4
    for _ in range(100):
        estimate.add(ElevationFit(rng.normal(0.004, noise), noise**2))
    assert estimate.angle == pytest.approx(0.004, abs=2e-4)
    for n in range(100):
        estimate.add(ElevationFit(rng.normal(0.02 * (n % 10 == 0), noise), noise**2))
    assert estimate.angle == 0.0
