"""Sudden motions, and whether the state tells the truth. All drives are simulated."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from steam_dicp_ros import Scan
from steam_dicp_ros.tools.evaluation.metrics import from_first_pose, step_errors
from steam_dicp_ros.tools.simulation.drawn import drawn_drive
from steam_dicp_ros.tools.simulation.drive import Drive
from steam_dicp_ros.tools.simulation.scenes import SCENES
from support import recordings
from support.drives import (
    RAYS,
    REALISTIC,
    STREETS,
    poses_of,
    scans_of,
    score,
    stamps_of,
    states_of,
    track,
    twist_errors,
)

SPINNING = replace(STREETS, pattern="spinning")


def turned(scans, angle_at):
    """The scans of a lidar that also turns about its z, by `angle_at` each number of seconds, and those turns."""

    def turn(seconds):
        return Rotation.from_rotvec(np.outer(angle_at(seconds), [0.0, 0.0, 1.0]))

    turns = np.tile(np.eye(4), (len(scans), 1, 1))
    turns[:, :3, :3] = turn(0.1 * np.arange(len(scans)) + 0.096).as_matrix()
    points = [turn(0.1 * n + scan.time_offsets).inv().apply(scan.points.astype(float)) for n, scan in enumerate(scans)]
    return [replace(scan, points=one) for scan, one in zip(scans, points, strict=True)], turns


def sudden(rate, start, ramp=0.15):
    grid = np.arange(0.0, 9.0, 1e-3)
    rates = rate * np.interp(grid, [start, start + ramp, start + 1.5, start + 1.5 + ramp], [0, 1, 1, 0])
    return lambda seconds: np.interp(seconds, grid, np.cumsum(rates) * 1e-3)


@pytest.mark.parametrize("use_doppler", [True, False])
@pytest.mark.parametrize(("rate", "start"), [(2.0, 1.03), (-3.0, 1.0), (2.0, -0.5)])
def test_a_sudden_turn_is_followed(rate, start, use_doppler):
    scans, turns = turned(scans_of(SPINNING, 40), sudden(rate, start))
    estimates = track(scans, use_doppler=use_doppler)
    poses = poses_of(estimates)
    truth = from_first_pose(poses, SPINNING.poses(stamps_of(estimates)) @ turns)
    assert "lost" not in states_of(estimates)
    assert np.linalg.norm((poses - truth)[:, :3, 3], axis=1).max() < 0.3


def spliced(other, start, stop):
    """Streets, with the scans from `start` to `stop` taken from another place."""
    scans = scans_of(STREETS, 50)
    scans[start:stop] = scans_of(other, stop, start)
    return scans


def test_a_scan_that_contradicts_the_map_is_lost_and_the_map_is_found_again():
    estimates = track(spliced(replace(STREETS, seed=6), 20, 22))
    assert states_of(estimates)[19:25] == ["tracking", "lost", "lost", "recovering", "degraded", "degraded"]
    assert "a pose of the last second" in estimates[23].health.message  # while the correction fades in
    assert set(states_of(estimates)[40:]) == {"tracking"}
    assert "contradicts the map" in estimates[20].health.message
    assert np.trace(estimates[20].pose_covariance) > 100 * np.trace(estimates[19].pose_covariance)
    assert score(STREETS, estimates)["final_error_m"] < 0.1


@pytest.mark.parametrize("use_doppler", [True, False])
def test_in_a_new_place_it_starts_a_new_map_without_a_jump(use_doppler):
    other = replace(STREETS, seed=6)
    estimates = track(spliced(other, 20, 50), use_doppler=use_doppler)
    states, steps = states_of(estimates), np.linalg.norm(np.diff(poses_of(estimates)[:, :3, 3], axis=0), axis=1)
    assert states[20] == "lost"
    assert set(states[30:]) == {"tracking"}
    assert "new map" in estimates[states.index("recovering")].health.message
    assert np.abs(np.diff(steps[1:])).max() < 0.35
    assert score(other, estimates[32:])["final_error_m"] < 0.15


def test_run_counts_the_states_and_warns_of_a_lost_track(cli, tmp_path):
    recordings.write_aeva(tmp_path / "drive", spliced(replace(STREETS, seed=6), 20, 22), STREETS)
    code, output, errors = cli("run", tmp_path / "drive", "-o", tmp_path / "out")
    assert code == 0
    assert " degraded, 2 lost, 1 starting, 1 recovering" in output
    assert "warning: the track was lost for 2 scan(s), first 2.0 s after the start" in errors


def test_run_warns_if_doppler_was_never_tested(cli, tmp_path):
    drive = replace(STREETS, scene="tunnel")
    recordings.write_aeva(tmp_path / "drive", scans_of(drive, 110, 100), drive)
    assert "too bare to test Doppler" in cli("run", tmp_path / "drive", "-o", tmp_path / "out")[2]


@pytest.fixture
def apron(monkeypatch):
    """A bend out of a street and onto bare ground."""
    streets = SCENES["streets"]

    def scenery(rng, start):
        return streets.scenery(rng, start) if start < 40.0 else iter([(start, 900.0, 0.0, 1.0, 1.0, 1.0, 0.0, 0.0)])

    monkeypatch.setitem(SCENES, "apron", replace(streets, scenery=scenery, lanes=()))
    return Drive("apron", seed=1, rays=RAYS)


def test_on_bare_ground_the_heading_is_unobserved_and_its_rate_stays_near_zero(apron):
    estimates = track(apron.scans(160))
    early, last = estimates[5], estimates[-1]
    assert (early.health.state.value, set(states_of(estimates[70:]))) == ("tracking", {"degraded"})
    assert "nothing observes the motion in yaw" in last.health.message
    assert all(abs(one.twist[5]) < one.twist_covariance[5, 5] ** 0.5 < 0.1 for one in estimates[70:])
    assert last.twist_covariance[5, 5] > 4 * early.twist_covariance[5, 5]
    assert last.pose_covariance[5, 5] > 0.03**2
    assert np.degrees(np.arccos(last.pose[2, 2])) < 0.7
    assert last.twist[0] == pytest.approx(apron.twists([last.stamp_ns])[0, 0], abs=0.05)


def test_a_scan_that_fits_poorly_is_remembered_while_it_is_in_the_window():
    scans = scans_of(STREETS, 30)
    scans[20] = replace(scans[20], points=scans[20].points * np.where(scans[20].points[:, 1:2] > 5.0, 1.04, 1.0))
    assert states_of(track(scans)[19:22]) == ["tracking", "degraded", "tracking"]  # Doppler holds the next one
    estimates = track(scans, use_doppler=False)
    assert states_of(estimates[19:26]) == ["tracking", *["degraded"] * 5, "tracking"]
    assert estimates[24].health.message == "a recent scan was placed poorly"


def test_no_starting_motion_is_made_up_from_bare_ground(apron):
    estimates = track((apron.labelled_scan(n)[0] for n in range(100, 110)), use_doppler=False)
    assert set(states_of(estimates[1:])) == {"degraded"}
    assert np.abs(poses_of(estimates)[:, :2, 3]).max() < 0.25


@pytest.mark.parametrize("seed", range(3))
def test_gentle_slopes_carry_the_pose_without_doppler(seed):
    rng, travelled = np.random.default_rng(seed), (0.1 * np.arange(40)) ** 2  # from rest, at 2 m/s^2

    def scan(index):
        x, y = rng.uniform(-30.0, 30.0, (2, 20_000))
        height = 0.2 * np.sin((x + travelled[index]) / 4.0) + 0.2 * np.sin(y / 5.0) + rng.normal(0.0, 0.01, len(x))
        return Scan(index * 10**8, np.column_stack([x, y, height - 10.0]))

    estimates = track(map(scan, range(len(travelled))))
    assert set(states_of(estimates[1:])) == {"degraded"}
    assert estimates[-1].pose[:3, 3] == pytest.approx([travelled[-1], 0.0, 0.0], abs=0.05 * travelled[-1])


@pytest.mark.parametrize("number", [23, 191])
def test_a_few_slopes_take_back_a_false_turn_at_a_start_between_trucks(number):
    drive = drawn_drive(number)
    estimates = track(scans_of(drive, 30))
    paths = drive.poses(stamps_of(estimates)), poses_of(estimates)
    turn_error = np.linalg.solve(*(np.linalg.solve(path[0], path[-1]) for path in paths))
    assert np.degrees(Rotation.from_matrix(turn_error[:3, :3]).magnitude()) < 2.0


@pytest.mark.parametrize("number", [491, 879])
def test_a_false_turn_that_no_vehicle_could_hold_at_that_speed_does_not_last(number):
    drive = drawn_drive(number)
    errors = twist_errors(drive, track(scans_of(drive, 15)))
    assert np.linalg.norm(errors[5:, 3:].mean(axis=0)) < 0.2


def test_no_starting_motion_is_made_up_from_scans_that_do_not_match():
    clouds = np.random.default_rng(0).uniform(-30.0, 30.0, (4, 3000, 3))
    estimates = track(Scan(n * 10**8, points) for n, points in enumerate(clouds))
    assert "tracking" not in states_of(estimates)
    assert np.abs(poses_of(estimates) - np.eye(4)).max() < 0.05


def test_a_tunnel_without_doppler_is_degraded_wherever_a_step_is_wrong():
    drive = REALISTIC["tunnel"]
    estimates = track(scans_of(drive, 180), use_doppler=False)
    wrong = step_errors(poses_of(estimates), drive.poses(stamps_of(estimates)))[0] > 0.1
    assert wrong.sum() > 10
    assert "tracking" not in np.array(states_of(estimates))[1:][wrong]
    assert "motion in x" in estimates[-1].health.message
