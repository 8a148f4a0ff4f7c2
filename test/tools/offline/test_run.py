"""steam-dicp run, info and simulate."""

import json
import shutil
import signal
from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial import cKDTree

from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.io.datasets.cloud_files import read_pcd, read_ply
from support.clouds import aeva
from support.drives import STREETS, compensated, scans_of
from support.recordings import write_aeva, write_ros2


def summary_of(folder):
    return json.loads((folder / "summary.json").read_text())


def test_the_results_of_a_run(cli, streets_folder, tmp_path):
    code, output, _ = cli(
        "run", streets_folder, "--output", tmp_path, "--map", "--set", "max_range=80", "--set", "threads=2"
    )
    summary, rows = summary_of(tmp_path), np.loadtxt(tmp_path / "trajectory.tum")
    assert code == 0
    assert "Frame-to-frame error" in output
    assert (summary["frames"], summary["config"]["max_range"], summary["format_version"]) == (25, 80.0, 1)
    assert summary["mean_ms"] == pytest.approx(sum(summary["stage_ms"].values()), abs=0.01)
    assert Config().updated(summary["config"]) == Config(max_range=80, threads=2)
    np.testing.assert_allclose(rows[:, 0] - np.loadtxt(streets_folder / "timestamps.txt"), 0.096, atol=1e-4)
    np.testing.assert_allclose(np.loadtxt(tmp_path / "trajectory_kitti.txt")[:, 3::4], rows[:, 1:4])
    np.testing.assert_allclose(np.loadtxt(tmp_path / "trajectory_smoothed.tum") - rows, 0.0, atol=0.01)
    twists = np.loadtxt(tmp_path / "twists.txt")[5:]  # by then the bias is learned
    np.testing.assert_allclose(twists[:, 1:], STREETS.twists((twists[:, 0] * 1e9).astype(np.int64)), atol=0.05)
    assert np.percentile(read_ply(tmp_path / "map.ply")["z"], 10) == pytest.approx(-1.8, abs=0.15)

    cli("run", streets_folder, "-o", tmp_path / "again", "--config", tmp_path / "config.yaml")
    assert (tmp_path / "again/trajectory.tum").read_bytes() == (tmp_path / "trajectory.tum").read_bytes()


def test_selected_scans_a_smoothed_rate_and_a_pcd_map(cli, streets_folder, tmp_path):
    cli("run", streets_folder, "-o", tmp_path, "--start", 5, "--stop", 16, "--smoothed-rate", 200, "--map", "pcd")
    rows, smoothed = (np.loadtxt(tmp_path / name) for name in ("trajectory.tum", "trajectory_smoothed.tum"))
    assert (len(rows), rows[0, 0] % 1) == (11, pytest.approx(0.596, abs=1e-3))
    assert len(smoothed) in (200, 201)
    np.testing.assert_allclose(np.diff(smoothed[:, 0]), 0.005, atol=1e-6)
    truth = STREETS.poses((smoothed[:, 0] * 1e9).astype(np.int64))
    np.testing.assert_allclose(smoothed[:, 1:4], (np.linalg.inv(truth[0]) @ truth)[:, :3, 3], atol=0.03)
    head, _, body = (tmp_path / "map.pcd").read_bytes().partition(b"DATA binary\n")
    assert f"POINTS {len(body) // 12}\n".encode() in head


def test_ground_truth_is_the_lidars_whatever_the_mount(cli, streets_folder, tmp_path):
    cli("run", streets_folder, "-o", tmp_path, "--set", "sensor_mount=[1,0.5,2,0,0,1]")
    assert summary_of(tmp_path)["metrics"]["final_error_m"] < 0.05


def test_earlier_results_are_kept_without_force_and_when_the_input_is_bad(cli, streets_folder, tmp_path):
    cli("run", streets_folder, "-o", tmp_path, "--stop", 3, "--map")
    code, _, errors = cli("run", streets_folder, "-o", tmp_path)
    assert (code, "--force" in errors) == (1, True)
    assert cli("run", streets_folder, "-o", tmp_path, "--force", "--set", "time_field=nope")[0] == 1
    assert summary_of(tmp_path)["frames"] == 3
    assert cli("run", streets_folder, "-o", tmp_path, "--force", "--stop", 1)[0] == 0
    assert (summary_of(tmp_path)["frames"], (tmp_path / "map.ply").exists()) == (1, False)


def test_ctrl_c_keeps_everything_up_to_that_point(cli, streets_folder, tmp_path, monkeypatch):
    prepare, last = Odometry.prepare, scans_of(STREETS, 8)[-1].stamp_ns

    def interrupted(self, scan):
        if scan.stamp_ns == last:
            signal.raise_signal(signal.SIGINT)
        return prepare(self, scan)

    monkeypatch.setattr(Odometry, "prepare", interrupted)
    assert cli("run", streets_folder, "-o", tmp_path)[0] == 130
    assert (summary_of(tmp_path)["frames"], summary_of(tmp_path)["stopped_early"]) == (8, "interrupted")
    assert [len(np.loadtxt(tmp_path / name)) for name in ("trajectory.tum", "trajectory_smoothed.tum")] == [8, 8]
    assert (tmp_path / "report.html").exists()


def test_an_empty_file_coasts_and_a_cut_one_is_skipped(cli, streets_folder, tmp_path):
    folder = shutil.copytree(streets_folder, tmp_path / "drive")
    (folder / "frames/000010.bin").write_bytes(b"")
    (folder / "frames/000024.bin").write_bytes(b"x" * 30)
    code, _, errors = cli("run", folder, "-o", tmp_path / "out")
    summary = summary_of(tmp_path / "out")
    assert (code, summary["frames"], summary["skipped"], summary["states"]["coasting"]) == (0, 24, 1, 1)
    assert "000024.bin is cut off" in errors


def test_a_looped_bag_and_flipped_doppler_are_logged_once(cli, tmp_path):
    clouds = [aeva(scan, velocity=("f4", -scan.doppler)) for scan in scans_of(STREETS, 15)]
    _, _, errors = cli("run", write_ros2(tmp_path / "bag", {"/points": 2 * clouds}), "-o", tmp_path / "out")
    assert (errors.count("time jumped back"), errors.count("doppler_sign")) == (1, 1)
    assert len(np.loadtxt(tmp_path / "out/trajectory_smoothed.tum")) == 30


@pytest.mark.parametrize("kind", ["raw", "flipped", "compensated"])
def test_info_judges_the_doppler(cli, tmp_path, kind):
    change = {
        "raw": lambda s: s.doppler,
        "flipped": lambda s: -s.doppler,
        "compensated": lambda s: compensated(STREETS, s),
    }
    write_aeva(tmp_path, [replace(scan, doppler=change[kind](scan)) for scan in scans_of(STREETS, 12)], STREETS)
    code, output, _ = cli("info", tmp_path)
    assert code == 0
    for fact in (f"m/s; {kind}", "10.00 Hz", "velocity (float32)", "in s, counted from the header stamp", "12 poses"):
        assert fact in output


def test_an_unexpected_exception_keeps_the_summary_and_the_report(cli, streets_folder, tmp_path, monkeypatch):
    update, last = Odometry.update, scans_of(STREETS, 8)[-1].stamp_ns
    monkeypatch.setattr(
        Odometry, "update", lambda self, one: 1 / 0 if one.frame.scan.stamp_ns == last else update(self, one)
    )
    code, _, errors = cli("run", streets_folder, "-o", tmp_path, "--map")
    assert code == 1 and "Traceback" not in errors
    assert errors.splitlines()[-1].startswith("error: an internal fault at test_run.py:")
    assert summary_of(tmp_path)["frames"] == len(np.loadtxt(tmp_path / "trajectory_smoothed.tum")) == 7
    assert "ZeroDivisionError" in summary_of(tmp_path)["stopped_early"]
    assert (tmp_path / "report.html").exists() and (tmp_path / "map.ply").exists()


@pytest.mark.parametrize(("kind", "read"), [("ply", read_ply), ("pcd", read_pcd)])
@pytest.mark.parametrize("origin", [(623_456.789, 4_876_543.21, 150.0), (-9.9e7, 9.9e7, 1e4)])
def test_a_map_in_utm_keeps_its_millimetres(cli, streets_folder, tmp_path, kind, read, origin):
    maps = []
    for name, at in (("near", (0.0, 0.0, 0.0)), ("far", origin)):
        words = "--stop", 4, "--map", kind, "--map-voxel", 0.02, "--set", f"initial_pose={[*at, 0, 0, 0.4]}"
        assert cli("run", streets_folder, "-o", tmp_path / name, *words)[0] == 0
        records = read(tmp_path / name / f"map.{kind}")
        assert records["x"].itemsize == (4 if name == "near" else 8)
        maps.append(np.column_stack([records[axis] for axis in "xyz"]) - at)
    assert np.percentile(cKDTree(maps[1]).query(maps[0])[0], 99) < 1e-4


def test_a_run_that_cannot_end_keeps_the_settings_that_it_was_started_from(cli, streets_folder, tmp_path, monkeypatch):
    cli("run", streets_folder, "--stop", 3, "-o", tmp_path, "--set", "max_range=80")
    before = (tmp_path / "calibration.yaml").read_text()
    monkeypatch.setattr("steam_dicp_ros.tools.cli.run._finish", lambda *_: 1 / 0)
    assert cli("run", streets_folder, "--stop", 3, "-o", tmp_path, "--config", tmp_path / "config.yaml", "--force")[0]
    assert (tmp_path / "calibration.yaml").read_text() == before and (tmp_path / "config.yaml").exists()
