"""steam-dicp map, and run --in-map."""

import csv
import errno
import json
import os
import shutil
import signal
import sys
from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.io.result_names import RESULT_NAMES
from steam_dicp_ros.tools.cli.main import main
from steam_dicp_ros.tools.offline import mapping
from steam_dicp_ros.tools.simulation.export import write_drive
from support.drives import STREETS

pytest.importorskip("gtsam", reason="the extra `maps` is not installed")


@pytest.fixture(scope="module")
def made(streets_folder, tmp_path_factory):
    folder = tmp_path_factory.mktemp("maps") / "map"
    assert main(["map", str(streets_folder), "-o", str(folder)]) == 0
    return folder


def contents(folder):
    return {path.name: path.is_file() and path.read_bytes() for path in folder.iterdir()}


def test_a_map_has_the_files_of_a_run_and_a_pose_for_every_scan(made):
    assert set(contents(made)) == {*RESULT_NAMES, "submaps.npz"} - {
        "map.pcd",
        "trajectory_in_map.tum",
        "trajectory_geodetic.csv",
    }
    closed, odometry = (np.loadtxt(made / name) for name in ("trajectory.tum", "trajectory_odometry.tum"))
    assert len(closed) == 25 and np.array_equal(closed[:, 0], odometry[:, 0])
    np.testing.assert_allclose(closed[:, 1:], odometry[:, 1:], atol=0.05)
    summary = json.loads((made / "summary.json").read_text())
    assert summary["mapping"]["submaps"] == 1 and summary["metrics"]["ate_m"] < 0.02
    report = (made / "report.html").read_text()
    assert "the path before and after" in report and "Height along the path" in report


def test_the_traffic_is_not_in_it(made):
    stored = np.load(made / "submaps.npz")
    to_world = STREETS.motion.poses(np.full(1, 0.09))[0]
    x, y, z = to_world[:3, :3] @ (stored["points_0"] * stored["resolutions"][0]) + to_world[:3, 3:]
    _, middle, heading = STREETS.motion.road.place(x, 0.0)
    in_the_oncoming_lane = np.abs((y - middle) * np.cos(heading) - 3.4) < 1.0
    assert (in_the_oncoming_lane & (z < 0.2)).sum() > 300 and (in_the_oncoming_lane & (z > 0.4) & (z < 1.6)).sum() < 10


def test_another_lidar_finds_itself_in_it_and_the_odometry_is_the_same(cli, made, tmp_path):
    write_drive(replace(STREETS, pattern="spinning"), tmp_path / "visit", range(8, 30))
    code, out, _ = cli("run", tmp_path / "visit", "--in-map", made, "-o", tmp_path / "in")
    rows = np.loadtxt(tmp_path / "in/trajectory_in_map.tum")
    truth = np.linalg.inv(STREETS.poses([round(1e9 * np.loadtxt(made / "trajectory.tum")[0, 0])])) @ STREETS.poses(
        np.round(1e9 * rows[:, 0]).astype(np.int64)
    )
    assert code == 0 and "localized" in out and len(rows) >= 8
    np.testing.assert_allclose(rows[:, 1:4], truth[:, :3, 3], atol=0.1)
    assert json.loads((tmp_path / "in/summary.json").read_text())["localization"]["poses"] == len(rows)
    cli("run", tmp_path / "visit", "-o", tmp_path / "plain")
    assert contents(tmp_path / "plain")["trajectory.tum"] == contents(tmp_path / "in")["trajectory.tum"]


def test_each_scan_has_a_state_and_a_fit_and_the_poses_are_scored_as_they_are(cli, made, streets_folder, tmp_path):
    truth = np.loadtxt(made / "trajectory.tum") + [0, 2.0, 0, 0, 0, 0, 0, 0]
    np.savetxt(tmp_path / "truth.tum", truth, "%.9f")
    words = "--in-map", made, "--truth-in-map", tmp_path / "truth.tum", "--first-guess", 0, 0, 0, "--first-height", 0
    assert "without aligning" in cli("run", streets_folder, *words, "--no-search-whole-map", "-o", tmp_path / "in")[1]
    rows = list(csv.DictReader((tmp_path / "in/health.csv").read_text().splitlines()))
    assert [rows[0]["localization"], rows[0]["map_fit"], rows[-1]["localization"]] == [
        "searching",
        "0.000",
        "localized",
    ]
    assert float(rows[-1]["map_fit"]) > 0.5 and "Fit to the map" in (tmp_path / "in/report.html").read_text()
    scores = json.loads((tmp_path / "in/summary.json").read_text())["localization"]["metrics"]
    evaluated = json.loads(
        cli("eval", tmp_path / "in/trajectory_in_map.tum", tmp_path / "truth.tum", "--no-align", "--json")[1]
    )
    assert scores["unaligned_median_m"] == pytest.approx(2.0, abs=0.05) and evaluated["ate_m"] < 0.05
    assert {name: evaluated[name] for name in scores} == pytest.approx(scores, abs=1e-3)


@pytest.mark.parametrize(
    "words, needed",
    [
        (("--first-height", 3), "--first-guess"),
        (("--no-search-whole-map",), "--first-guess"),
        (("--truth-in-map", "x"), "--in-map"),
    ],
)
def test_an_option_for_maps_names_the_one_that_it_needs(cli, streets_folder, tmp_path, words, needed):
    code, _, err = cli("run", streets_folder, *words, "-o", tmp_path / "out")
    assert code == 1 and needed in err


def test_elsewhere_the_file_is_empty(cli, made, tmp_path):
    write_drive(replace(STREETS, seed=6), tmp_path / "visit", range(20))
    code, _, err = cli("run", tmp_path / "visit", "--in-map", made, "--first-guess", 0, 0, 0, "-o", tmp_path / "in")
    assert code == 0 and "no pose in the map" in err and (tmp_path / "in/trajectory_in_map.tum").read_text() == ""


def test_a_full_disk_leaves_the_earlier_map_whole(cli, made, streets_folder, tmp_path, monkeypatch):
    def fill(folder, closed, *_):
        closed.save(folder)
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    folder = shutil.copytree(made, tmp_path / "map")
    monkeypatch.setattr(mapping, "write_map_files", fill)
    code, _, err = cli("map", streets_folder, "--stop", 10, "-o", folder, "--force")
    assert code == 1 and "No space left" in err and contents(folder) == contents(made)


def test_ctrl_c_keeps_the_earlier_map_and_what_was_mapped(cli, made, streets_folder, tmp_path, monkeypatch):
    def interrupt(self, estimate, original=mapping.Mapping.add_estimate):
        original(self, estimate)
        if len(self._estimated) == 10:
            os.kill(os.getpid(), signal.SIGINT)

    folder = shutil.copytree(made, tmp_path / "map")
    monkeypatch.setattr(mapping.Mapping, "add_estimate", interrupt)
    assert cli("map", streets_folder, "-o", folder, "--force")[0] == 130
    assert contents(folder) == contents(made) | {"interrupted": False}
    first = contents(folder / "interrupted")
    assert cli("map", streets_folder, "--start", 5, "-o", folder, "--force")[0] == 130
    assert contents(folder / "interrupted") == first != contents(folder / "interrupted-2")
    assert len(np.loadtxt(folder / "interrupted/trajectory.tum")) == 10


def test_replacing_a_map_keeps_the_users_files_and_drops_stale_ones(cli, made, streets_folder, tmp_path):
    folder = shutil.copytree(made, tmp_path / "map")
    (folder / "notes.txt").write_text("mine")
    assert "--force" in cli("map", streets_folder, "-o", folder)[2]
    assert cli("map", streets_folder, "--stop", 10, "--map", "pcd", "-o", folder, "--force")[0] == 0
    assert set(contents(folder)) ^ set(contents(made)) == {"notes.txt", "map.ply", "map.pcd"}


def test_mistakes_are_named_before_anything_is_written(cli, made, streets_folder, tmp_path, monkeypatch):
    out = tmp_path / "out"
    assert "holds a saved map" in cli("run", streets_folder, "--in-map", made, "-o", made, "--force")[2]
    assert "there is no map" in cli("run", streets_folder, "--in-map", tmp_path, "-o", out)[2]
    assert "needs --in-map" in cli("run", streets_folder, "--first-guess", 0, 0, 0, "-o", out)[2]
    monkeypatch.setitem(sys.modules, "gtsam", None)
    assert "pip install" in cli("map", streets_folder, "-o", out)[2] and not out.exists()


def test_extending_writes_the_drive_in_the_maps_frame_and_never_touches_the_map(cli, made, tmp_path, monkeypatch):
    write_drive(STREETS, tmp_path / "later", range(8, 30))
    before, words = contents(made), ("map", tmp_path / "later", "--extend", made, "--force", "-o")
    code, printed, _ = cli(*words, tmp_path / "new")
    assert code == 0 and "submaps added" in printed
    old, new = (np.loadtxt(folder / "trajectory.tum") for folder in (made, tmp_path / "new"))
    np.testing.assert_allclose(new[:17], old[8:], atol=0.05)
    assert json.loads((tmp_path / "new/summary.json").read_text())["mapping"]["extension"]["moved_m"] == 0.0

    (tmp_path / "link").symlink_to(made)
    assert "is never changed" in cli(*words, tmp_path / "link")[2]
    assert (
        "not found in the map" in cli(*words, tmp_path / "none", "--no-search-whole-map", "--first-guess", 900, 0, 0)[2]
    )
    earlier = contents(tmp_path / "new")
    monkeypatch.setattr(np, "save", lambda *_, **__: 1 / 0)
    assert cli(*words, tmp_path / "new")[0] == 1
    assert contents(made) == before and contents(tmp_path / "new") == earlier and not (tmp_path / "none").exists()


def test_a_map_starts_from_the_precise_preset_and_the_users_settings_win(cli, streets_folder, tmp_path):
    pytest.importorskip("gtsam", reason="the extra `maps` is not installed")
    assert cli("map", streets_folder, "--stop", 5, "-o", tmp_path / "map", "--set", "max_returns=9000")[0] == 0
    used = load_config(tmp_path / "map/config.yaml")
    assert (used.thin_map, used.max_points, used.max_returns) == (False, 0, 9000)
