import json
import shutil
from importlib.util import find_spec

import numpy as np
import pytest

from steam_dicp_ros.evaluation.metrics import evaluate
from steam_dicp_ros.geometry import se3
from steam_dicp_ros.io.pose_lines import kitti_line, tum_line
from steam_dicp_ros.simulation.drive import START_NS
from support.drives import HIGHWAY, STREETS, scans_of
from support.recordings import write_aeva, write_boreas, write_kitti, write_kitti_ply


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


def table_rows(output, label):
    return [[cell.strip() for cell in line.split("|")[2:-1]] for line in output.splitlines() if label in line]


def test_the_papers_table_for_the_aeva_sequences(cli, tmp_path):
    for number in range(7):
        (write_boreas if number == 5 else write_aeva)(tmp_path / f"0{number}", scans_of(STREETS, 8), STREETS)
    code, output, errors = cli("paper-table", tmp_path, "--skip", 2)
    assert (code, "sequence 07 is missing" in errors, "limited to 40 m" in output) == (0, True, True)
    assert table_rows(output, "STEAM-DICP (published)")[4] == ["2.25", "-", "2.28", "2.27", "-"]
    assert "No published figure for 05: the paper used the layout aeva, not boreas" in output
    assert "Sequence 04 has 8 scans here, and 6343 in the paper" in output
    ours = table_rows(output, "this run")
    assert all(float(cell) < 0.003 for cell in ours[1] + ours[5][:3])
    assert ours[5][3:] == ["-", "-"]


def test_the_papers_step_error_is_the_root_mean_square_of_all_steps(cli, tmp_path):
    squares = []
    for number in range(4):
        scans = scans_of(STREETS, 6 + 3 * number)
        write_aeva(tmp_path / f"0{number}", scans, STREETS)
        rows = np.loadtxt(tmp_path / f"0{number}/aeva_poses.txt")
        rows[-1, 3] += number  # one bad step, which a mean would hide
        np.savetxt(tmp_path / f"0{number}/aeva_poses.txt", rows)
        squares += [0.0] * (len(scans) - 2) + [number**2]
    cells = table_rows(cli("paper-table", tmp_path, "--skip", 0)[1], "this run")[1]
    assert [float(cells[3]), float(cells[4])] == pytest.approx([3 / 14**0.5, np.mean(squares) ** 0.5], abs=0.002)


def test_other_ground_truth_or_data_get_no_published_figures(cli, streets_folder, tmp_path):
    shutil.copytree(streets_folder, tmp_path / "simulated/00")
    write_kitti(tmp_path / "odometry/04", scans_of(STREETS, 5), STREETS)
    for name, cause in (("simulated", "ground truth is aeva_poses.txt"), ("odometry", "layout kitti-ply, not kitti")):
        output = cli("paper-table", tmp_path / name, "--skip", 0)[1]
        assert cause in output
        assert "(published)" not in output.split("Aeva 04-07")[0]


def test_the_first_pose_does_not_spoil_ground_truth_with_one_pose_for_each_scan(cli, tmp_path):
    write_aeva(tmp_path / "bend", scans_of(STREETS, 65, 40), STREETS)
    assert abs(STREETS.twists([scans_of(STREETS, 41)[-1].stamp_ns])[0, 3:]).max() > 0.02
    cli("run", tmp_path / "bend", "-o", tmp_path / "out")
    cli("run", tmp_path / "bend", "-o", tmp_path / "later", "--skip", 1)
    errors = [json.loads((tmp_path / name / "summary.json").read_text())["metrics"] for name in ("out", "later")]
    assert errors[0]["final_error_m"] < errors[1]["final_error_m"] + 0.01


def test_the_papers_table_for_kitti(cli, tmp_path):
    write_kitti_ply(tmp_path / "04", scans_of(HIGHWAY, 50), HIGHWAY)
    output = cli("paper-table", tmp_path)[1]
    assert "KITTI-raw" in output
    assert float(table_rows(output, "this run")[0][3]) < 3.0


def test_the_benchmark_runs_whichever_peers_are_installed(cli, streets_folder):
    code, output, _ = cli("benchmark", streets_folder, "--frames", 6)
    assert (code, "by stage" in output) == (0, True)
    assert table_rows(output, "| steam_dicp_ros")[0][0].endswith(" mm")
    for name, module in (("small_gicp", "small_gicp"), ("KISS-ICP", "kiss_icp"), ("GenZ-ICP", "genz_icp")):
        assert (table_rows(output, name)[0][0] == "not installed") == (find_spec(module) is None)


def test_ablation_and_soak_make_their_tables(cli):
    assert [len(row) for row in table_rows(cli("ablation", "--frames", 3, "--seeds", 1)[1], " mm")] == [4] * 15
    rows = table_rows(cli("soak", "--frames", 30, "--rays", 20_000)[1], "| ")[2:]
    assert len(rows) == 10
    assert float(rows[-1][-1]) < 10.0
