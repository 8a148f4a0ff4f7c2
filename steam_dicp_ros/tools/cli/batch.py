"""steam-dicp batch."""

import json
import os
import shutil
from argparse import Namespace
from collections import Counter
from pathlib import Path

from tqdm import tqdm

from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.config_file import config_as_yaml, load_config
from steam_dicp_ros.tools.batch.runners import run_here, run_on_dask
from steam_dicp_ros.tools.batch.table import rows_of, write_tables
from steam_dicp_ros.tools.batch.task import PARTIAL_PREFIX, Task, plan, summary_in
from steam_dicp_ros.tools.cli.console import print_facts
from steam_dicp_ros.tools.cli.inputs import config_of
from steam_dicp_ros.tools.cli.main import FAILED

_PASSED_ON = (
    "format",
    "imu_topic",
    "wheel_topic",
    "gnss_topic",
    "start",
    "stop",
    "map",
    "map_voxel",
    "smoothed_rate",
    "skip",
)


def batch(arguments: Namespace) -> int:
    output = Path(os.path.abspath(arguments.output))
    flags = [f"--{name.replace('_', '-')}={value}" for name in _PASSED_ON if (value := getattr(arguments, name))]
    flags += [f"--topic={topic}" for topic in arguments.topic or ()]
    settings = f"# steam-dicp batch: {json.dumps(flags)}\n{config_as_yaml(config_of(arguments))}"
    file = _write_settings(output, settings, arguments.force)
    tasks = plan(arguments.inputs, output, [*flags, f"--config={file}"])
    missing = [task for task in tasks if arguments.force or not _is_done(task, file)]

    jobs, failures = arguments.jobs or len(os.sched_getaffinity(0)), dict.fromkeys(missing, "it has not been run")
    ended = run_on_dask(missing, arguments.scheduler) if arguments.scheduler and missing else run_here(missing, jobs)
    try:
        for task, cause in tqdm(ended, total=len(tasks), initial=len(tasks) - len(missing), unit="recording"):
            failures[task] = cause
            if cause:
                log.warning(f"{task.recording} failed: {cause}")
    finally:
        rows = rows_of(tasks, failures)
        write_tables(rows, output)
    for leftover in output.glob(PARTIAL_PREFIX + "*"):  # of workers that died
        shutil.rmtree(leftover, ignore_errors=True)
    counts = Counter(row["result"] for row in rows)
    print_facts(
        {
            "Recordings": f"{len(missing)} run, {len(tasks) - len(missing)} done before",
            "Results": ", ".join(f"{count} {result}" for result, count in counts.items()),
            "Table": str(output / "batch.html"),
        }
    )
    return FAILED if counts["failed"] else 0


def _write_settings(output: Path, settings: str, force: bool) -> Path:
    """One table must not mix results of different settings."""
    file = output / "batch.yaml"
    if file.is_file() and not force:
        if not _has_settings(file, settings):
            raise InputError(f"{output} holds a batch with other settings; give a new folder, or use --force")
        return file
    output.mkdir(parents=True, exist_ok=True)
    file.write_text(settings)
    return file


def _has_settings(file: Path, settings: str) -> bool:
    """A file from an earlier release lacks the newer parameters, which then have their defaults."""
    same_flags = file.read_text().partition("\n")[0] == settings.partition("\n")[0]
    return same_flags and config_as_yaml(load_config(str(file))) == settings.partition("\n")[2]


def _is_done(task: Task, settings: Path) -> bool:
    """Results that are older than the settings are left from before a forced batch."""
    if summary_in(task.folder) is None:
        return False
    return (task.folder / "summary.json").stat().st_mtime >= settings.stat().st_mtime
