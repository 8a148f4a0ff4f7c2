import json

import numpy as np
import pytest

from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.io.config_file import load_config, read_sections
from support.rigs import mounts_of

BOTH = ("--topic", "/front/points", "--topic", "/rear/points")


def test_a_run_reports_each_lidar_and_its_configuration_repeats_it(cli, two_lidar_bag, tmp_path):
    code, output, errors = cli("run", two_lidar_bag, *BOTH, "-o", tmp_path / "a", "--set", "use_imu=true")
    summary = json.loads((tmp_path / "a/summary.json").read_text())
    assert (code, summary["frames"], summary["skipped"]) == (0, 45, 0) and "warning" not in errors
    assert summary["lidars"]["/rear/points"]["active"] > 3 and summary["metrics"]["final_error_m"] < 0.05
    assert "Lidar /rear/points" in output and "Lidar /rear/points" in (tmp_path / "a/report.html").read_text()
    assert (tmp_path / "a/health.csv").read_text().split()[-1].endswith(",verified,active|active,,,disabled,disabled")
    np.testing.assert_allclose(summary["config"]["lidar_mounts"], mounts_of(2), atol=1e-9)
    cli("convert", two_lidar_bag, *BOTH, tmp_path / "bag")
    cli("run", tmp_path / "bag", "--config", tmp_path / "a/config.yaml", "-o", tmp_path / "b")
    np.testing.assert_allclose(*(np.loadtxt(tmp_path / one / "trajectory.tum") for one in "ab"), rtol=0, atol=1e-6)


def test_a_run_writes_a_calibration_that_the_next_one_takes(cli, two_lidar_bag, tmp_path):
    given = mounts_of(2, np.radians([0, 0, 0, 0, 0, 3]))
    settings = "use_imu=true", f"lidar_mounts={given}", "max_range=1e2"
    _, output, errors = cli("run", two_lidar_bag, *BOTH, "-o", tmp_path / "a", "--set", *settings)
    assert "the mount of the lidar /rear/points is" in errors and "Correction /rear/points" in output
    assert "Calibration of imu: clock" in (tmp_path / "a/report.html").read_text()
    file = tmp_path / "a/calibration.yaml"
    config, notes = load_config(file), read_sections(file)["/steam_dicp_calibration"]
    assert config.max_range == 100.0 and abs(config.lidar_mounts[11] - mounts_of(2)[11]) < 0.005
    assert len(notes["lidar_1.deviations"]) == 7 and "z" in notes["imu.unobserved"] and "turn" in notes["imu.advice"]
    code, _, errors = cli("run", two_lidar_bag, "--config", file, "-o", tmp_path / "b")
    assert code == 0 and "warning" not in errors


def test_start_and_stop_count_the_scans_of_the_first(cli, two_lidar_bag, tmp_path):
    cli("run", two_lidar_bag, *BOTH, "-o", tmp_path, "--start", 10, "--stop", 20)
    np.testing.assert_allclose(
        np.loadtxt(tmp_path / "trajectory.tum")[:, 0] % 100, np.arange(10, 20) / 10 + 0.095, atol=0.01
    )


def test_simulate_writes_a_bag_and_a_missing_mount_is_named(cli, tmp_path):
    output = cli("simulate", "streets", tmp_path / "bag", "--lidars", 3, "--frames", 3, "--rays", 2000)[1]
    assert output.split()[-2:] == ["--topic", "/left/points"]
    errors = cli("run", tmp_path / "bag", *BOTH, "-o", tmp_path / "out", "--set", "base_frame=nowhere")[2]
    assert "does not link base_frame 'nowhere'" in errors


@pytest.mark.parametrize("topics", [["/rear/points"], ["/rear/points", "/front/points"]])
def test_a_calibration_serves_with_another_lidar_first(cli, two_lidar_bag, tmp_path, topics):
    cli("run", two_lidar_bag, *BOTH, "-o", tmp_path / "a", "--set", "use_imu=true")
    given, chosen = (load_config(tmp_path / "a/calibration.yaml", topics=one) for one in ((), topics))
    first, second = (pose_from_mount(one.mount_of(0)) @ pose_from_mount(one.imu_mount) for one in (given, chosen))
    np.testing.assert_allclose(first, second, atol=1e-9)
    words = "--config", tmp_path / "a/calibration.yaml", "--set", "calibrate=false"
    cli("run", two_lidar_bag, *(f"--topic={topic}" for topic in topics), *words, "-o", tmp_path / "b")
    assert set(json.loads((tmp_path / "b/summary.json").read_text())["imu"]) == {"unverified", "verified"}


def test_the_imu_stays_in_the_first_lidars_frame_when_another_lidar_begins():
    front, in_front = (1.0, 0.5, 1.5, 0.0, 0.1, 1.0), (0.1, 0.0, -0.1, 0.0, 0.0, 0.5)
    odometry = Odometry(Config(lidars=("a", "b"), use_imu=True, imu_mount=in_front))
    odometry.mount_lidar(0, front)  # too late to be the reference frame, which stays the base
    np.testing.assert_allclose(odometry._imu.buffer.mount, pose_from_mount(front) @ pose_from_mount(in_front))
