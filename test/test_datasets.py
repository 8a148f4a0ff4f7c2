import json
import shutil
from functools import partial

import numpy as np
import pytest

from steam_dicp_ros import Config, InputError
from steam_dicp_ros.cli.arguments import FORMATS, LIDARS, SCENES
from steam_dicp_ros.io.datasets.layouts import LAYOUTS
from steam_dicp_ros.io.inputs import open_recording, read_scans
from steam_dicp_ros.simulation import lidars, scenes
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
        ("boreas-no-beam", partial(recordings.write_boreas, beam=False)),
        ("boreas-rt", recordings.write_boreas_rt),
        ("helipr", recordings.write_helipr),
        ("helipr", partial(recordings.write_helipr, earlier_ns=10**16)),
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
    scan = type(SCANS[0])(*(value if np.isscalar(value) else value[:points] for value in vars(SCANS[0]).values()))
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
    assert (list(FORMATS), list(SCENES)) == (list(LAYOUTS), list(scenes.SCENES))
