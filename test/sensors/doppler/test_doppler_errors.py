"""Doppler that is biased, noisy or wrong. All drives are simulated."""

from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, DopplerState, Scan
from steam_dicp_ros.core.numerics.se3 import exp
from steam_dicp_ros.io.decoder import Decoder
from steam_dicp_ros.io.health_log import HealthLog
from steam_dicp_ros.sensors.doppler.check import DopplerCheck
from steam_dicp_ros.tools.simulation.drawn import drawn_drive
from steam_dicp_ros.tools.simulation.drive import Drive
from steam_dicp_ros.tools.simulation.scenes import SCENES, Lane
from support.clouds import aeva
from support.drives import (
    RAYS,
    REALISTIC,
    STREETS,
    TUNNEL,
    compensated,
    directions_of,
    scan_of,
    scans_of,
    score,
    states_of,
    track,
    twist_errors,
)


def with_error(drive, count, error):
    """`error` gives what is added to the Doppler of a scan, from its index and itself."""
    return [replace(scan, doppler=scan.doppler + error(n, scan)) for n, scan in enumerate(scans_of(drive, count))]


def verdicts_of(estimates):
    return [estimate.health.doppler.value for estimate in estimates]


def test_the_realistic_lidar_has_the_errors_of_real_frames():
    drive = Drive("streets", seed=1, stop=(-1.0, 9.0), lidar="realistic")
    scan, moving = drive.labelled_scan(0)
    ranges, (x, y, z) = np.linalg.norm(scan.points, axis=1), directions_of(scan).T
    azimuth, static = np.degrees(np.arctan2(y, x)), ~moving & (np.abs(scan.doppler) < 2.0)
    middle = static & (np.abs(azimuth) < 30.0)
    assert np.degrees(np.arcsin([z.min(), z.max()])) == pytest.approx([-11.2, 7.4], abs=0.1)
    assert np.corrcoef(z, scan.time_offsets)[0, 1] > 0.9
    assert scan.doppler[middle & (ranges < 15.0)].std() == pytest.approx(0.1, abs=0.02)
    assert scan.doppler[middle & (ranges > 80.0)].std() == pytest.approx(0.18, abs=0.04)
    assert scan.doppler[static & (azimuth < -51.0)].mean() == pytest.approx(0.3, abs=0.1)
    line = scan.doppler[static & (np.abs(z - z.min()) < 0.002)]
    assert np.corrcoef(line[1:], line[:-1])[0, 1] > 0.7


@pytest.mark.parametrize("scene", ["streets", "tunnel", "highway"])
def test_it_tracks_with_a_realistic_lidar_and_states_its_errors(scene):
    drive = REALISTIC[scene]
    estimates = track(scans_of(drive, 100))
    result = score(drive, estimates)
    assert states_of(estimates).count("tracking") >= 95
    assert set(verdicts_of(estimates[5:])) == {"verified"}
    assert result["final_error_m"] < 0.01 * result["length_m"]  # most of it is the pitch of the first scans
    assert (result["drift_percent"] or 0.0) < 0.4
    assert result["step_m"] < 0.015
    stated = np.mean([np.diag(one.twist_covariance) for one in estimates], axis=0)
    assert (np.mean(twist_errors(drive, estimates) ** 2, axis=0) < 4.0 * stated).all()


ERRORS = {
    "a steep bias by elevation": lambda n, scan: 20.0 * directions_of(scan)[:, 2] ** 2,
    "a bias by range": lambda n, scan: 0.005 * np.linalg.norm(scan.points, axis=1),
    "a ramp through each scan": lambda n, scan: 4.0 * scan.time_offsets,
    "an offset that jitters": lambda n, scan: np.random.default_rng(n).normal(0.0, 0.15),
    "an offset that swings": lambda n, scan: 0.2 * np.sin(0.2 * n),
    "an offset that steps": lambda n, scan: 0.3 * (n > 40),
    "a scale of 1.02": lambda n, scan: 0.02 * scan.doppler,
}


@pytest.mark.parametrize("name", ERRORS)
def test_doppler_with_other_errors_is_no_worse_than_none(name):
    drive = REALISTIC["streets"]
    spoilt, without = track(with_error(drive, 100, ERRORS[name])), track(scans_of(drive, 100), use_doppler=False)
    assert spoilt[-1].health.doppler_used
    assert score(drive, spoilt[20:])["step_m"] < score(drive, without[20:])["step_m"]
    assert score(drive, spoilt)["final_error_m"] < 0.35


@pytest.mark.parametrize("settings", [{}, {"states_per_scan": 1}])
def test_a_feigned_acceleration_does_not_become_a_speed_in_a_tunnel(settings):
    drive = REALISTIC["tunnel"]
    estimates = track(with_error(drive, 180, lambda n, scan: 2.0 * (scan.time_offsets - 0.048) * (n > 60)), **settings)
    assert abs(twist_errors(drive, estimates)[-40:, 0].mean()) < 0.15


@pytest.mark.parametrize("scale", [0.28, 1.15, 3.6])
def test_a_wrong_scale_is_named_with_its_cure(scale):
    estimates = track(with_error(STREETS, 40, lambda n, scan: (scale - 1.0) * scan.doppler))
    assert estimates[-1].health.doppler is DopplerState.MISSCALED
    cure = float(estimates[-1].health.message.partition("doppler_scale to ")[2].partition(";")[0])
    assert cure * scale == pytest.approx(1.0, abs=0.04)
    assert score(STREETS, estimates)["final_error_m"] < 2.5


@pytest.mark.parametrize("number", [211, 439, 523, 535, 559, 955])
def test_a_scan_pattern_that_matches_itself_along_a_rail_does_not_reject_healthy_doppler(number):
    assert all(one.health.doppler_used for one in track(scans_of(drawn_drive(number), 30)))


def test_doppler_scale_converts_the_unit():
    scan = scan_of(STREETS, 0)
    decoded = Decoder(Config(doppler_scale=0.001, doppler_sign=-1)).decode(
        aeva(replace(scan, doppler=-1e3 * scan.doppler))
    )
    np.testing.assert_allclose(decoded.doppler, scan.doppler, atol=1e-5)


@pytest.mark.parametrize("verdict", ["flipped", "compensated", "misscaled"])
def test_a_verdict_is_revised_in_both_directions(verdict):
    def error(n, scan):
        wrong = {"flipped": -scan.doppler, "compensated": compensated(STREETS, scan), "misscaled": 2.0 * scan.doppler}
        return (wrong[verdict] - scan.doppler) * (30 <= n < 60)

    estimates = track(with_error(STREETS, 90, error))
    verdicts = verdicts_of(estimates)
    assert (set(verdicts[1:30]), set(verdicts[30:60]), set(verdicts[80:])) == ({"verified"}, {verdict}, {"verified"})
    assert score(STREETS, estimates)["final_error_m"] < 0.5


@pytest.mark.parametrize("lidar", ["ideal", "realistic"])
def test_a_queue_of_creeping_trucks_is_no_reason_to_reject_doppler(monkeypatch, lidar):
    lanes = Lane(-3.3, 0.2, 19.0, 1.0), Lane(3.3, 0.35, 19.0, 1.0)
    monkeypatch.setitem(SCENES, "queue", replace(SCENES["highway"], speed=2.0, lanes=lanes))
    drive = Drive("queue", seed=3, rays=RAYS, stop=(1.5, 3.0), lidar=lidar)
    estimates = track(drive.scans(110))
    assert all(one.health.doppler_used for one in estimates)
    is_doubted = np.mean([one.health.state.value == "degraded" for one in estimates]) > 0.5
    assert score(drive, estimates)["final_error_m"] < (4.0 if is_doubted or lidar == "realistic" else 1.5)
    if lidar == "ideal":  # the other's noise hides the creep
        assert np.median(np.abs(twist_errors(drive, estimates)[:, 0])) < 0.1  # half of the slower lane's speed


@pytest.mark.parametrize("seed", range(5))
def test_slow_trucks_alongside_do_not_pass_for_a_displaced_cloud(monkeypatch, seed):
    lanes = Lane(-3.3, 1.0, 19.0, 1.0), Lane(3.3, 0.8, 19.0, 1.0)
    monkeypatch.setitem(SCENES, "slow lanes", replace(SCENES["highway"], speed=5.0, lanes=lanes))
    assert all(one.health.doppler_used for one in track(Drive("slow lanes", seed=seed, rays=RAYS).scans(10)))


def test_no_test_of_doppler_spans_a_gap(monkeypatch):
    seconds, test = [], DopplerCheck._test_motion
    monkeypatch.setattr(
        DopplerCheck,
        "_test_motion",
        lambda self, a, b, *rest: seconds.append(b.end_ns - a.frame.end_ns) or test(self, a, b, *rest),
    )
    estimates = track(scans_of(STREETS, 4) + scans_of(STREETS, 30, 14))
    assert set(verdicts_of(estimates[1:])) == {"verified"}
    assert max(seconds) < 1.1e9


def test_compensated_doppler_in_a_bare_tunnel_is_warned_of(logged):
    log = HealthLog(checking_doppler=True)
    for estimate in track(replace(scan, doppler=compensated(TUNNEL, scan)) for scan in scans_of(TUNNEL, 200, 65)):
        log.note(estimate.health)
    assert sum("too bare to test Doppler" in line for line in logged) == 1


@pytest.mark.parametrize("turn_rate", [0.5, -0.35])
def test_geometry_confirms_doppler_in_a_tight_bend(monkeypatch, turn_rate):
    findings, test_motion = [], DopplerCheck._test_motion
    monkeypatch.setattr(
        DopplerCheck, "_test_motion", lambda *given: findings.append(test_motion(*given)) or findings[-1]
    )
    track(scans_among_posts(twist := np.array([4.0, 0.0, 0.0, 0.0, 0.0, turn_rate]), 25))
    assert [finding and finding.state for finding in findings] == [DopplerState.VERIFIED] * 2
    assert findings[-1].twist == pytest.approx(twist, abs=0.3)


def scans_among_posts(twist, count):
    """A ground with posts on it, seen all round and all at once, at a constant twist."""
    random = np.random.default_rng(0)
    posts = random.uniform(-20.0, 20.0, (80, 2))
    for index in range(count):
        angles, ground = random.uniform(0.0, 2.0 * np.pi, 12_000), random.uniform(-20.0, 20.0, (6000, 2))
        rims = posts[random.integers(len(posts), size=len(angles))] + 0.3 * np.c_[np.cos(angles), np.sin(angles)]
        world = np.r_[np.c_[rims, random.uniform(-1.0, 2.0, len(rims))], np.c_[ground, np.full(len(ground), -1.0)]]
        pose = exp(0.1 * index * twist)
        points = (world - pose[:3, 3]) @ pose[:3, :3]
        doppler = -points @ twist[:3] / np.linalg.norm(points, axis=1) + random.normal(0.0, 0.03, len(points))
        yield Scan(index * 10**8, points, None, doppler)
