import json

import numpy as np
import pytest

from steam_dicp_ros.core.numerics import se3
from steam_dicp_ros.io.pose_lines import kitti_line, tum_line
from steam_dicp_ros.tools.evaluation.metrics import evaluate
from steam_dicp_ros.tools.simulation.drive import START_NS
from support.drives import HIGHWAY, STREETS, scans_of
from support.recordings import write_aeva


@pytest.fixture
def files(tmp_path):
    stamps, rng = START_NS + 10**8 * np.arange(400), np.random.default_rng(0)
    truth = HIGHWAY.poses(stamps)
    estimate = [se3.exp(rng.normal(size=6))]
    for step in np.linalg.inv(truth[:-1]) @ truth[1:]:
        estimate.append(estimate[-1] @ step @ se3.exp(rng.normal(size=6) * [0.01, 0.01, 0.01, 3e-4, 3e-4, 3e-4]))
    for name, poses in (("estimate", estimate), ("truth", truth)):
        (tmp_path / f"{name}.tum").write_text("".join(map(tum_line, stamps, poses)))
        (tmp_path / f"{name}.txt").write_text("".join(map(kitti_line, poses)))
    return tmp_path


def evaluated(cli, *words):
    return json.loads(cli("eval", *words, "--json")[1])


def test_drift_of_a_path_that_is_one_per_cent_too_long():
    truth = np.tile(np.eye(4), (2001, 1, 1))
    truth[:, 0, 3] = 0.5 * np.arange(2001)
    estimate = truth.copy()
    estimate[:, 0, 3] *= 1.01
    result = evaluate(estimate, truth)
    assert result["segments"] == sum(len(range(0, 2000 - 2 * length, 10)) for length in range(100, 801, 100))
    assert [result[key] for key in ("drift_percent", "step_m", "final_error_m")] == pytest.approx(
        [1.0, 0.005, 10.0], rel=0.003
    )
    assert evaluate(estimate[:100], truth[:100])["drift_percent"] is None


def test_errors_agree_with_evo_which_reads_our_files(cli, files):
    metrics = pytest.importorskip("evo.core.metrics", reason="evo is not installed")
    from evo.tools import file_interface

    ours = evaluated(cli, files / "estimate.tum", files / "truth.tum")
    truth, estimate = (file_interface.read_tum_trajectory_file(files / f"{name}.tum") for name in ("truth", "estimate"))
    assert estimate.check()[0]
    assert file_interface.read_kitti_poses_file(files / "estimate.txt").check()[0]

    def of(metric, statistic):
        metric.process_data((truth, estimate))
        return pytest.approx(metric.get_all_statistics()[statistic], rel=1e-6)

    assert ours["step_m"] == of(metrics.RPE(metrics.PoseRelation.translation_part), "mean")
    assert ours["step_deg"] == of(metrics.RPE(metrics.PoseRelation.rotation_angle_deg), "mean")
    estimate.align_origin(truth)
    assert ours["ate_from_start_m"] == of(metrics.APE(), "rmse")
    estimate.align(truth)
    assert ours["ate_m"] == of(metrics.APE(), "rmse")


def test_formats_agree_and_skip_leaves_poses_out(cli, files):
    by_time, by_line = (
        evaluated(cli, files / f"estimate.{kind}", files / f"truth.{kind}", "--skip", 60) for kind in ("tum", "txt")
    )
    assert by_time["poses"] == 340
    assert by_time == pytest.approx(by_line, rel=1e-5)


def test_files_that_cannot_be_paired_say_why(cli, files):
    (files / "short.txt").write_text(kitti_line(np.eye(4)) * 3)
    (files / "early.tum").write_text(tum_line(0, np.eye(4)) + tum_line(10**9, np.eye(4)))
    assert "paired by line" in cli("eval", files / "short.txt", files / "truth.txt")[2]
    assert "do not overlap in time" in cli("eval", files / "early.tum", files / "truth.tum")[2]
    assert "it takes two" in cli("eval", files / "estimate.tum", files / "truth.tum", "--skip", 500)[2]


def test_aeva_ground_truth_holds_for_mid_scan(cli, tmp_path):
    write_aeva(tmp_path, scans_of(STREETS, 10), STREETS)
    stamps = START_NS + 10**8 * np.arange(1, 9) + 48_000_000
    (tmp_path / "exact.tum").write_text("".join(map(tum_line, stamps, STREETS.poses(stamps))))
    for truth in (tmp_path, tmp_path / "aeva_poses.txt"):
        assert evaluated(cli, tmp_path / "exact.tum", truth)["final_error_m"] < 1e-3


def test_the_first_pose_does_not_spoil_ground_truth_with_one_pose_for_each_scan(cli, tmp_path):
    write_aeva(tmp_path / "bend", scans_of(STREETS, 65, 40), STREETS)
    assert abs(STREETS.twists([scans_of(STREETS, 41)[-1].stamp_ns])[0, 3:]).max() > 0.02
    cli("run", tmp_path / "bend", "-o", tmp_path / "out")
    cli("run", tmp_path / "bend", "-o", tmp_path / "later", "--skip", 1)
    errors = [json.loads((tmp_path / name / "summary.json").read_text())["metrics"] for name in ("out", "later")]
    assert errors[0]["final_error_m"] < errors[1]["final_error_m"] + 0.015
