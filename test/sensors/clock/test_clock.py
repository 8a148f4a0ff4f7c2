"""Stamps and point times that are wrong, from the cloud to the path."""

import re
from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Odometry, Scan, TrackingState
from support.clock_faults import (
    arrival_delays,
    counter_times,
    follow,
    largest_error,
    shifted,
    stepped,
    timed_cloud,
    wild,
)
from support.drives import HIGHWAY, REALISTIC, STREETS, TUNNEL, poses_of, scan_of, scans_of, stamps_of, track

SCANS = scans_of(STREETS, 30)
IN_TUNNEL = scans_of(TUNNEL, 100, 70)


def warnings_in(logged):
    return [line for line in logged if "counted from the header stamp" not in line]


def without_arrival(clouds):
    return [replace(cloud, arrival_ns=None) for cloud in clouds]


def assert_on_the_headers_clock(clouds, estimates):
    assert all(0 < one.stamp_ns - clouds[index].stamp_ns < 1.01e8 for index, one in estimates.items())


@pytest.mark.parametrize("drive", [STREETS, HIGHWAY, TUNNEL, *REALISTIC.values()], ids=lambda drive: drive.scene)
def test_clean_input_gives_no_warning_and_the_clock_changes_nothing(logged, drive):
    scans = scans_of(drive, 25)
    estimates, refusals = follow(map(timed_cloud, scans))
    assert (warnings_in(logged), refusals) == ([], [])
    believing, _ = follow(map(timed_cloud, scans), repair_stamps=False)
    np.testing.assert_array_equal(poses_of(estimates.values()), poses_of(believing.values()))


@pytest.mark.parametrize("rate", [5.0, 12.0, 20.0])
def test_other_rates_give_no_warning(logged, rate):
    drive = replace(STREETS, rate=rate)
    estimates, _ = follow(map(timed_cloud, scans_of(drive, 12)))
    assert (warnings_in(logged), len(estimates)) == ([], 12)
    assert largest_error(drive, scans_of(drive, 12), estimates) < 0.15


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("drive", "start"), [(HIGHWAY, 0), (TUNNEL, 70)], ids=["highway", "tunnel"])
def test_the_steady_clock_is_recovered_from_arrival_stamps(logged, drive, start, seed):
    scans = scans_of(drive, start + 30, start)
    clouds = shifted(scans, arrival_delays(np.random.default_rng(seed), 30))
    estimates, refusals = follow(clouds)
    assert (len(estimates), refusals) == (30, [])
    assert (
        largest_error(drive, scans, estimates) < largest_error(drive, scans, follow(map(timed_cloud, scans))[0]) + 0.25
    )
    assert sum("stamped on arrival" in line for line in logged) == 1
    assert_on_the_headers_clock(clouds, estimates)


def test_the_window_is_on_the_headers_clock_and_has_no_holes():
    odometry, delays = Odometry(), arrival_delays(np.random.default_rng(0), 12)
    estimates = [
        odometry.process(replace(scan, stamp_ns=scan.stamp_ns + round(late * 1e9)))
        for scan, late in zip(SCANS, delays, strict=False)
    ]
    window = odometry.window()
    assert [one.end_ns for one in window] == list(stamps_of(estimates[-5:]))
    assert [one.start_ns for one in window[1:]] == [one.end_ns for one in window[:-1]]
    np.testing.assert_allclose(odometry.state_at(estimates[-1].stamp_ns)[0], estimates[-1].pose, atol=1e-9)


def test_a_change_of_rate_is_followed():
    fast = replace(STREETS, rate=20.0)
    scans = scans_of(fast, 16) + scans_of(STREETS, 20, 8) + scans_of(fast, 56, 40)
    estimates, refusals = follow(map(timed_cloud, scans))
    assert (len(estimates), refusals) == (len(scans), [])
    assert largest_error(STREETS, scans, estimates) < 0.1


@pytest.mark.parametrize("at", [1, 2, 15])
@pytest.mark.parametrize("seconds", [0.03, 0.1, 0.3, 1.0, 37.0, -0.03, -37.0])
def test_a_clock_that_steps_with_no_scan_lost(logged, at, seconds):
    clouds = without_arrival(stepped(SCANS, at, seconds))
    estimates, refusals = follow(clouds)
    assert (len(estimates), refusals) == (30, [])
    assert not any(one.health.restarted for one in estimates.values())
    assert largest_error(STREETS, SCANS, estimates) < 0.1
    assert re.search("stepped by|the stamps jitter", "".join(logged))
    assert_on_the_headers_clock(clouds, estimates)


@pytest.mark.parametrize("seconds", [-0.07, -0.1, -0.2, -0.35, -0.9])
def test_a_clock_that_steps_back_a_little_costs_one_scan(logged, seconds):
    estimates, refusals = follow(without_arrival(stepped(SCANS, 15, seconds)))
    assert (len(estimates), len(refusals)) == (29, 1)
    assert largest_error(STREETS, SCANS, estimates) < 0.1
    assert any("stepped by" in line for line in logged)


def test_a_step_is_found_at_a_crawl():
    drive = replace(STREETS, stop=(-1.0, 1.0))
    scans = scans_of(drive, 20)
    at = int(np.argmax(drive.twists([scan.stamp_ns for scan in scans])[:, 0] > 0.6))
    assert largest_error(drive, scans, follow(without_arrival(stepped(scans, at, 37.0)))[0]) < 0.1


@pytest.mark.parametrize("seconds", [0.3, 37.0, -0.5])
def test_in_a_tunnel_the_times_of_arrival_show_a_step(seconds):
    assert largest_error(TUNNEL, IN_TUNNEL, follow(stepped(IN_TUNNEL, 15, seconds))[0]) < 0.5


@pytest.mark.parametrize("seconds", [0.3, 2.0])
def test_a_jump_that_nothing_can_test_is_believed_with_a_warning(logged, seconds):
    estimates, _ = follow(without_arrival(stepped(IN_TUNNEL, 15, seconds)))
    assert len(estimates) == 30
    assert any("cannot tell lost scans from a step" in line for line in logged)


@pytest.mark.parametrize("lost", [1, 3, 12])
@pytest.mark.parametrize(("drive", "start"), [(STREETS, 0), (HIGHWAY, 0), (TUNNEL, 70)])
def test_lost_scans_are_no_step(logged, drive, start, lost):
    scans = scans_of(drive, start + 12, start) + scans_of(drive, start + 30, start + 12 + lost)
    estimates, refusals = follow(map(timed_cloud, scans))
    assert (len(estimates), refusals, warnings_in(logged)) == (len(scans), [], [])
    assert largest_error(drive, scans, estimates) < 1.0


@pytest.mark.parametrize("seconds", [-5.0, -0.3, 0.7, 3600.0])
@pytest.mark.parametrize(("drive", "scans"), [(STREETS, SCANS), (TUNNEL, IN_TUNNEL)], ids=["streets", "tunnel"])
def test_one_wild_stamp_costs_that_scan_alone(drive, scans, seconds):
    estimates, refusals = follow(without_arrival(wild(scans, 15, seconds)))
    assert (sorted(set(range(30)) - set(estimates)), len(refusals)) == ([15], 1)
    assert "stamp" in refusals[0]
    assert largest_error(drive, scans, estimates) < 0.4


def test_the_library_marks_an_estimate_whose_stamp_is_in_doubt():
    scans = [replace(scan, stamp_ns=scan.stamp_ns + 10**12 * (n == 8)) for n, scan in enumerate(SCANS[:12])]
    estimates = track(scans)
    assert [n for n, one in enumerate(estimates) if one.health.stamp_in_doubt] == [8]
    assert estimates[9].health.state is TrackingState.TRACKING
    assert largest_error(STREETS, SCANS, dict(enumerate(estimates))) < 0.1


@pytest.mark.parametrize("zeros", [1, 3, 30])
def test_stamps_of_zero(logged, zeros):
    clouds = [timed_cloud(scan, 0 if index < zeros else None) for index, scan in enumerate(IN_TUNNEL)]
    estimates, _ = follow(clouds)
    assert len(estimates) == 30
    assert largest_error(TUNNEL, IN_TUNNEL, estimates) < 0.5
    assert any("zero" in line for line in logged)


@pytest.mark.parametrize(("drive", "start"), [(STREETS, 0), (TUNNEL, 70)], ids=["streets", "tunnel"])
@pytest.mark.parametrize("joined_at", [0, 4])
def test_a_looped_bag_restarts_even_if_it_was_joined_late(drive, start, joined_at):
    clouds = [timed_cloud(scan) for scan in scans_of(drive, start + 20, start)]
    estimates, _ = follow(clouds[joined_at:] + clouds)
    assert [index for index, one in estimates.items() if one.health.restarted] == [20 - joined_at]
    np.testing.assert_array_equal(poses_of(estimates.values())[-20:], poses_of(follow(clouds)[0].values()))


@pytest.mark.parametrize(
    ("start", "wrap"), [(3598.95, 3600), (0.05, 1), (0.95, 1), (0.0, np.inf), (0.02, np.inf), (3.2, 2**32 * 1e-9)]
)
def test_point_times_on_a_counter_of_their_own(logged, start, wrap):
    clouds = [timed_cloud(scan, times=counter_times(scan, n, start, wrap)) for n, scan in enumerate(SCANS)]
    estimates, refusals = follow(clouds)
    assert (len(estimates), refusals) == (30, [])
    assert largest_error(STREETS, SCANS, estimates) < 0.05
    assert any("another clock" in line for line in logged)


@pytest.mark.parametrize("whole", [1.0, 1e9])
def test_point_times_scaled_to_a_whole_second_are_stretched(logged, whole):
    estimates, _ = follow(timed_cloud(scan, times=scan.time_offsets / 0.096 * whole) for scan in SCANS)
    assert len(estimates) == 29
    assert largest_error(STREETS, SCANS, estimates) < 0.1
    assert any("scaled to 0..1" in line for line in logged)


def test_scans_that_really_last_a_second_keep_their_times():
    drive = replace(STREETS, rate=1.0, stop=(-1.0, 1.0))
    scans = scans_of(drive, 5)
    estimates, _ = follow(map(timed_cloud, scans))
    assert [round((one.stamp_ns - scans[n].stamp_ns) * 1e-9, 2) for n, one in estimates.items()] == [0.96] * 4
    assert largest_error(drive, scans, estimates) < 0.3


@pytest.mark.parametrize("share", [0.03, 0.3, 0.7])
@pytest.mark.parametrize("absolute", [False, True])
def test_point_times_that_are_partly_zero(logged, share, absolute):
    rng = np.random.default_rng(0)
    times = [(absolute * scan.stamp_ns * 1e-9 + scan.time_offsets.astype(float)) for scan in SCANS]
    clouds = [timed_cloud(scan, times=t * (rng.random(len(t)) > share)) for scan, t in zip(SCANS, times, strict=True)]
    assert largest_error(STREETS, SCANS, follow(clouds)[0]) < 0.08
    assert any("partly zero" in line for line in logged)


def test_point_times_can_be_ignored(logged):
    estimates, _ = follow(map(timed_cloud, SCANS[:8]), use_point_times=False)
    untimed = track(Scan(scan.stamp_ns, scan.points, None, scan.doppler) for scan in SCANS[:8])
    assert logged == []
    np.testing.assert_array_equal(poses_of(estimates.values()), poses_of(untimed))
    np.testing.assert_array_equal(poses_of(track(SCANS[:8], use_point_times=False)), poses_of(untimed))


@pytest.mark.parametrize("lag", [0.02, 0.05, 0.07])
def test_two_lidars_on_one_topic_are_not_mixed(lag):
    drive = replace(STREETS, pattern="spinning")
    spins = [scan_of(drive, n) for n in range(21)]
    points = np.vstack([scan.points for scan in spins])
    times = np.concatenate([0.1 * n + scan.time_offsets for n, scan in enumerate(spins)])
    scans = []
    for start, rear in ((0.1 * n + lag * rear, rear) for n in range(20) for rear in (False, True)):
        seen = ((points[:, 0] <= 0) == rear) & (times >= start) & (times < start + 0.1)
        scans.append(Scan(spins[0].stamp_ns + round(start * 1e9), points[seen], times[seen] - start))
    estimates, refusals = follow(timed_cloud(replace(one, doppler=np.full(len(one.points), np.nan))) for one in scans)
    assert "two lidars share the topic" in refusals[0]
    assert largest_error(drive, scans, estimates) < 0.5


def test_the_start_is_not_made_from_two_scans_that_overlap_in_time():
    again = [replace(scan, stamp_ns=scan.stamp_ns + 20_000_000) for scan in SCANS]
    scans = [one for pair in zip(SCANS, again, strict=True) for one in pair]
    estimates, refusals = follow(map(timed_cloud, scans))
    assert (list(estimates), "overlaps the previous one by 76 ms" in refusals[0]) == (list(range(0, 60, 2)), True)
    assert largest_error(STREETS, scans, estimates) < 0.05


def faulty_clouds(rng, scans):
    """With one to three faults at random."""
    count = len(scans)
    late, zeros, times = np.zeros(count), 0, [scan.time_offsets.astype(float) for scan in scans]
    point_fault = rng.choice(["counter", "scaled", "holes"])
    for fault in rng.choice(["arrival", "step", "wild", "zeros", point_fault], rng.integers(1, 4), replace=False):
        at, size = rng.integers(1, count - 2), rng.choice([-1.0, 1.0]) * 10.0 ** rng.uniform(-1.3, 3.5)
        if fault == "arrival":
            late += arrival_delays(rng, count, rng.uniform(0.002, 0.011))
        elif fault in ("step", "wild"):
            late[at : None if fault == "step" else at + 1] += size
        elif fault == "zeros":
            zeros = rng.choice([1, 2, count])
        elif fault == "counter":
            wrap = rng.choice([1.0, 60.0, 3600.0])
            start = (wrap - rng.uniform(0.0, 2.0)) % wrap
            times = [counter_times(scan, n, start, wrap) for n, scan in enumerate(scans)]
        elif fault == "scaled":
            times = [one / one.max() for one in times]
        else:
            share = rng.uniform(0.02, 0.4)
            times = [(s.stamp_ns * 1e-9 + t) * (rng.random(len(t)) > share) for s, t in zip(scans, times, strict=True)]
    stamps = [0 if n < zeros else scan.stamp_ns + round(late[n] * 1e9) for n, scan in enumerate(scans)]
    clouds = [timed_cloud(*parts) for parts in zip(scans, stamps, times, strict=True)]
    return clouds if zeros or rng.random() < 0.5 else without_arrival(clouds)


@pytest.mark.parametrize("seed", range(40))
def test_any_mix_of_clock_faults_gives_the_right_path(seed):
    drive, scans = [(STREETS, SCANS), (HIGHWAY, scans_of(HIGHWAY, 30)), (TUNNEL, IN_TUNNEL)][seed % 3]
    estimates, _ = follow(faulty_clouds(np.random.default_rng(seed), scans))
    assert len(estimates) >= 25 and largest_error(drive, scans, estimates) < 0.6


def test_a_loop_that_passed_for_a_step_is_known_when_it_comes_again():
    clouds = [timed_cloud(scan, scan.stamp_ns + 3 * 10**7) for scan in IN_TUNNEL[:20]]
    estimates, _ = follow([*map(timed_cloud, IN_TUNNEL[4:20]), *clouds, *clouds])
    assert [index for index, one in estimates.items() if one.health.restarted] == [36]
