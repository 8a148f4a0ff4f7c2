"""The filter alone, on made-up stamps."""

import numpy as np
import pytest

from steam_dicp_ros.sensors.clock.period_filter import PeriodFilter


def filtered(stamps, period=0.1):
    """The times that the filter gives, and the filter."""
    one = PeriodFilter(period)
    return stamps[0] + np.cumsum([0.0, *map(one.advance, np.diff(stamps).tolist())]), one


@pytest.mark.parametrize("ppm", [40, 500, -500])
def test_over_an_hour_of_jitter_the_time_stays_within_3_ms(ppm):
    truth = 0.1 * (1.0 + 1e-6 * ppm) * np.arange(36_000)
    times = filtered(truth + np.random.default_rng(abs(ppm)).normal(0.0, 0.003, len(truth)))[0]
    assert np.abs(times - truth)[100:].max() < 0.003  # at first, the first stamp's own error is all there is to go by
    assert np.abs(np.diff(times - truth))[100:].std() < 0.0003


@pytest.mark.parametrize("rate", [10.0, 12.02, 9.63, 20.0])
def test_any_period_is_found_through_jitter_and_lost_scans(rate):
    rng = np.random.default_rng(0)
    truth = np.flatnonzero((rng.random(600) > 0.05) | (np.arange(600) < 10)) / rate
    times, one = filtered(truth + np.clip(rng.normal(0.0, 0.08, len(truth)), -0.16, 0.16) / rate)
    assert one.period == pytest.approx(1.0 / rate, rel=3e-4)
    assert np.abs(times - truth)[300:].max() < 0.04 / rate


@pytest.mark.parametrize("seed", range(5))
def test_stamps_without_a_steady_period_are_believed(seed):
    stamps = np.cumsum(np.random.default_rng(seed).uniform(0.05, 0.6, 300))
    errors = np.abs(filtered(stamps)[0] - stamps)
    assert errors.max() < 0.04 and errors[40:].max() < 1e-9  # the first few may lie near a line by chance


@pytest.mark.parametrize("share", [0.4, 0.9])
@pytest.mark.parametrize("period", [0.1, 0.1036])
def test_exact_stamps_with_scans_missing_are_believed(share, period):
    stamps = period * np.flatnonzero(np.random.default_rng(0).random(500) < share)
    np.testing.assert_allclose(filtered(stamps)[0], stamps, rtol=0, atol=1e-9)


def test_a_period_that_wanders_is_followed():
    stamps = np.cumsum(0.075 + 0.002 * np.sin(np.arange(3000) / 100.0))
    assert np.abs(filtered(stamps)[0] - stamps).max() < 0.002
