import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from dataclasses import replace

import pytest

from steam_dicp_ros.tools.batch.task import Task, perform
from support.drives import STREETS, scans_of
from support.recordings import write_aeva


def table(folder):
    with (folder / "batch.csv").open() as file:
        return {row["name"]: row for row in csv.DictReader(file)}


def wait_for(condition):
    deadline = time.monotonic() + 120.0
    while not (result := condition()):
        assert time.monotonic() < deadline
        time.sleep(0.02)
    return result


def test_a_batch_gives_the_files_of_run_lists_trouble_first_and_resumes(cli, streets_folder, tmp_path):
    scans, out = scans_of(STREETS, 25), tmp_path / "out"
    write_aeva(
        tmp_path / "a&b", scans[:15] + [replace(one, points=one.points[:, [1, 2, 0]]) for one in scans[15:18]], STREETS
    )
    inputs = streets_folder, tmp_path / "a&b", tmp_path / "later/streets"
    code, _, errors = cli("batch", *inputs, "-o", out, "--map", "--set", "max_range=80")
    lost, failed, done = table(out).values()
    assert (code, lost["result"], failed["result"], done["result"]) == (1, "lost", "failed", "done")
    assert "does not exist" in failed["message"] and "failed" in errors and done["frames"] == "25"
    assert 'href="a%26b/report.html">a&amp;b' in (out / "batch.html").read_text()

    cli("run", streets_folder, "-o", tmp_path / "alone", "--map", "--set", "max_range=80")
    assert sorted(os.listdir(out / done["name"])) == sorted(os.listdir(tmp_path / "alone"))
    for name in ("trajectory.tum", "trajectory_smoothed.tum", "twists.txt", "config.yaml", "map.ply"):
        assert (out / done["name"] / name).read_bytes() == (tmp_path / "alone" / name).read_bytes()

    shutil.copytree(streets_folder, inputs[2])
    code, output, _ = cli("batch", *inputs, "-o", out, "--map", "--set", "max_range=80")
    assert (code, len(table(out))) == (0, 3) and "1 run, 2 done before" in output
    assert "other settings" in cli("batch", *inputs, "-o", out)[2]


def test_on_a_dask_cluster_that_loses_a_worker_midway(cli, streets_folder, tmp_path):
    distributed = pytest.importorskip("distributed", reason="the cluster extra is not installed")
    inputs, out = [shutil.copytree(streets_folder, tmp_path / f"drive{n}") for n in range(4)], tmp_path / "out"
    options = {"n_workers": 0, "host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0"}
    with distributed.LocalCluster(**options) as cluster:
        command = [sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, "--nthreads=1"]
        command += ["--no-nanny", "--no-dashboard", "--host=127.0.0.1", "--dashboard-address=127.0.0.1:0"]
        workers = [
            subprocess.Popen([*command, f"--local-directory={tmp_path}"], start_new_session=True) for _ in range(2)
        ]
        ended = []

        def end_one():
            wait_for(
                lambda: (
                    all(one.processing for one in cluster.scheduler.workers.values()) and list(out.glob(".partial*"))
                )
            )
            os.killpg(workers[0].pid, signal.SIGKILL)
            ended.append(len(list(out.glob("drive*"))))

        try:
            wait_for(lambda: len(cluster.scheduler.workers) == 2)
            threading.Thread(target=end_one, daemon=True).start()
            code = cli("batch", *inputs, "-o", out, "--scheduler", cluster.scheduler_address)[0]
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()
    assert code == 0 and ended[0] < 4 and [row["result"] for row in table(out).values()] == ["done"] * 4
    assert len({(out / one.name / "trajectory.tum").read_bytes() for one in inputs}) == 1


def test_a_run_does_not_inherit_the_trimming_of_a_dask_worker(monkeypatch, tmp_path):
    given = {}
    monkeypatch.setenv("MALLOC_TRIM_THRESHOLD_", "65536")
    monkeypatch.setattr(
        subprocess, "run", lambda command, env, **_: given.update(env) or subprocess.CompletedProcess(command, -9)
    )
    perform(Task(tmp_path, tmp_path / "out", ()))
    assert "PATH" in given and "MALLOC_TRIM_THRESHOLD_" not in given


def test_a_scheduler_that_dies_ends_the_batch_with_its_cause(streets_folder, tmp_path):
    pytest.importorskip("distributed", reason="the cluster extra is not installed")
    command = [sys.executable, "-m", "distributed.cli.dask_scheduler", "--host=127.0.0.1", "--port=0", "--no-dashboard"]
    command += ["--dashboard-address=127.0.0.1:0", f"--scheduler-file={tmp_path}/scheduler.json"]
    with subprocess.Popen(command) as scheduler:
        try:
            wait_for(lambda: (tmp_path / "scheduler.json").exists() and (tmp_path / "scheduler.json").stat().st_size)
            address = json.loads((tmp_path / "scheduler.json").read_text())["address"]
            words = "batch", streets_folder, "-o", tmp_path / "out", "--scheduler", address
            batch = subprocess.Popen(
                [sys.executable, "-m", "steam_dicp_ros", *words], stderr=subprocess.PIPE, text=True
            )
            next(line for line in batch.stderr if "no workers yet" in line)
        finally:
            scheduler.kill()
    errors = batch.communicate(timeout=120)[1]
    assert batch.returncode == 1 and "Traceback" not in errors and "has gone" in errors.splitlines()[-1]
    assert table(tmp_path / "out")["streets"]["result"] == "failed"


def test_no_name_is_a_formula_and_a_repeat_keeps_the_users_files(cli, streets_folder, tmp_path):
    words = "batch", shutil.copytree(streets_folder, tmp_path / "=1+1"), "--stop", 3, "-o", tmp_path / "out"
    assert cli(*words, "--map")[0] == 0 and list(table(tmp_path / "out")) == ["'=1+1"]
    (tmp_path / "out/=1+1/notes.txt").write_text("mine")
    assert cli(*words, "--force")[0] == 0
    assert (tmp_path / "out/=1+1/notes.txt").exists() and not (tmp_path / "out/=1+1/map.ply").exists()
