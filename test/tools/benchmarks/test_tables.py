import shutil
from importlib.util import find_spec
from xml.etree import ElementTree

import numpy as np
import pytest

from support.drives import HIGHWAY, STREETS, scans_of
from support.recordings import write_aeva, write_boreas, write_kitti, write_kitti_ply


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


def test_the_papers_table_for_kitti(cli, tmp_path):
    write_kitti_ply(tmp_path / "04", scans_of(HIGHWAY, 50), HIGHWAY)
    output = cli("paper-table", tmp_path)[1]
    assert "KITTI-raw" in output
    assert float(table_rows(output, "this run")[0][3]) < 3.0


def test_the_benchmark_runs_whichever_peers_are_installed(cli, streets_folder, tmp_path):
    code, output, _ = cli("benchmark", streets_folder, "--frames", 6, "--plot", tmp_path / "paths.svg")
    lines = ElementTree.parse(tmp_path / "paths.svg").findall("{*}polyline")
    true, ours = (np.array(lines[n].get("points").split()[-1].split(","), float) for n in (0, -1))
    assert lines[0].get("class") == "line truth" and abs(true[0] - ours[0]) < 5.0
    assert (code, "by stage" in output) == (0, True)
    assert table_rows(output, "| steam_dicp_ros")[0][0].endswith(" mm")
    for name, module in (("small_gicp", "small_gicp"), ("KISS-ICP", "kiss_icp"), ("GenZ-ICP", "genz_icp")):
        assert (table_rows(output, name)[0][0] == "not installed") == (find_spec(module) is None)


def test_ablation_and_soak_make_their_tables(cli):
    assert [len(row) for row in table_rows(cli("ablation", "--frames", 3, "--seeds", 1)[1], " mm")] == [4] * 11
    rows = table_rows(cli("soak", "--frames", 30, "--rays", 20_000)[1], "| ")[2:]
    assert len(rows) == 10
    assert float(rows[-1][-1]) < 15.0


def test_trials_give_the_spread_over_drawn_drives(cli):
    code, output, _ = cli("trials", "--count", 2, "--frames", 20, "--peers")
    assert (code, "Median, tunnel" in output) == (0, True)
    for median, tail, lost, *places in (rows := table_rows(output, "| steam_dicp_ros")):
        assert lost == "0 of 2"
        assert [median, tail] == sorted(places)
    assert len(rows) == 2
