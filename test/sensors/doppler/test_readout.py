"""Doppler that wraps around, comes in steps, or is missing for far points. All drives are simulated."""

from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import DopplerState
from steam_dicp_ros.sensors.doppler.readout import Steps
from support.drives import HIGHWAY, STREETS, TUNNEL, scans_of, score, track


def read_out(drive, count, readout):
    return [replace(scan, doppler=readout(scan)) for scan in scans_of(drive, count)]


def wrapped_at(largest):
    return lambda scan: (scan.doppler + largest) % (2 * largest) - largest


def in_steps_of(step):
    return lambda scan: step * np.round(scan.doppler / step)


def near_only(scan):
    return np.where(np.linalg.norm(scan.points, axis=1) < 15.0, scan.doppler, np.nan)


@pytest.mark.parametrize(("drive", "largest"), [(STREETS, 5.0), (HIGHWAY, 8.0), (TUNNEL, 12.0)])
def test_wrapped_doppler_is_unwrapped(drive, largest, logged):
    estimates = track(read_out(drive, 50, wrapped_at(largest)))
    sound = score(drive, track(scans_of(drive, 50)))["final_error_m"]
    assert score(drive, estimates)["final_error_m"] < 1.5 * sound + 0.02
    assert estimates[-1].health.doppler_used
    assert sum(f"wraps around at {largest} m/s" in line for line in logged) == 1


def test_traffic_is_not_taken_for_wrapping(logged):
    track(scans_of(replace(HIGHWAY, scene="convoy"), 40))
    assert not any("wraps" in line for line in logged)


@pytest.mark.parametrize("readout", [in_steps_of(0.5), in_steps_of(2.0), near_only])
def test_a_poor_readout_does_no_harm(readout):
    estimates = track(read_out(STREETS, 50, readout))
    assert score(STREETS, estimates)["final_error_m"] < 0.15
    assert estimates[-1].health.doppler is DopplerState.VERIFIED


def test_only_what_noise_and_speed_do_not_spread_is_shared_by_all_returns():
    steps = Steps()
    steps.observe(0.5 * np.arange(-4.0, 5.0))
    assert steps.size == 0.5
    assert steps.shared_error(0.0, steps.noise) == pytest.approx(0.25)
    assert steps.shared_error(0.0, 0.5) < 1e-6 and steps.shared_error(10.0, steps.noise) < 1e-3
