"""How the error of each method spreads over many drawn drives."""

import math
import multiprocessing
import os
import tempfile
from collections.abc import Sequence
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.tools.benchmarks.methods import Job, Method, methods_for
from steam_dicp_ros.tools.benchmarks.tables import markdown_table
from steam_dicp_ros.tools.simulation.drawn import drawn_drive
from steam_dicp_ros.tools.simulation.export import write_drive

LOST_PERCENT = 2.0  # of the distance driven


def trials_table(numbers: Sequence[int], frames: int, config: Config, peers: Sequence[str]) -> str:
    """Nothing is timed, so the drives run side by side. What a peer prints goes to the standard error."""
    with ProcessPoolExecutor(None, multiprocessing.get_context("spawn"), os.dup2, (2, 1)) as pool:
        trials = list(pool.map(partial(_trial, frames=frames, config=config, peers=peers), numbers))
    scenes = np.array([drawn_drive(number).scene for number in numbers])
    places = list(dict.fromkeys(scenes))
    rows = [["Method", "Median", "90th percentile", f"Lost: over {LOST_PERCENT:g} %"]]
    rows[0] += [f"Median, {place}" for place in places]
    for name in trials[0]:
        errors = np.array([trial[name] for trial in trials])
        spread = [_percentile(errors, 50), _percentile(errors, 90), f"{(errors > LOST_PERCENT).sum()} of {len(errors)}"]
        rows.append([name, *spread, *(_percentile(errors[scenes == place], 50) for place in places)])
    return markdown_table(rows)


def _percentile(errors: np.ndarray, rank: int) -> str:
    """Always the error of one drive, since nothing lies between a figure and a failure."""
    error = np.sort(errors)[math.ceil(rank * len(errors) / 100) - 1]
    return f"{error:.2f} %" if math.isfinite(error) else "failed"


def _trial(number: int, frames: int, config: Config, peers: Sequence[str]) -> dict[str, float]:
    with tempfile.TemporaryDirectory() as folder:
        write_drive(drawn_drive(number), Path(folder), range(frames))
        methods, _ = methods_for(Job(Path(folder), None, None, config, frames), peers)
        return {name: _error_percent(method) for name, method in methods.items()}


def _error_percent(method: Method) -> float:
    scans = method()
    try:
        while True:
            next(scans)
    except StopIteration as end:
        return 100.0 * end.value.metrics["largest_error_m"] / end.value.metrics["length_m"]
    except (RuntimeError, ValueError):  # as peers raise for a scan that they cannot use
        return math.inf
