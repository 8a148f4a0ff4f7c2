"""Tracking on simulated drives."""

from dataclasses import asdict, replace

import numpy as np
import pytest

from steam_dicp_ros import Config, DopplerState, Odometry, TrackingState
from steam_dicp_ros.core.numerics import se3
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.tools.evaluation.metrics import from_first_pose
from steam_dicp_ros.tools.simulation.drive import Drive
from support.drives import HIGHWAY, RAYS, REALISTIC, STREETS, TUNNEL, poses_of, scans_of, score, stamps_of, track

MOUNT = (1.4, -0.3, 1.6, 0.05, -0.1, 1.2)


@pytest.mark.parametrize("pattern", ["bands", "raster", "spinning"])
@pytest.mark.parametrize("scene", ["tunnel", "highway", "streets", "convoy"])
def test_it_tracks_from_the_first_scan_at_speed(scene, pattern):
    drive = Drive(scene, seed=7, rays=40_000, pattern=pattern)
    estimates = track(drive.scans(80))
    result = score(drive, estimates)
    np.testing.assert_allclose(estimates[0].pose, np.eye(4), atol=1e-6)
    assert estimates[0].twist[0] == pytest.approx(drive.twists([estimates[0].stamp_ns])[0, 0], abs=0.1)
    assert estimates[0].health.state is TrackingState.STARTING
    # Trucks hide most of what fixes the heading in a convoy.
    states = {one.health.state for one in estimates[2:]}
    assert states - {TrackingState.DEGRADED if scene == "convoy" else None} == {TrackingState.TRACKING}
    assert result["final_error_m"] < (0.03 if scene == "convoy" else 0.004) * result["length_m"]
    assert result["step_m"] < (0.025 if scene == "convoy" else 0.004)


@pytest.mark.parametrize(
    "settings",
    [
        asdict(load_config("paper")),
        asdict(load_config("paper", ["use_doppler=false"])),
        asdict(load_config("fast")),
        {"use_doppler": False},
        {"states_per_scan": 4},
        {"remove_moving_points": False},
        {"states_per_scan": 1, "map_delay": 2, "window_size": 3},
        {"dense_doppler": False},
        {"spans_per_scan": 1},
        {"spans_per_scan": 64, "states_per_scan": 3},
    ],
)
def test_every_option_tracks(settings):
    assert score(STREETS, track(scans_of(STREETS, 30), **settings))["final_error_m"] < 0.2


def test_without_doppler_it_finds_highway_speed_from_geometry():
    estimates = track(scans_of(HIGHWAY, 15), use_doppler=False)
    assert estimates[-1].health.doppler is DopplerState.DISABLED
    assert score(HIGHWAY, estimates)["final_error_m"] < 1.0


def test_the_same_input_gives_the_same_output_with_any_threads_and_after_a_reset():
    scans, odometry = scans_of(STREETS, 12), Odometry()
    first = poses_of(map(odometry.process, scans))
    odometry.reset()
    assert len(odometry.local_map()) == 0
    np.testing.assert_array_equal(poses_of(map(odometry.process, scans)), first)
    np.testing.assert_array_equal(poses_of(track(scans, threads=3)), first)


def test_preparing_ahead_changes_nothing():
    scans, odometry = scans_of(STREETS, 12), Odometry()
    frames = [odometry.prepare(scan) for scan in scans]
    np.testing.assert_array_equal(poses_of(map(odometry.update, frames)), poses_of(track(scans)))


def test_a_mount_that_is_offset_and_rotated():
    mount, odometry = pose_from_mount(MOUNT), Odometry(Config(sensor_mount=MOUNT))
    estimates = [odometry.process(scan) for scan in scans_of(STREETS, 30)]
    stamps = stamps_of(estimates)
    truth = from_first_pose(poses_of(estimates), STREETS.poses(stamps) @ np.linalg.inv(mount))
    np.testing.assert_allclose(estimates[0].pose, np.eye(4), atol=1e-6)
    np.testing.assert_allclose(poses_of(estimates), truth, atol=0.06)
    np.testing.assert_allclose(
        [one.twist for one in estimates[3:]], STREETS.twists(stamps[3:]) @ se3.adjoint(mount).T, atol=0.1
    )

    world_odom = STREETS.motion.poses(np.zeros(1))[0] @ STREETS.poses(stamps[:1])[0] @ np.linalg.inv(mount)
    heights = odometry.local_map() @ world_odom[2, :3] + world_odom[2, 3]
    assert np.percentile(heights, 10) == pytest.approx(0.0, abs=0.1)


def test_the_lidar_may_look_along_its_y_axis():
    turn = pose_from_mount((0, 0, 0, 0, 0, np.pi / 2))
    scans = [replace(scan, points=scan.points @ turn[:3, :3].T) for scan in scans_of(TUNNEL, 60)]
    assert score(TUNNEL, track(scans, sensor_mount=(0, 0, 0, 0, 0, -np.pi / 2)))["final_error_m"] < 0.4


def test_a_tunnels_axis_is_reported_and_shows_in_the_covariance():
    inside = track(scans_of(TUNNEL, 100, 60), sensor_mount=(0, 0, 0, 0, 0, np.pi / 2))[-1]
    outside = track(scans_of(STREETS, 20))[-1]
    assert len(outside.health.unconstrained) == 0
    assert np.abs(inside.health.unconstrained[:, 1]).tolist() == pytest.approx([1.0], abs=0.02)
    variances, axes = np.linalg.eigh(inside.pose_covariance[:3, :3])
    assert abs(axes[:, 2] @ inside.pose[:3, 1]) > 0.99
    assert variances[2] > 100 * max(variances[1], np.trace(outside.pose_covariance[:3, :3]))


@pytest.mark.parametrize(
    "drive", [TUNNEL, HIGHWAY, STREETS, replace(STREETS, shake=4.0, doppler_noise=0.12), *REALISTIC.values()], ids=str
)
def test_covariances_match_real_errors(drive):
    estimates = track(scans_of(drive, 100), sensor_mount=MOUNT)[5:]
    mount, stamps = pose_from_mount(MOUNT), stamps_of(estimates)

    def normalised(errors, covariances):
        return (
            np.mean(
                [
                    error @ np.linalg.solve(covariance, error)
                    for error, covariance in zip(errors, covariances, strict=True)
                ]
            )
            / 6
        )

    errors = np.array([one.twist for one in estimates]) - drive.twists(stamps) @ se3.adjoint(mount).T
    assert 0.3 < normalised(errors, [one.twist_covariance for one in estimates]) < 3.0

    # The pose's covariance is relative to the local map, so it is held against the error made in one second.
    poses, truth, errors = poses_of(estimates), drive.poses(stamps) @ np.linalg.inv(mount), []
    for index in range(10, len(poses)):
        expected = poses[index - 10] @ np.linalg.inv(truth[index - 10]) @ truth[index]
        errors.append(np.kron(np.eye(2), expected[:3, :3]) @ se3.between(expected, poses[index]))
    assert (
        (0.2 if drive.lidar == "realistic" else 0.1)
        < normalised(errors, [one.pose_covariance for one in estimates[10:]])
        < 5.0
    )


def test_estimating_the_bias_pays_in_a_tunnel():
    scans = scans_of(replace(TUNNEL, doppler_noise=0.12), 120)
    on, off = (score(TUNNEL, track(scans, estimate_doppler_bias=choice))["step_m"] for choice in (True, False))
    assert on < 0.6 * off


def test_pose_and_twist_at_any_time_in_the_window():
    odometry = Odometry()
    estimates, settled = [], []
    for scan in scans_of(STREETS, 12):
        estimates.append(odometry.process(scan))
        settled += odometry.settled()
    assert [one.end_ns for one in (*settled, *odometry.window())] == stamps_of(estimates).tolist()
    assert len(settled) == 7
    end, origin = estimates[-1].stamp_ns, np.linalg.inv(STREETS.poses([estimates[0].stamp_ns])[0])
    np.testing.assert_allclose(odometry.state_at(end)[0], estimates[-1].pose, atol=1e-9)
    for stamp in range(end - 500_000_000, end, 37_000_000):
        pose, twist = odometry.state_at(stamp)
        np.testing.assert_allclose(pose, origin @ STREETS.poses([stamp])[0], atol=0.03)
        np.testing.assert_allclose(twist, STREETS.twists([stamp])[0], atol=0.04)
    with pytest.raises(ValueError, match="outside the window"):
        odometry.state_at(end + 1)


def test_a_time_budget_sheds_keypoints_and_no_scan():
    free, pressed = (track(scans_of(STREETS, 30), time_budget_ms=budget) for budget in (0.0, 0.001))
    assert pressed[-1].health.keypoints < 0.5 * free[-1].health.keypoints
    assert score(STREETS, pressed)["final_error_m"] < 0.2


def test_the_map_stays_bounded_on_a_long_drive():
    odometry, sizes = Odometry(Config(map_radius=60.0)), []
    for scan in replace(HIGHWAY, rays=RAYS // 3).scans(400):
        position = odometry.process(scan).pose[:3, 3]
        sizes.append(len(odometry.local_map()))
    assert np.linalg.norm(odometry.local_map() - position, axis=1).max() < 61.0
    assert max(sizes[300:]) < 1.5 * max(sizes[:150])
    assert len(odometry.window()) == 5


def test_settings_whose_mechanism_is_gone_are_accepted_and_change_nothing():
    gone = {"motion_prior": "singer", "singer_decay": 5.0, "qc_jerk": (1.0,) * 6, "joint_robust_cost": True}
    scans = scans_of(STREETS, 6)
    np.testing.assert_array_equal(poses_of(track(scans, **gone)), poses_of(track(scans)))
