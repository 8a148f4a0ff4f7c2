import json

import numpy as np

from support.rigs import mounts_of

BOTH = ("--topic", "/front/points", "--topic", "/rear/points")


def test_a_run_reports_each_lidar_and_its_configuration_repeats_it(cli, two_lidar_bag, tmp_path):
    code, output, errors = cli("run", two_lidar_bag, *BOTH, "-o", tmp_path / "a", "--set", "use_imu=true")
    summary = json.loads((tmp_path / "a/summary.json").read_text())
    assert (code, summary["frames"], summary["skipped"]) == (0, 45, 0) and "warning" not in errors
    assert summary["lidars"]["/rear/points"]["active"] > 10 and summary["metrics"]["final_error_m"] < 0.05
    assert "Lidar /rear/points" in output and "Lidar /rear/points" in (tmp_path / "a/report.html").read_text()
    assert (tmp_path / "a/health.csv").read_text().split()[-1].endswith(",verified,active|active")
    np.testing.assert_allclose(summary["config"]["lidar_mounts"], mounts_of(2), atol=1e-9)
    cli("convert", two_lidar_bag, *BOTH, tmp_path / "bag")
    cli("run", tmp_path / "bag", "--config", tmp_path / "a/config.yaml", "-o", tmp_path / "b")
    np.testing.assert_allclose(*(np.loadtxt(tmp_path / one / "trajectory.tum") for one in "ab"), rtol=0, atol=1e-6)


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
