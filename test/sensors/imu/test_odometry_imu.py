"""The gyroscope and its faults, levelling, prediction and undistortion, through the library."""

from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, ConfigError, ImuSample, Odometry, Scan
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.numerics.se3 import between
from support.clouds import point_time_ns
from support.drives import STREETS, poses_of, scans_of, score, states_of, track
from support.imu import (
    TURNED,
    estimates_with_imu,
    imu_states,
    mounted,
    samples_of,
    seconds_of,
    track_with_imu,
    with_rates,
)

COUNT, RNG = 50, np.random.default_rng(0)
SCANS, SAMPLES = scans_of(STREETS, COUNT), samples_of(STREETS, COUNT)


def ground_only(scan):
    low = scan.points[:, 2] < -1.7
    near = low & (np.abs(scan.points[:, 1]) < 3.0)
    return Scan(scan.stamp_ns, scan.points[near], scan.time_offsets[near], scan.doppler[near])


def turn_error(estimates):
    truth = STREETS.poses(np.array([estimates[0].stamp_ns, estimates[-1].stamp_ns]))
    return np.degrees(np.linalg.norm(between(np.linalg.solve(*truth), estimates[-1].pose)[3:]))


def shifted(seconds):
    return [replace(one, stamp_ns=one.stamp_ns + round(seconds * 1e9)) for one in SAMPLES]


def test_it_starts_while_moving_and_holds_the_heading_on_bare_ground():
    scans = SCANS[:25] + [ground_only(scan) for scan in SCANS[25:]]
    alone, fused = track(scans), track_with_imu(scans, mounted(SAMPLES, TURNED), imu_mount=TURNED)
    assert imu_states(fused)[0] == "unverified" and set(imu_states(fused)[15:]) == {"verified"}
    assert states_of(alone)[-1] == "degraded" and set(states_of(fused)[1:]) == {"tracking"}
    assert turn_error(fused) < min(0.1, 0.5 * turn_error(alone))


def test_it_bridges_a_covered_lidar():
    scans = [Scan(scan.stamp_ns, scan.points[:0]) if 25 <= n < 45 else scan for n, scan in enumerate(SCANS)]
    assert turn_error(track_with_imu(scans, SAMPLES)[:45]) < 0.12 < turn_error(track(scans)[:45])


def test_samples_are_ignored_without_use_imu():
    estimates = list(estimates_with_imu(Odometry(), SCANS[:8], SAMPLES))
    assert set(imu_states(estimates)) == {"disabled"}
    assert np.array_equal(poses_of(estimates), poses_of(track(SCANS[:8])))


FAULTS = {
    "none": ([], "absent", "no samples"),
    "degrees": (with_rates(SAMPLES, np.degrees), "misscaled", "reads in degrees"),
    "turned": (mounted(SAMPLES, TURNED), "misaligned", "imu_mount"),
    "mirrored": (with_rates(SAMPLES, np.negative), "misaligned", "mirrored"),
    "late stamps": (shifted(0.08), "late", "ms off"),
    "another clock": (shifted(-37.0), "late", "one clock"),
    "stops": (SAMPLES[:250], "absent", "dropped out"),
    "frozen": (with_rates(SAMPLES, np.zeros_like), "absent", "frozen"),
    "noise": (
        with_rates(SAMPLES, lambda _: RNG.normal(0, 0.5, 3)),
        "inconsistent",
        "differ",
    ),
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_faulty_imu_is_named_and_left_out(fault):
    samples, state, cause = FAULTS[fault]
    ahead, has_cure = {"another clock": -36.89}.get(fault, 0.11), fault in ("degrees", "turned", "late stamps")
    estimates = track_with_imu(SCANS, samples, ahead, calibrate=not has_cure)
    assert imu_states(estimates)[-1] == state and cause in estimates[-1].health.message
    assert set(states_of(estimates)[1:]) == {"tracking"}
    assert score(STREETS, estimates)["final_error_m"] < 0.1


def test_an_imu_that_arrives_late_is_named_and_left_out():
    estimates = track_with_imu(SCANS[:20], SAMPLES, ahead=0.04)
    assert set(imu_states(estimates)) == {"late"} and "older than the scan" in estimates[-1].health.message
    np.testing.assert_allclose(poses_of(estimates), poses_of(track(SCANS[:20])), atol=1e-3)


def test_saturation_and_a_dropout_cost_only_their_scans():
    samples = [one for one in SAMPLES if not 3.52 < seconds_of(one) < 3.78]
    samples = [
        replace(one, angular_velocity=(0.0, 0.0, 4.36)) if 2.52 < seconds_of(one) < 2.58 else one for one in samples
    ]
    estimates = track_with_imu(SCANS, samples)
    unused = {n: state for n, state in enumerate(imu_states(estimates)) if n > 15 and state != "verified"}
    assert unused == {25: "saturated", 35: "late", 36: "absent", 37: "absent"}
    assert "4.36 rad/s" in estimates[25].health.message and turn_error(estimates) < 0.05


@pytest.mark.parametrize(("calibrate", "meanwhile"), [(False, "misscaled"), (True, "verified")])
def test_a_verdict_is_revised_in_both_directions(calibrate, meanwhile):
    samples = samples_of(STREETS, 90)
    samples = [with_rates([one], np.degrees)[0] if 2.0 < seconds_of(one) < 5.0 else one for one in samples]
    estimates = track_with_imu(scans_of(STREETS, 90), samples, calibrate=calibrate)
    assert [imu_states(estimates)[n] for n in (19, 49, 89)] == ["verified", meanwhile, "verified"]
    assert score(STREETS, estimates)["final_error_m"] < 0.15


@pytest.mark.parametrize("unit", [1.0, 1.0 / 9.81])
def test_levelling_a_start_that_is_tilted_by_ten_degrees(unit):
    tilt = (0.0, 0.0, 0.0, np.radians(6.0), np.radians(8.0), 0.0)
    turn, drive = pose_from_mount(tilt), replace(STREETS, seed=0)  # an accelerometer whose bias tilts it by under 0.3°
    scans = [replace(scan, points=scan.points @ turn[:3, :3]) for scan in scans_of(drive, COUNT)]
    samples = [
        replace(one, linear_acceleration=unit * np.array(one.linear_acceleration))
        for one in mounted(samples_of(drive, COUNT), tilt)
    ]
    odometry = Odometry(Config(use_imu=True, level_with_gravity=True))
    estimates = list(estimates_with_imu(odometry, scans, samples))
    true_up = (drive.motion.poses(np.array([COUNT * 0.1 - 0.005]))[0] @ turn)[2, :3]
    assert np.degrees(np.arccos(estimates[-1].pose[2, :3] @ true_up)) < 0.5
    assert abs(estimates[-1].pose[2, 3]) < 0.02 * np.linalg.norm(estimates[-1].pose[:3, 3])
    for points in (odometry.local_map(), odometry.keypoints(), odometry.window()[-1].points()):
        assert abs(np.quantile(points[:, 2], 0.1) - estimates[-1].pose[2, 3] + 1.8) < 0.4  # the road


def test_without_an_accelerometer_nothing_is_levelled_and_the_log_says_so(logged):
    samples = [replace(one, linear_acceleration=(0.0, 0.0, 0.0)) for one in SAMPLES]
    assert np.allclose(track_with_imu(SCANS[:3], samples, level_with_gravity=True)[0].pose, np.eye(4), atol=1e-3)
    assert sum("not levelled" in line for line in logged) == 1
    with pytest.raises(ConfigError, match="needs use_imu"):
        Config(level_with_gravity=True)


def test_an_initial_pose_moves_every_output_and_changes_nothing_else():
    initial, mount = (5e5, -4e6, 30.0, 0.1, -0.2, 2.0), (1.0, 0.0, 2.0, 0.0, 0.0, 0.3)
    plain, placed = (Odometry(Config(sensor_mount=mount, initial_pose=pose)) for pose in ((), initial))
    start = pose_from_mount(initial)
    for scan in SCANS[:8]:
        expected, estimate = plain.process(scan), placed.process(scan)
        np.testing.assert_allclose(estimate.pose, start @ expected.pose, rtol=0, atol=1e-6)
    np.testing.assert_allclose(placed.state_at(estimate.stamp_ns)[0], estimate.pose, rtol=0, atol=1e-6)
    np.testing.assert_allclose(
        placed.local_map(), plain.local_map() @ start[:3, :3].T + start[:3, 3], rtol=0, atol=1e-6
    )


@pytest.mark.parametrize(("use_imu", "degrees"), [(True, 0.05), (False, 0.5)])
def test_predictions_follow_the_truth_grow_less_certain_and_stop(use_imu, degrees):
    odometry = Odometry(Config(use_imu=use_imu))
    assert odometry.predict(SCANS[0].stamp_ns) is None
    last = list(estimates_with_imu(odometry, SCANS[:30], SAMPLES, ahead=0.22))[-1]
    stamps = last.stamp_ns + np.arange(0, 110, 10) * 10**6
    predicted, truth = [odometry.predict(stamp) for stamp in stamps], STREETS.poses(stamps)
    errors = np.array(
        [
            between(np.linalg.solve(truth[0], true), np.linalg.solve(last.pose, one.pose))
            for one, true in zip(predicted, truth, strict=True)
        ]
    )
    assert np.linalg.norm(errors[:, :3], axis=1).max() < 0.02 and np.degrees(np.abs(errors[:, 3:]).max()) < degrees
    np.testing.assert_allclose(predicted[0].pose_covariance, last.pose_covariance)
    assert (np.diff([np.trace(one.pose_covariance) for one in predicted]) > 0.0).all()
    assert odometry.predict(last.stamp_ns - 1) is None and odometry.predict(last.stamp_ns + 10**9) is None


def test_undistorted_points_are_where_the_lidar_would_see_them_from_the_scans_end():
    odometry = Odometry()
    last = [odometry.process(scan) for scan in SCANS[:10]][-1]
    scan = SCANS[9]
    seen_from = np.linalg.inv(STREETS.poses(np.array([last.stamp_ns]))) @ STREETS.poses(point_time_ns(scan))
    expected = np.einsum("nij,nj->ni", seen_from[:, :3, :3], scan.points) + seen_from[:, :3, 3]
    assert np.linalg.norm(odometry.undistorted_points() - expected, axis=1).mean() < 0.02
    assert np.linalg.norm(scan.points - expected, axis=1).mean() > 0.3


def test_reset_forgets_the_imus_samples():
    odometry = Odometry(Config(use_imu=True))
    list(estimates_with_imu(odometry, SCANS[:5], SAMPLES))
    odometry.reset()
    again, fresh = [odometry.process(scan) for scan in SCANS[:5]], track_with_imu(SCANS[:5], [])
    assert imu_states(again) == imu_states(fresh)
    np.testing.assert_array_equal(poses_of(again), poses_of(fresh))


def test_a_new_map_keeps_the_gyroscopes_bias():
    odometry = Odometry(Config(use_imu=True))
    list(estimates_with_imu(odometry, SCANS[:35], with_rates(SAMPLES, lambda rate: rate + 0.015)))
    window, place = odometry._tracker.window, odometry._imu.bias.place
    learned = window.solver.bias[place][:3]
    window.begin_map(window.segments[-1].frame, np.eye(4), window.newest_state().twist)
    assert np.linalg.norm(learned) > 0.01
    np.testing.assert_allclose(window.solver.bias[place][:3], learned, atol=0.001)


def test_the_imu_keeps_its_state_while_a_stamp_is_in_doubt():
    scans = [replace(scan, stamp_ns=scan.stamp_ns + 10**12 * (n == 20)) for n, scan in enumerate(SCANS[:21])]
    odometry = Odometry(Config(use_imu=True))
    before = list(estimates_with_imu(odometry, scans[:20], SAMPLES))[-1].health
    health = odometry.process(scans[20]).health
    assert health.stamp_in_doubt and health.imu is before.imu and health.imu.is_used


def test_the_accelerometer_carries_the_position_of_a_covered_lidar():
    scans = [Scan(scan.stamp_ns, scan.points[:0]) if n >= 30 else scan for n, scan in enumerate(SCANS)]
    gyroscope = [ImuSample(one.stamp_ns, one.angular_velocity) for one in SAMPLES]
    whole, without = (score(STREETS, track_with_imu(scans, one))["final_error_m"] for one in (SAMPLES, gyroscope))
    assert whole < min(0.15, 0.5 * without)


def test_spikes_and_repeated_readings_do_no_harm():
    samples = [
        replace(one, angular_velocity=(3.0, -2.0, 1.0)) if n % 97 == 50 else one for n, one in enumerate(SAMPLES)
    ]
    samples = [replace(one, stamp_ns=one.stamp_ns + late) for one in samples for late in (0, 2_000_000)]
    estimates = track_with_imu(SCANS, samples)
    assert imu_states(estimates)[-1] == "verified" and turn_error(estimates) < 0.05


def test_an_accelerometer_with_the_opposite_sign_never_turns_the_frame_over():
    samples = [replace(one, linear_acceleration=-np.array(one.linear_acceleration)) for one in SAMPLES]
    assert poses_of(track_with_imu(SCANS, samples, level_with_gravity=True))[:, 2, 2].min() > 0.99
