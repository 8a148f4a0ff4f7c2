"""This package beside its peers: the same scans, each method in a fresh process."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.core.runtime.whole_file import replacing
from steam_dicp_ros.errors import SteamDicpError
from steam_dicp_ros.tools.benchmarks.methods import OURS, Job, Measurement, methods_for
from steam_dicp_ros.tools.benchmarks.path_plot import path_plot
from steam_dicp_ros.tools.benchmarks.peers import PEERS
from steam_dicp_ros.tools.benchmarks.tables import accuracy_cell, markdown_table
from steam_dicp_ros.tools.benchmarks.turns import in_turns

_COLUMNS = (
    "Method",
    "Drift, frame-to-frame",
    "Largest, fitted m",
    "Mean ms",
    "p99 ms",
    "Processor ms",
    "Peak MB",
    "Our time over it",
)


def benchmark(job: Job, repeats: int = 1, peers: Sequence[str] = tuple(PEERS), plot: Path | None = None) -> str:
    """Each figure is the median of the repeats. The time ratio is that of their ratios. The paths go to `plot`."""
    methods, absent = methods_for(job, peers)
    log.info(f"running {', '.join(methods)} on {job.path.name}")
    runs = [in_turns(methods) for _ in range(repeats)]
    results = {name: [result for run in runs if (result := run[name])] for name in methods}
    absent |= {name: "crashed" for name in methods if len(results[name]) < repeats}
    if OURS in absent:
        raise SteamDicpError(f"the run on {job.path} crashed; `steam-dicp run` shows why")
    if plot is not None and results[OURS][0].path is None:
        log.warning(f"{plot} is not drawn: the recording has no ground truth")
    elif plot is not None:
        paths = {name: path for name in methods if name not in absent and (path := results[name][0].path)}
        with replacing(plot) as file:
            file.write(path_plot(paths).encode())
    rows = [[name, *_cells(results[name], results[OURS])] for name in methods if name not in absent]
    rows += [[name, cause, *[""] * (len(_COLUMNS) - 2)] for name, cause in absent.items()]
    stages = (
        f"{name} {np.median([one.stages[name] for one in results[OURS]]):.2f}" for name in results[OURS][0].stages
    )
    return f"{markdown_table([_COLUMNS, *rows])}\n\n{OURS} by stage, ms: {', '.join(stages)}\n"


def _cells(results: list[Measurement], ours: list[Measurement]) -> list[str]:
    mean, tail, processor, megabytes, ratio = np.median(
        [
            (
                np.mean(one.milliseconds),
                np.percentile(one.milliseconds, 99),
                1e3 * one.processor_seconds / len(one.milliseconds),
                one.megabytes,
                np.mean(our.milliseconds) / np.mean(one.milliseconds),
            )
            for one, our in zip(results, ours, strict=True)
        ],
        axis=0,
    )
    costs = *(f"{cost:.1f}" for cost in (mean, tail, processor)), f"{megabytes:.0f}", f"{ratio:.3f}"
    return [accuracy_cell(results[0].metrics), _absolute_errors(results[0].metrics), *costs]


def _absolute_errors(metrics: dict[str, Any] | None) -> str:
    return "" if metrics is None else f"{metrics['largest_error_m']:.2f}, {metrics['ate_m']:.2f}"
