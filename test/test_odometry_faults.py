"""What goes wrong on a vehicle, at the library's level."""

from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, DopplerState, Odometry, Scan, ScanError, TrackingState
from steam_dicp_ros.core.solver.segment import Segment
from steam_dicp_ros.tools.simulation.drive import Drive
from support.drives import HIGHWAY, STREETS, TUNNEL, compensated, poses_of, scan_of, scans_of, score, stamps_of, track


def covered(scan):
    return replace(scan, points=scan.points * 1e-3)


def only(scan, kept, **changes):
    return replace(Scan(scan.stamp_ns, scan.points[kept], scan.time_offsets[kept], scan.doppler[kept]), **changes)


def test_a_gap_in_a_tunnel_is_flagged_and_bridged():
    estimates = track(scans_of(TUNNEL, 70) + scans_of(TUNNEL, 130, 90))
    before, after = estimates[69:71]
    assert after.health.state is TrackingState.RECOVERING
    assert "2.10 s" in after.health.message
    assert np.trace(after.pose_covariance) > 10 * np.trace(before.pose_covariance)
    assert all(one.health.state is TrackingState.TRACKING for one in estimates[72:])
    assert score(TUNNEL, estimates)["final_error_m"] < 1.5


def test_a_gap_in_a_bend_finds_the_map_again():
    assert score(STREETS, track(scans_of(STREETS, 30) + scans_of(STREETS, 70, 55)))["final_error_m"] < 0.2


def test_a_gap_of_a_year_starts_a_new_map_and_stays_finite():
    later = [replace(scan, stamp_ns=scan.stamp_ns + 3 * 10**16) for scan in scans_of(STREETS, 20, 10)]
    estimates = track(scans_of(STREETS, 10) + later)
    assert estimates[-1].health.state is TrackingState.TRACKING
    assert np.linalg.norm(estimates[-1].pose[:3, 3]) < 200.0


def test_a_covered_lidar_coasts_and_recovers_without_a_jump():
    estimates = track(covered(scan) if 20 <= n < 40 else scan for n, scan in enumerate(scans_of(STREETS, 90)))
    assert {one.health.state for one in estimates[20:40]} == {TrackingState.COASTING}
    assert estimates[40].health.state is TrackingState.RECOVERING
    assert np.all(np.diff([np.trace(one.pose_covariance) for one in estimates[19:40]]) > 0)
    steps = np.linalg.norm(np.diff(poses_of(estimates)[:, :3, 3], axis=0), axis=1)
    assert np.abs(np.diff(steps[21:])).max() < 0.35
    assert score(STREETS, estimates)["final_error_m"] < 0.2


@pytest.mark.parametrize("position", [0, 1, 10])
@pytest.mark.parametrize("count", [0, 1, 8])
def test_a_nearly_empty_scan_never_ends_the_run(position, count):
    scans = scans_of(STREETS, 20)
    scans[position] = only(scans[position], slice(count))
    estimates = track(scans)
    assert estimates[position].health.state is TrackingState.COASTING
    assert "usable keypoints" in estimates[position].health.message
    assert estimates[-1].health.state is TrackingState.TRACKING
    assert score(STREETS, estimates[1:] if position == 0 else estimates)["final_error_m"] < 0.1


def test_an_empty_scan_right_after_one_that_fills_the_period_is_no_repeat():
    first, second = scans_of(STREETS, 2)
    estimates = track([replace(first, time_offsets=first.time_offsets / 0.96), only(second, slice(0))])
    assert estimates[1].stamp_ns - estimates[0].stamp_ns == 100_000_000


def test_a_repeated_stamp_is_refused_even_if_the_scan_lasts_longer():
    scan = scan_of(STREETS, 0)
    with pytest.raises(ScanError, match="repeats"):
        track([only(scan, scan.time_offsets < 0.05), scan])


def test_with_too_few_matches_doppler_carries_on():
    estimates = track(scans_of(TUNNEL, 15), min_matches=100_000)
    assert {one.health.state for one in estimates[1:]} == {TrackingState.DEGRADED}
    assert score(TUNNEL, estimates)["final_error_m"] < 1.0


@pytest.mark.parametrize("position", [0, 1, 10])
def test_a_failed_solve_never_ends_the_run(monkeypatch, position):
    scans, linearize = scans_of(STREETS, 25), Segment.linearize
    monkeypatch.setattr(
        Segment,
        "linearize",
        lambda self, *rest: linearize(self, *rest) * (np.nan if self.frame.scan is scans[position] else 1.0),
    )
    estimates = track(scans)
    assert "the solve failed" in estimates[position].health.message
    assert np.isfinite(poses_of(estimates)).all()
    assert estimates[-1].health.state is TrackingState.TRACKING
    assert score(STREETS, estimates[1:] if position == 0 else estimates)["final_error_m"] < 0.2


@pytest.mark.parametrize(("index", "cause"), [(4, "repeats"), (2, "0.200 s before")])
def test_a_repeated_or_late_stamp_is_refused_and_changes_nothing(index, cause):
    scans, odometry = scans_of(STREETS, 8), Odometry()
    estimates = [odometry.process(scan) for scan in scans[:5]]
    with pytest.raises(ScanError, match=cause):
        odometry.process(scans[index])
    estimates += map(odometry.process, scans[5:])
    np.testing.assert_array_equal(poses_of(estimates), poses_of(track(scans)))


def test_a_looped_bag_restarts_cleanly():
    estimates = track(2 * scans_of(STREETS, 15))
    assert [n for n, one in enumerate(estimates) if one.health.restarted] == [15]
    np.testing.assert_array_equal(poses_of(estimates[15:]), poses_of(estimates[:15]))


def test_scans_shorter_than_the_period_keep_real_seconds():
    drive = replace(STREETS, rate=30.0)
    estimates = track(scan_of(drive, index) for index in range(0, 60, 3))
    assert estimates[0].stamp_ns - scan_of(drive, 0).stamp_ns == pytest.approx(32e6, abs=1e5)
    assert score(drive, estimates)["final_error_m"] < 0.05


def test_scans_that_overlap_a_little_keep_real_seconds():
    scans = [scan_of(STREETS, 0)]
    for before, scan in zip(scans_of(STREETS, 19), scans_of(STREETS, 20, 1), strict=True):
        tail = only(before, before.time_offsets > 0.086)
        parts = (tail.points, scan.points), (tail.time_offsets - 0.1, scan.time_offsets), (tail.doppler, scan.doppler)
        scans.append(Scan(scan.stamp_ns, *map(np.concatenate, parts)))
    assert score(STREETS, track(scans))["final_error_m"] < 0.05


@pytest.mark.parametrize("settings", [{}, {"remove_moving_points": False, "dense_doppler": False}])
def test_values_that_are_not_numbers_and_stray_times_are_ignored(settings):
    scans = []
    for scan in scans_of(STREETS, 15):
        scans.append(only(scan, np.arange(len(scan.points))))
        scans[-1].points[::50], scans[-1].points[1::50], scans[-1].points[2::50] = np.nan, np.inf, 0.0
        scans[-1].doppler[3::50], scans[-1].time_offsets[4::50], scans[-1].time_offsets[5::500] = np.nan, np.nan, 7.0
    estimates = track(scans, **settings)
    assert estimates[-1].stamp_ns - scans[-1].stamp_ns < 1e8
    assert score(STREETS, estimates)["final_error_m"] < 0.05


def test_a_bridge_with_doppler_but_no_times_and_jittery_stamps():
    jitter, scans = np.random.default_rng(0).normal(0.0, 3e6, 150).astype(int), scans_of(TUNNEL, 150)
    estimates = track(
        Scan(scan.stamp_ns + 48_000_000 + late, scan.points, None, scan.doppler)
        for scan, late in zip(scans, jitter, strict=True)
    )
    result = score(TUNNEL, estimates)
    assert all(one.health.doppler_used for one in estimates)
    assert result["final_error_m"] < 0.015 * result["length_m"]


@pytest.mark.parametrize("drive", [STREETS, HIGHWAY, TUNNEL], ids=lambda drive: drive.scene)
@pytest.mark.parametrize(
    ("state", "advice"), [(DopplerState.FLIPPED, "doppler_sign"), (DopplerState.COMPENSATED, "use_doppler")]
)
def test_wrong_doppler_is_detected_and_left_out(drive, state, advice):
    scans = scans_of(drive, 20)
    estimates = track(
        replace(one, doppler=-one.doppler if state is DopplerState.FLIPPED else compensated(drive, one))
        for one in scans
    )
    assert track(scans)[-1].health.doppler is DopplerState.VERIFIED
    assert {one.health.doppler for one in estimates[1:]} == {state}
    assert advice in estimates[-1].health.message
    assert not estimates[-1].health.doppler_used
    assert score(drive, estimates)["final_error_m"] < 1.5


@pytest.mark.parametrize("state", [DopplerState.FLIPPED, DopplerState.COMPENSATED])
def test_wrong_doppler_is_detected_when_driving_off_from_rest(state):
    drive = replace(STREETS, stop=(-1.0, 2.0))
    scans = scans_of(drive, 80)
    estimates = track(
        replace(one, doppler=-one.doppler if state is DopplerState.FLIPPED else compensated(drive, one))
        for one in scans
    )
    assert estimates[10].health.doppler is DopplerState.UNVERIFIED
    assert estimates[-1].health.doppler is state
    assert score(drive, estimates)["final_error_m"] < 2.5


@pytest.mark.parametrize(("scene", "at"), [("tunnel", 10.0), ("highway", 6.0), ("streets", -1.0)])
def test_a_long_stop_in_traffic_does_not_creep(scene, at):
    drive = Drive(scene, seed=2, rays=12_000, stop=(at, 60.0))
    estimates = track(drive.scans(round(10 * at) + 660))
    seconds = (stamps_of(estimates) - scan_of(drive, 0).stamp_ns) * 1e-9
    still = poses_of(estimates)[(seconds > at) & (seconds < at + 60.0), :3, 3]
    assert np.linalg.norm(still - still[0], axis=1).max() < (0.04 if scene == "tunnel" else 0.02)
    assert estimates[400].health.standstill
    assert estimates[-1].health.doppler_used
    assert score(drive, estimates)["final_error_m"] < 0.6


def test_the_bias_of_a_realistic_lidar_does_not_hide_a_stop_in_a_tunnel():
    estimates = track(Drive("tunnel", rays=24_000, lidar="realistic", stop=(14.0, 60.0)).scans(300))
    still = poses_of(estimates[145:])[:, :3, 3]
    assert estimates[-1].health.standstill and np.linalg.norm(still - still[0], axis=1).max() < 0.05


def test_the_guesses_after_a_gap_do_not_count_as_scans_at_rest():
    drive = Drive("streets", seed=2, rays=12_000, stop=(6.0, 60.0))
    scans, odometry = scans_of(drive, 45, 35) + scans_of(drive, 110, 90), Odometry()
    believed = [one for scan in scans if odometry.process(scan) for _, one in odometry.believed()]
    assert believed[10].health.state.value == "recovering"
    assert not believed[10].health.standstill and believed[-1].health.standstill


@pytest.mark.parametrize("marker", [np.nan, np.inf, -32768.0])
@pytest.mark.parametrize("settings", [{}, {"dense_doppler": False}])
def test_points_without_doppler_are_matched_and_mapped(marker, settings):
    scans = [
        replace(scan, doppler=np.where(np.linalg.norm(scan.points, axis=1) < 12.0, scan.doppler, marker))
        for scan in scans_of(STREETS, 15)
    ]
    odometry = Odometry(Config(**settings))
    estimates = [odometry.process(scan) for scan in scans]
    assert all(one.health.doppler_used for one in estimates) and estimates[-1].health.state is TrackingState.TRACKING
    assert np.linalg.norm(odometry.keypoints() - estimates[-1].pose[:3, 3], axis=1).max() > 50.0
    assert not odometry.moving_mask()[~(np.abs(scans[-1].doppler) < 100.0)].any()
    assert score(STREETS, estimates)["final_error_m"] < 0.1


def test_a_new_verdict_on_doppler_is_reported_as_a_break_of_the_track():
    scans = [replace(scan, doppler=-scan.doppler) if n >= 12 else scan for n, scan in enumerate(scans_of(STREETS, 30))]
    odometry, has_new_map, healths = Odometry(), [], []
    for scan in scans:
        healths.append(odometry.process(scan).health)
        has_new_map.append(len(odometry.window()) < 5)
    turned = [one.doppler.is_rejection for one in healths].index(True)
    assert has_new_map[turned] and healths[turned].state is TrackingState.RECOVERING
    assert "new map" in healths[turned].message
