"""Work that is left out while the track is easy, and taken up again when it is not. All drives are simulated."""

from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.imu.check import GyroCheck
from steam_dicp_ros.tracking import placement, starting
from steam_dicp_ros.tracking.scan_window import ScanWindow
from support.drives import STREETS, TUNNEL, compensated, scans_of, score, track
from support.imu import imu_states, samples_of, seconds_of, track_with_imu, with_rates
from support.rigs import NAMES, mounts_of, rig_scans, while_


def calls_of(monkeypatch, owner, name):
    calls, real = [], getattr(owner, name)

    def counted(*arguments, **keywords):
        calls.append(arguments)
        return real(*arguments, **keywords)

    monkeypatch.setattr(owner, name, counted)
    return calls


def test_a_start_that_fits_cleanly_needs_no_search_but_one_without_a_speed_does(monkeypatch):
    searches = calls_of(monkeypatch, starting, "search")
    track(scans_of(STREETS, 2))
    assert not searches
    track(scans_of(STREETS, 5)[::4], use_doppler=False)
    assert searches


@pytest.mark.parametrize(("thin_map", "mapped"), [(True, 10), (False, 20)])
def test_every_second_scan_is_mapped_while_the_map_explains_them(monkeypatch, thin_map, mapped):
    odometry, scans = Odometry(Config(thin_map=thin_map)), scans_of(STREETS, 30)
    estimates = [odometry.process(scan) for scan in scans[:10]]
    inserts = calls_of(monkeypatch, LocalMap, "insert")
    estimates += [odometry.process(scan) for scan in scans[10:]]
    assert len(inserts) == mapped
    assert score(STREETS, estimates)["final_error_m"] < 0.05


def test_one_step_may_do_but_not_with_an_accelerometer():
    scans = scans_of(TUNNEL, 40)
    assert min(one.health.iterations for one in track(scans)[5:]) == 1
    assert min(one.health.iterations for one in track_with_imu(scans, samples_of(TUNNEL, 40))[5:]) == 2


@pytest.mark.parametrize("convergence", [0.02, 0.1])
def test_a_solve_that_a_wide_tolerance_ends_early_has_converged(convergence):
    estimates = track(scans_of(STREETS, 60), convergence=convergence)
    assert {one.health.state.value for one in estimates[5:]} == {"tracking"}


def test_a_start_that_the_test_of_doppler_has_found_needs_no_second_search(monkeypatch):
    searches = calls_of(monkeypatch, starting, "search")
    estimates = track(replace(scan, doppler=compensated(STREETS, scan)) for scan in scans_of(STREETS, 6))
    assert estimates[1].health.doppler.value == "compensated"
    assert len(searches) == 1  # for the start that believed it
    assert score(STREETS, estimates)["final_error_m"] < 0.05


def test_a_scan_after_a_gap_is_solved_once_if_the_search_finds_the_same_place(monkeypatch):
    odometry, scans = Odometry(Config(use_doppler=False)), scans_of(STREETS, 26)
    estimates = [odometry.process(scan) for scan in scans[:12]]
    searches, attempts = calls_of(monkeypatch, placement, "search"), calls_of(monkeypatch, ScanWindow, "attempt")
    estimates += [odometry.process(scan) for scan in scans[24:]]
    assert len(searches) == 1
    assert sum(len(draft.frame.keypoints) > 0 for _, draft in attempts) == 2  # one for each of the two scans
    assert score(STREETS, estimates)["final_error_m"] < 0.1


def test_a_proven_gyroscope_is_compared_on_every_third_scan_and_a_fault_still_shows(monkeypatch):
    compared = calls_of(monkeypatch, GyroCheck, "update")
    samples = samples_of(STREETS, 130)
    sound = [one for one in samples if seconds_of(one) < 10.0]
    spoiled = with_rates(samples[len(sound) :], lambda rate: rate + np.array([0.0, 0.0, 0.3]))
    states = imu_states(track_with_imu(scans_of(STREETS, 130), sound + spoiled))
    seconds = np.array([seconds_of(seen) for _, _, seen, *_ in compared])
    assert np.count_nonzero((seconds > 7.0) & (seconds < 10.0)) == 10
    assert np.count_nonzero((seconds > 10.5) & (seconds < 12.5)) == 20
    assert states[99] == "verified" and "verified" not in states[110:]


def only_the_road(scan):
    chosen = (scan.points[:, 2] < -1.7) & (np.abs(scan.points[:, 1]) < 3.0)
    return replace(
        scan, points=scan.points[chosen], time_offsets=scan.time_offsets[chosen], doppler=scan.doppler[chosen]
    )


@pytest.mark.parametrize(("blind_from", "used"), [(9.0, {1}), (2.5, {11, 12})])
def test_a_proven_lidar_is_spared_unless_the_first_needs_it(monkeypatch, blind_from, used):
    odometry = Odometry(Config(lidars=NAMES[:2], lidar_mounts=mounts_of(2), calibrate=False))
    epochs = calls_of(monkeypatch, odometry._sensors.lidars, "place")
    estimates = list(
        filter(None, map(odometry.process, rig_scans(42, change=while_("front", blind_from, 9, only_the_road))))
    )
    assert sum(len(epoch.others) for epoch, _ in epochs[-12:]) in used
    assert {estimate.health.state.value for estimate in estimates[-12:]} == {"tracking"}


def test_a_lidar_whose_doppler_is_rejected_is_not_spared_so_that_it_can_be_cleared(monkeypatch):
    odometry = Odometry(Config(lidars=NAMES[:2], lidar_mounts=mounts_of(2), calibrate=False))
    epochs = calls_of(monkeypatch, odometry._sensors.lidars, "place")
    scans = rig_scans(60, change=while_("rear", 0.0, 9, lambda scan: replace(scan, doppler=-scan.doppler)))
    estimates = list(filter(None, map(odometry.process, scans)))
    assert estimates[-1].health.lidars[1].doppler.value == "flipped"
    assert sum(len(epoch.others) for epoch, _ in epochs[-12:]) == 12
