import json
import shutil
from functools import partial

import numpy as np
import pytest

from steam_dicp_ros import Config, InputError, Scan
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.io.datasets.layouts import LAYOUTS
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.mounts import with_recorded_mount
from steam_dicp_ros.io.reading import read_scans
from steam_dicp_ros.tools.cli.arguments import FORMATS, LIDARS, SCENES
from steam_dicp_ros.tools.simulation import lidars, scenes
from support import recordings
from support.drives import STREETS, poses_of, scans_of, track
from support.recordings import save

SCANS = scans_of(STREETS, 25)


def run(cli, tmp_path, write):
    folder = tmp_path / "data/scans/04"
    write(folder, SCANS, STREETS)
    code, _, errors = cli("run", folder, "-o", tmp_path / "out")
    assert code == 0
    return json.loads((tmp_path / "out/summary.json").read_text()), np.loadtxt(tmp_path / "out/trajectory.tum"), errors


@pytest.mark.parametrize(
    ("name", "write"),
    [
        ("aeva", recordings.write_aeva),
        ("boreas", recordings.write_boreas),
        ("boreas", partial(recordings.write_boreas, beam_first=True)),
        ("boreas-no-beam", partial(recordings.write_boreas, beam=False)),
        ("boreas-rt", recordings.write_boreas_rt),
        ("helipr", recordings.write_helipr),
        ("helipr", partial(recordings.write_helipr, earlier_ns=10**16)),
        ("aevascenes", recordings.write_aevascenes),
        ("pcd", recordings.write_pcd),
        ("ply", recordings.write_ply),
    ],
)
def test_each_layout_with_doppler_and_time_gives_the_same_trajectory(cli, tmp_path, name, write):
    summary, rows, errors = run(cli, tmp_path, write)
    assert summary["input_format"] == name
    assert "warning" not in errors
    assert np.linalg.norm(rows[:, 1:4] - poses_of(track(SCANS))[:, :3, 3], axis=1).max() < 0.002
    assert summary["metrics"]["poses"] == 25
    assert summary["metrics"]["step_m"] < 0.002


@pytest.mark.parametrize(
    ("name", "write", "warnings"),
    [
        ("doppler-icp", recordings.write_doppler_icp, ["instantaneous"]),
        ("kitti", recordings.write_kitti, ["instantaneous", "STEAM-ICP"]),
        ("kitti-raw", recordings.write_kitti_raw, ["instantaneous", "STEAM-ICP"]),
        ("kitti-raw", recordings.write_kitti_360, ["instantaneous", "STEAM-ICP"]),
        ("kitti-ply", recordings.write_kitti_ply, ["STEAM-ICP"]),
    ],
)
def test_the_other_layouts_warn_and_track_in_streets(cli, tmp_path, name, write, warnings):
    summary, rows, errors = run(cli, tmp_path, write)
    assert (summary["input_format"], len(rows)) == (name, 25)
    assert [errors.count(warning) for warning in warnings] == [1] * len(warnings)
    assert summary["metrics"]["ate_m"] < 0.15


@pytest.mark.parametrize("write", [recordings.write_kitti, recordings.write_kitti_raw, recordings.write_kitti_360])
def test_kitti_ground_truth_is_moved_to_the_lidar(tmp_path, write):
    write(tmp_path / "a/b", SCANS, STREETS)
    poses = open_recording(tmp_path / "a/b").ground_truth().trajectory.poses[-20:]
    truth = STREETS.poses([scan.stamp_ns + 48_000_000 for scan in SCANS[-20:]])
    np.testing.assert_allclose(np.linalg.inv(poses[0]) @ poses, np.linalg.inv(truth[0]) @ truth, atol=2e-3)


def test_the_papers_kitti_corrections(tmp_path):
    low = SCANS[0].points.copy()
    low[100:110, 2] = -6.0
    recordings.write_kitti_ply(tmp_path, [type(SCANS[0])(0, low, SCANS[0].time_offsets)], STREETS)
    scan, _ = next(read_scans(open_recording(tmp_path), Config()))
    np.testing.assert_allclose(scan.points, np.delete(low, np.s_[100:110], axis=0), atol=1e-4)
    assert scan.time_span() == pytest.approx((0.0, 0.1), abs=1e-6)


def test_boreas_bias_is_subtracted_by_beam_sweep_and_azimuth(tmp_path):
    # x, y, z, intensity, Doppler, time, beam
    points = [[9, -1, 0, 0, 0, 0.0, 0], [9, 1, 0, 0, 0, 0.01, 0], [1, 9, 0, 0, 0, 0.06, 0], [1, -9, 0, 0, 0, 0.1, 3]]
    save(tmp_path / "aeva/1660000000000000.bin", np.array(points, "<f4").tobytes())
    save(tmp_path / "aeva_calib/rt_part.csv", "0,0.5\n" * 4)
    for beam in range(4):
        save(tmp_path / f"aeva_calib/azi_minmax_{beam}.csv", "-1,1\r\n-1,1\r\n")
        save(tmp_path / f"aeva_calib/vel_mean_{beam}.csv", f"{beam}.1,{beam}.2\n{beam}.3,{beam}.4\n")
    assert next(open_recording(tmp_path, "boreas").clouds()).column("velocity").tolist() == pytest.approx(
        [-0.1, -0.2, -0.4, -3.3]
    )
    save(tmp_path / "aeva_calib/vel_mean_2.csv", "1,2\n")
    with pytest.raises(InputError, match=r"beam 2 .* disagree"):
        next(open_recording(tmp_path, "boreas").clouds())


def test_files_sort_by_number_and_strays_are_ignored(tmp_path):
    recordings.write_aeva(tmp_path, SCANS[:12], STREETS)
    for name in (".DS_Store", "._3.bin", "3 (copy).bin", "notes.bin", "backup_3.bin", "4.bin.tmp", "77.bin/inner"):
        save(tmp_path / "frames" / name, "stray")
    for path in (tmp_path, tmp_path / "frames"):
        read = [(scan.stamp_ns, len(scan.points)) for scan, _ in read_scans(open_recording(path), Config())]
        assert read == [(scan.stamp_ns, len(scan.points)) for scan in SCANS[:12]]


def test_deleted_scans_keep_their_stamps_and_missing_stamps_are_refused(tmp_path):
    recordings.write_aeva(tmp_path, SCANS[:5], STREETS)
    (tmp_path / "frames/2.bin").unlink()
    assert open_recording(tmp_path).stamps_ns == [SCANS[index].stamp_ns for index in (0, 1, 3, 4)]
    save(tmp_path / "timestamps.txt", "0\n0.1\n")
    with pytest.raises(InputError, match="has 2 lines for the 4 scans"):
        next(open_recording(tmp_path).clouds())


@pytest.mark.parametrize("earlier_ns", [0, 10**16])
@pytest.mark.parametrize("points", [1000, 25 * 29])  # the second fills a file with either size of record
def test_heliprs_record_size_is_told_from_the_data(tmp_path, earlier_ns, points):
    whole = SCANS[0]
    scan = Scan(whole.stamp_ns, whole.points[:points], whole.time_offsets[:points], whole.doppler[:points])
    recordings.write_helipr(tmp_path, [scan], STREETS, earlier_ns)
    next(tmp_path.glob("LiDAR/Aeva/*.bin")).rename(tmp_path / "LiDAR/Aeva/000007.bin")
    read, _ = next(read_scans(open_recording(tmp_path), Config()))
    np.testing.assert_array_equal(read.points, scan.points)
    np.testing.assert_array_equal(read.doppler, scan.doppler)


def test_an_unclear_layout_asks_for_the_format(tmp_path, logged):
    recordings.write_kitti(tmp_path / "both", SCANS[:2], STREETS)
    recordings.write_doppler_icp(tmp_path / "both", SCANS[:2], STREETS)
    shutil.copytree(tmp_path / "both/velodyne", tmp_path / "bare")
    with pytest.raises(InputError, match="choose with --format: doppler-icp, kitti"):
        open_recording(tmp_path / "both")
    with pytest.raises(InputError, match="name it with --format"):
        open_recording(tmp_path / "bare")
    with pytest.raises(InputError, match=r"give one of its sequences: .*both"):
        open_recording(tmp_path)
    assert open_recording(tmp_path / "bare", "kitti").stamps_ns == [0, 100_000_000]
    assert "assuming 10 Hz" in logged[-1]


def test_a_file_over_the_limit_is_refused_unread(tmp_path):
    save(tmp_path / "velodyne/0.bin", b"")
    with (tmp_path / "velodyne/0.bin").open("wb") as file:
        file.truncate(16 << 30)
    assert "the limit is 5,000,000" in str(next(open_recording(tmp_path).clouds()))


def test_the_command_line_offers_every_layout_and_scene():
    assert list(LIDARS) == list(lidars.LIDARS)
    assert (list(FORMATS), list(SCENES)) == ([*LAYOUTS, "aevascenes"], list(scenes.SCENES))


def first_scan(folder, layout=None, topic=None, **settings):
    return next(read_scans(open_recording(folder, layout, topic), Config(**settings)))[0]


def true_motion(stamps):
    poses = STREETS.poses(stamps)
    return np.linalg.inv(poses[0]) @ poses


def test_hercules_has_its_ground_truth_and_only_helipr_is_called_compensated(tmp_path, logged):
    recordings.write_helipr(tmp_path, SCANS[:3], STREETS)
    first_scan(tmp_path)
    assert sum("HeLiPR's Doppler is ego-compensated" in line for line in logged) == 1
    (tmp_path / "LiDAR_GT").rename(tmp_path / "PR_GT")
    first_scan(tmp_path)
    assert sum("ego-compensated" in line for line in logged) == 1
    assert list(open_recording(tmp_path).ground_truth().trajectory.stamps_ns) == [one.stamp_ns for one in SCANS[:3]]


def test_doppler_icp_counts_from_one_and_has_the_vehicles_poses(tmp_path):
    recordings.write_doppler_icp(tmp_path, SCANS[:6], STREETS)
    for number in (1, 4):
        (tmp_path / f"point_clouds/{number:05}.bin").unlink()
    recording = open_recording(tmp_path)
    assert np.round((np.array(recording.stamps_ns) - SCANS[0].stamp_ns) * 1e-8 - 0.48).tolist() == [1, 2, 4, 5]
    truth = recording.ground_truth().trajectory
    np.testing.assert_allclose(np.linalg.inv(truth.poses[0]) @ truth.poses, true_motion(truth.stamps_ns), atol=1e-6)
    mount = with_recorded_mount(Config(base_frame="base_link"), recording).sensor_mount
    np.testing.assert_allclose(pose_from_mount(mount), recordings.VEHICLE_LIDAR, atol=1e-9)
    save(tmp_path / "calibration.json", "{}")
    with pytest.raises(InputError, match="has no T_V_to_S"):
        recording.ground_truth()


def test_aevascenes_offers_each_lidar_with_its_mount_and_truth(tmp_path):
    recordings.write_aevascenes(tmp_path, SCANS[:4], STREETS, rear=True)
    np.testing.assert_array_equal(first_scan(tmp_path).doppler, SCANS[0].doppler)
    assert first_scan(tmp_path, "aevascenes", "rear_wide_lidar").points[:, 0].mean() < 0.0
    truth = open_recording(tmp_path).ground_truth().trajectory
    np.testing.assert_allclose(np.linalg.inv(truth.poses[0]) @ truth.poses, true_motion(truth.stamps_ns), atol=1e-6)
    with pytest.raises(InputError, match="choose with --topic: rear_wide_lidar, front_wide_lidar"):
        open_recording(tmp_path, topic="roof")
    save(next(tmp_path.glob(f"*/front_wide_lidar_{SCANS[1].stamp_ns}.npz")), b"PK\x03\x04")
    assert "cannot read front_wide_lidar" in str(list(open_recording(tmp_path).clouds())[1])
    save(tmp_path / "sequence.json", '{"frames": []}')
    with pytest.raises(InputError, match="is not an index of AevaScenes"):
        open_recording(tmp_path)


def test_aevascenes_runs_on_all_its_lidars(cli, tmp_path):
    recordings.write_aevascenes(tmp_path / "scene", SCANS, STREETS, rear=True)
    assert cli("run", tmp_path / "scene", "-o", tmp_path / "out", "--set", "base_frame=vehicle")[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert list(summary["lidars"]) == ["front_wide_lidar", "rear_wide_lidar"] and summary["frames"] == len(SCANS)
    assert summary["lidars"]["rear_wide_lidar"]["active"] > 0 and summary["metrics"]["final_error_m"] < 0.1


def test_the_first_release_of_aevascenes_runs_on_geometry(tmp_path, logged):
    recordings.write_aevascenes(tmp_path, SCANS[:2], STREETS, raw=False)
    scan = first_scan(tmp_path)
    assert (scan.doppler, scan.time_offsets) == (None, None)
    assert any("compensated clouds only" in line for line in logged)


@pytest.mark.parametrize("spare", [0, 1])  # without, the file is whole 16-byte points too
@pytest.mark.parametrize("order", ["as scanned", "shuffled"])
def test_a_bin_of_xyz_alone_is_not_scrambled(tmp_path, logged, spare, order):
    points = SCANS[0].points[: 4000 + spare]
    points = points if order == "as scanned" else np.random.default_rng(0).permutation(points)
    save(tmp_path / "000000.bin", np.ascontiguousarray(points).tobytes())
    np.testing.assert_array_equal(first_scan(tmp_path, "kitti").points, points)
    assert any("x, y and z alone" in line for line in logged)


def test_a_bin_of_more_floats_than_its_format_is_refused(tmp_path):
    save(
        tmp_path / "000000.bin",
        np.column_stack([SCANS[0].points, SCANS[0].doppler, SCANS[0].time_offsets])[:4000].tobytes(),
    )
    with pytest.raises(InputError, match="hold 5 floats for each point, and the format kitti has 4"):
        first_scan(tmp_path, "kitti")


@pytest.mark.parametrize(("name", "advice"), [("drive.pcap", "ROS driver"), ("drive.osf", "ouster-cli source")])
def test_files_of_packets_get_advice(tmp_path, name, advice):
    save(tmp_path / name, b"\xd4\xc3\xb2\xa1\x02\x00\x04\x00" + bytes(16))
    for path in (tmp_path, tmp_path / name):
        with pytest.raises(InputError, match=advice):
            open_recording(path)
