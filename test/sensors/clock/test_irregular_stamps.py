"""Stamps that are true but irregular, stamps that are anything at all, and jitter on several sensors."""

from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, Odometry, ScanError
from steam_dicp_ros.tools.evaluation.metrics import from_first_pose
from steam_dicp_ros.tools.simulation.drive import START_NS
from support.clock_faults import follow, largest_error, timed_cloud
from support.drives import STREETS, poses_of, scan_of, scans_of, states_of
from support.imu import imu_states, samples_of, track_with_imu
from support.rigs import NAMES, lidar_states, rig_scans, track_rig


def about_the_clock(logged):
    return [line for line in logged if "clock" in line]


def error_at_true_times(estimates, first=0):
    """The largest, of one estimate for each of the front lidar's scans."""
    poses = poses_of(estimates)
    truth = STREETS.poses(START_NS + 96_000_000 + 10**8 * np.arange(first, first + len(poses)))
    return np.linalg.norm((poses - from_first_pose(poses, truth))[:, :3, 3], axis=1).max()


def test_keyframes_at_even_distances_through_a_stop_are_believed(logged):
    drive = replace(STREETS, stop=(7.0, 3.0))
    positions = drive.poses(START_NS + 10**8 * np.arange(190))[:, :3, 3]
    travelled = np.cumsum(np.linalg.norm(np.diff(positions, axis=0), axis=1))
    scans = [scan_of(drive, int(index)) for index in np.unique(travelled // 1.6, return_index=True)[1]]
    estimates, refusals = follow(replace(timed_cloud(scan), arrival_ns=None) for scan in scans)
    assert np.diff([scan.stamp_ns for scan in scans]).max() > 3e9
    assert (len(estimates), refusals, about_the_clock(logged)) == (len(scans), [], [])
    stop = int(np.argmax(np.diff([scan.stamp_ns for scan in scans]))) + 1
    for part in (range(stop), range(stop, len(scans))):
        assert largest_error(drive, scans, {index: estimates[index] for index in part}) < 0.1


def test_a_slow_stream_has_no_gaps_until_a_scan_is_missing_for_long():
    drive = replace(STREETS, rate=1.25, stop=(-1.0, 8.0))
    estimates = follow(map(timed_cloud, scans_of(drive, 7) + scans_of(drive, 13, 11)), use_point_times=False)[0]
    assert [n for n, state in enumerate(states_of(estimates.values())) if state == "recovering"] == [7]


def random_stamps(rng, count):
    kinds = [
        lambda: np.full(count, 0.1) + np.diff(rng.normal(0.0, rng.uniform(0.0, 0.03), count + 1)),
        lambda: 0.1036 * rng.integers(1, 6, count),
        lambda: rng.uniform(0.0, 1.0, count),
        lambda: rng.choice([-1.0, 1.0, 1.0], count) * 10.0 ** rng.uniform(-4.0, 4.0, count),
        lambda: np.where(rng.random(count) < 0.2, rng.normal(0.0, 0.5, count), 0.1),
    ]
    runs = np.sort(rng.integers(len(kinds), size=count // 6)).repeat(6)
    intervals = np.array([kind() for kind in kinds])[np.roll(runs, rng.integers(count)), np.arange(count)]
    return START_NS + np.round(1e9 * np.cumsum(intervals)).astype(np.int64)


@pytest.mark.parametrize("seed", range(24))
def test_time_only_moves_forwards_whatever_the_stamps_are(seed):
    rng, lidars = np.random.default_rng(seed), 1 + (seed % 3 == 2)
    stamps = np.column_stack([random_stamps(rng, 30) for _ in range(lidars)]).ravel()
    settings = {"lidars": NAMES[:2], "lidar_mounts": [0.0] * 12} if lidars > 1 else {}
    odometry, ends = Odometry(Config(use_point_times=bool(seed % 2), max_keypoints=200, **settings)), {}
    for scan, stamp_ns in zip(rig_scans(30, lidars) if lidars > 1 else scans_of(STREETS, 30), stamps, strict=True):
        try:
            frame = odometry.prepare(replace(scan, stamp_ns=stamp_ns, arrival_ns=scan.arrival_ns if seed % 4 else None))
        except ScanError:
            continue
        if frame is not None:
            assert np.isfinite(odometry.update(frame).pose).all()
            ends.setdefault(frame.restarts, []).extend(one.frame.end_ns for one in frame.epochs)
        for stretch in (*odometry.settled(), *odometry.window()):
            assert stretch.start_ns < stretch.end_ns and np.isfinite(stretch.state_at(stretch.end_ns)[0]).all()
    assert ends and all((np.diff(one) > 0).all() for one in ends.values())


def jittered(rng, ppm, step=0.0):
    """From a true stamp to one on a host's clock, which may step after 4 s."""

    def stamp(true_ns, deviation=0.003):
        seconds = (true_ns - START_NS) * 1e-9
        return true_ns + round(1e9 * (1e-6 * ppm * seconds + rng.normal(0.0, deviation) + step * (seconds >= 4.0)))

    return stamp


@pytest.mark.parametrize("step", [0.0, 37.0])
def test_jitter_and_a_step_with_an_imu(step):
    stamp = jittered(np.random.default_rng(1), 500, step)
    scans = [replace(scan, stamp_ns=stamp(scan.stamp_ns)) for scan in scans_of(STREETS, 80)]
    samples = [replace(one, stamp_ns=stamp(one.stamp_ns, 0.0)) for one in samples_of(STREETS, 80)]
    estimates = track_with_imu(scans, samples, ahead=0.13)
    assert set(imu_states(estimates)[15:39] + imu_states(estimates)[43:]) == {"verified"}
    assert "disabled" not in imu_states(estimates)
    assert error_at_true_times(estimates) < 0.15


@pytest.mark.parametrize("step", [0.0, 37.0])
def test_jitter_and_a_step_with_a_second_lidar(step):
    stamp = jittered(np.random.default_rng(2), 500, step)
    estimates = track_rig(rig_scans(80, change=lambda scan: replace(scan, stamp_ns=stamp(scan.stamp_ns))))
    assert len(estimates) == 80 and lidar_states(estimates, 1)[-20:] == ["active"] * 20
    assert error_at_true_times(estimates) < 0.15
