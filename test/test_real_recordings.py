import json
from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, DopplerState, ImuSample, Localizer, Odometry, Scan
from steam_dicp_ros.core.numerics.rotations import poses_from_quaternions
from steam_dicp_ros.io.bags.bag import POINT_CLOUD, typestore
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.decoder import Decoder
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.reading import read_scans
from steam_dicp_ros.io.trajectories import Trajectory, read_trajectory
from steam_dicp_ros.tools.evaluation.metrics import evaluate, from_first_pose
from support.drives import directions_of, poses_of, stamps_of, track
from support.imu import track_with_imu
from support.places import located, mapped

WHERE_THE_PEERS_END = [15.32, -4.15, 0.22]
HELIPR_VELOCITY = np.array([22.18, 0.96, -0.66])  # m/s, which the data set took out of its Doppler


@pytest.mark.parametrize("preset", ["aeries_i", "paper"])
def test_kitti_ends_where_other_odometries_do(cli, real_data, tmp_path, preset):
    assert cli("run", real_data / "kitti_0005", "-o", tmp_path, "--config", preset)[0] == 0
    rows = np.loadtxt(tmp_path / "trajectory.tum")
    assert len(rows) == 40
    assert np.linalg.norm(rows[-1, 1:4] - WHERE_THE_PEERS_END) < 0.2


@pytest.mark.parametrize(
    ("name", "limit"), [("narrow_street", 0.8), ("narrow_sparse", 1.0), ("corridor", 0.3), ("turn_on_spot", 0.3)]
)
def test_sparse_narrow_and_indoor_scans_follow_the_reference(cli, real_data, tmp_path, name, limit):
    code, _, errors = cli("run", real_data / name, "-o", tmp_path)
    assert (code, "stepped by" in errors) == (0, False)  # narrow_street has many gaps
    poses, reference = (
        read_trajectory(file).poses for file in (tmp_path / "trajectory.tum", real_data / name / "reference.tum")
    )
    assert np.linalg.norm((poses - from_first_pose(poses, reference))[:, :3, 3], axis=1).max() < limit
    assert "lost" not in json.loads((tmp_path / "summary.json").read_text())["states"]


def test_a_4d_radar(cli, real_data, tmp_path):
    assert cli("run", real_data / "radar", "-o", tmp_path)[0] == 0
    summary = json.loads((tmp_path / "summary.json").read_text())
    assert summary["metrics"]["ate_m"] < 0.25
    assert summary["doppler"]["verified"] > 240


def test_a_flipped_field_is_found_on_a_fast_radar(real_data):
    scans = [scan for scan, _ in read_scans(open_recording(real_data / "radar"), Config(), 0, 30)]
    fast = [replace(scan, stamp_ns=scan.stamp_ns // 3, doppler=-3.0 * scan.doppler) for scan in scans[::3]]
    assert {one.health.doppler for one in track(fast)[2:]} == {DopplerState.FLIPPED}


def helipr_scans(real_data, velocity):
    scans = [scan for scan, _ in read_scans(open_recording(real_data / "helipr_aeva"), Config())]
    return [
        Scan(one.stamp_ns, one.points, one.time_offsets, one.doppler - directions_of(one) @ velocity) for one in scans
    ]


@pytest.mark.parametrize("index", range(3))
def test_the_speed_from_one_real_aeva_frame(real_data, index):
    estimate = Odometry().process(helipr_scans(real_data, HELIPR_VELOCITY)[index])
    assert abs(estimate.twist[0] - HELIPR_VELOCITY[0]) < min(0.12, 3.0 * estimate.twist_covariance[0, 0] ** 0.5)


@pytest.mark.parametrize(
    ("factor", "verdict"), [(1, "verified"), (0, "compensated"), (-1, "flipped"), (3.6, "misscaled")]
)
def test_real_foliage_gives_the_step_and_the_verdict(real_data, factor, verdict):
    second = track(helipr_scans(real_data, factor * HELIPR_VELOCITY)[:2])[1]
    assert second.health.doppler.value == verdict
    assert np.linalg.norm(second.pose[:3, 3] - 0.1 * HELIPR_VELOCITY) < (0.02 if factor == 1 else 0.35)


def test_ros1_messages_of_an_ouster_in_mcap(cli, real_data, tmp_path):
    code, _, errors = cli("run", real_data / "ouster_ros1_messages.mcap", "-o", tmp_path)
    rows = np.loadtxt(tmp_path / "trajectory.tum")
    assert (code, len(rows), "field 't', in ns" in errors) == (0, 2, True)
    assert rows[1, 0] - rows[0, 0] == pytest.approx(0.1, abs=0.005)


def test_absolute_times_at_an_unaligned_offset(real_data):
    message = typestore("cdr").deserialize_cdr((real_data / "absolute_time_pointcloud2.cdr").read_bytes(), POINT_CLOUD)
    records = message.data.view(
        {"names": ["xyz", "t"], "formats": ["(3,)<f4", "<f8"], "offsets": [0, 18], "itemsize": 26}
    )
    valid = np.isfinite(records["xyz"]).all(axis=1) & records["xyz"].any(axis=1)
    scan = Decoder(Config()).decode(Cloud.from_message(message))
    np.testing.assert_allclose(scan.time_offsets, records["t"][valid] - scan.stamp_ns * 1e-9, atol=2e-6, rtol=0)
    assert np.ptp(scan.time_offsets) == pytest.approx(0.05, abs=0.001)


def truth_of(packed):
    rows = packed["truth"]
    return Trajectory(poses_from_quaternions(rows[:, 1:4], rows[:, 4:]), np.round(1e9 * rows[:, 0]).astype(np.int64))


def keyframes(real_data, name, start, stop):
    """Of a packed recording, with their true and irregular stamps, and the true poses."""
    packed = np.load(real_data / f"{name}.npz")
    points = np.split((packed["points"] / 100).astype(np.float32), np.cumsum(packed["counts"])[:-1])
    scans = [Scan(round(1e9 * time), one) for time, one in zip(packed["times"], points, strict=True)]
    return scans[start:stop], truth_of(packed).at(stamps_of(scans[start:stop]))


@pytest.mark.parametrize(("name", "start", "stop", "percent"), [("kitti_00", 0, None, 0.85), ("nclt", 260, 640, 0.5)])
def test_keyframes_with_irregular_stamps(real_data, logged, name, start, stop, percent):
    scans, truth = keyframes(real_data, name, start, stop)
    odometry = Odometry()
    poses = poses_of([one for scan in scans if odometry.process(scan) for _, one in odometry.believed()])
    assert [line for line in logged if "clock" in line or "stamps" in line] == []
    assert evaluate(poses, truth)["drift_percent"] < percent


@pytest.mark.parametrize(("start", "stop"), [(0, 100), (25, 125), (785, 880), (795, 895), (830, 930)])
def test_a_segway_that_pitches_on_open_ground_does_not_run_away(real_data, start, stop):
    scans, truth = keyframes(real_data, "nclt", start, stop)
    odometry = Odometry()
    poses = poses_of([one for scan in scans if odometry.process(scan) for _, one in odometry.believed()])
    assert evaluate(poses, truth)["ate_m"] < 5.0


def test_kitti_with_an_imu_whose_gaps_are_filled_with_straight_lines(real_data):
    scans, truth = keyframes(real_data, "kitti_00", 0, None)
    samples = [ImuSample(round(1e9 * row[0]), row[1:4], row[4:]) for row in np.load(real_data / "kitti_00.npz")["imu"]]
    estimates = track_with_imu(scans, samples, imu_mount=(-0.81, 0.32, -0.8, 0.0, 0.0, 0.0))
    assert evaluate(poses_of(estimates), truth)["drift_percent"] < 0.85


def test_the_few_planes_that_face_along_a_corridor_hold_it(real_data):
    scans, truth = keyframes(real_data, "corridors", 0, None)
    assert evaluate(poses_of(track(scans)), truth)["drift_percent"] < 1.0


def radar_drive(real_data, name, first, seconds):
    """The estimates of a car's planar radars with its IMU, and the true poses. Its axes are those of the base."""
    packed = np.load(real_data / f"{name}.npz")
    order = [first, *(radar for radar in range(1, len(packed["mounts"]) + 1) if radar != first)]
    mounts = [(x, y, 0.0, 0.0, 0.0, yaw) for x, y, yaw in packed["mounts"][np.array(order) - 1]]
    odometry = Odometry(Config(lidars=tuple(map(str, order)), lidar_mounts=np.ravel(mounts), use_imu=True))
    odometry.mount_imu((0.0,) * 6, is_in_base=True)
    readings = packed["imu"] if "imu" in packed else np.insert(packed["yaw_rates"], [1, 1, 2, 2, 2], 0.0, axis=1)
    samples, estimates = [ImuSample(round(1e9 * row[0]), row[1:4], row[4:]) for row in readings[::-1]], []
    clouds = np.split((packed["points"] / 100).astype(np.float32), np.cumsum(packed["counts"])[:-1])
    for time, radar, rows in zip(packed["times"], packed["radars"], clouds, strict=True):
        while samples and samples[-1].stamp_ns < 1e9 * (time + 0.02):
            odometry.add_imu(samples.pop())
        scan = Scan(round(1e9 * time), rows[:, :3], None, rows[:, 3], sensor=str(radar))
        if time < packed["times"][0] + seconds and odometry.process(scan):
            estimates += [estimate for _, estimate in odometry.believed()]
    truth = truth_of(packed)
    estimates = [one for one in estimates if truth.stamps_ns[0] <= one.stamp_ns <= truth.stamps_ns[-1]]
    return estimates, truth.at(stamps_of(estimates))


@pytest.mark.parametrize(("name", "first"), [("four_radars", 2), ("five_radars_0103", 1), ("five_radars_0655", 1)])
def test_planar_radars_keep_their_gyroscope_and_teach_it_no_offset(real_data, name, first):
    estimates, truth = radar_drive(real_data, name, first, 30.0)
    assert not any(one.health.imu.is_fault for one in estimates if one.health.imu.value != "absent")
    assert evaluate(poses_of(estimates), truth)["ate_m"] < 0.4


def settled_scans(scans):
    odometry = Odometry()
    return [one.scan() for scan in scans if odometry.process(scan) for one in odometry.settled()]


def test_a_campus_path_is_found_again_backwards(real_data, tmp_path):
    pytest.importorskip("gtsam", reason="the extra `maps` is not installed")
    (survey, survey_truth), (visit, truth) = (keyframes(real_data, "nclt", *one) for one in ((260, 420), (470, 640)))
    (closed := mapped(settled_scans(survey))).save(tmp_path)
    poses, errors = located(Localizer(tmp_path), settled_scans(visit)), []
    for pose, true in zip(poses, truth, strict=False):
        near = np.argmin(np.linalg.norm((survey_truth[: len(closed.poses)] - true)[:, :3, 3], axis=1))
        errors += [] if pose is None else [closed.poses[near] @ np.linalg.inv(survey_truth[near]) @ true - pose.pose]
    distances = np.linalg.norm(np.array(errors)[:, :3, 3], axis=1)
    assert len(distances) > 150 and np.median(distances) < 0.3 and distances.max() < 0.6


def test_kittis_loops_are_closed_and_its_look_alike_street_is_not(real_data):
    pytest.importorskip("gtsam", reason="the extra `maps` is not installed")
    scans, truth = keyframes(real_data, "kitti_00", 0, None)
    closed = mapped(settled_scans(scans))
    assert evaluate(closed.poses, truth[: len(closed.poses)])["ate_m"] < 1.3
    for loop in closed.loops:
        assert np.linalg.norm((truth[loop.earlier] - truth[loop.later])[:3, 3]) < 100.0
