"""The paper's tables, with this package's figures beside the published ones (Wu et al., RA-L 2023)."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.datasets.kitti import KittiPly
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.recording import Recording
from steam_dicp_ros.tools.benchmarks.tables import markdown_table
from steam_dicp_ros.tools.offline.run import run_quietly

_AEVA_SKIP = 60  # scans, as in the paper
_AEVA_SCANS = {"00": 837, "01": 658, "02": 301, "03": 1762, "04": 6343, "05": 4734, "06": 5083, "07": 4012}


class Published(NamedTuple):
    """For each method, a figure for each sequence and then the average."""

    title: str
    sequences: str
    drift: dict[str, str]
    step: dict[str, str]
    overrides: dict[str, Any]
    layout: str = "aeva"  # of the data that the figures are for


_AEVA = (
    Published(
        "Aeva 00-03",
        "00 01 02 03",
        {
            "Doppler-ICP": "1.66 2.60 1.03 1.72 1.80",
            "CT-ICP": "2.83 12.26 9.11 1.54 3.35",
            "STEAM-ICP": "2.28 12.86 22.74 2.10 4.16",
            "STEAM-DICP": "2.35 2.60 0.74 1.70 1.88",
        },
        {
            "Doppler-ICP": "0.0246 0.0254 0.0380 0.0494 0.0402",
            "CT-ICP": "0.0401 0.3753 0.2446 0.0801 0.1827",
            "STEAM-ICP": "0.0541 0.4134 0.6076 0.2892 0.3180",
            "STEAM-DICP": "0.0180 0.0211 0.0299 0.0362 0.0299",
        },
        {},
    ),
    Published(
        "Aeva 04-07",
        "04 05 06 07",
        {
            "Doppler-ICP": "3.86 2.81 2.13 2.93 3.00",
            "CT-ICP": "0.34 0.34 0.41 0.48 0.38",
            "STEAM-ICP": "0.38 0.29 0.36 0.36 0.35",
            "STEAM-DICP": "0.33 0.46 0.30 0.37 0.36",
        },
        {
            "Doppler-ICP": "0.0864 0.0485 0.0140 0.2355 0.1181",
            "CT-ICP": "0.0194 0.0202 0.0198 0.0216 0.0202",
            "STEAM-ICP": "0.0211 0.0250 0.0230 0.0298 0.0244",
            "STEAM-DICP": "0.0064 0.0119 0.0081 0.0201 0.0119",
        },
        {},
    ),
    Published(
        "Aeva 04-07, limited to 40 m",
        "04 05 06 07",
        {
            "Doppler-ICP": "13.73 6.29 2.72 6.95 7.96",
            "CT-ICP": "10.90 56.44 66.64 5.39 33.87",
            "STEAM-ICP": "67.48 3.48 2.57 3.99 24.50",
            "STEAM-DICP": "2.25 3.11 2.28 2.27 2.44",
        },
        {
            "Doppler-ICP": "0.2555 0.1679 0.0198 0.4047 0.2444",
            "CT-ICP": "0.0857 1.9122 1.8926 0.0637 1.3279",
            "STEAM-ICP": "1.6030 0.1107 0.0644 0.1778 0.9056",
            "STEAM-DICP": "0.0173 0.0337 0.0211 0.0453 0.0297",
        },
        {"max_range": 40.0},
    ),
)
_KITTI_RAW = Published(
    "KITTI-raw",
    "00 01 02 04 05 06 07 08 09 10",
    {
        "CT-ICP": "0.51 0.81 0.55 0.43 0.27 0.28 0.35 0.80 0.47 0.49 0.55",
        "STEAM-ICP": "0.49 0.65 0.50 0.38 0.26 0.28 0.32 0.81 0.46 0.53 0.52",
    },
    {},
    {"use_doppler": False},
    "kitti-ply",
)
_KITTI_360 = Published(
    "KITTI-360",
    "00 02 03 04 05 06 07 09 10",
    {
        "CT-ICP": "0.41 0.38 0.34 0.65 0.39 0.42 0.34 0.45 0.69 0.45",
        "STEAM-ICP": "0.41 0.38 0.48 0.69 0.40 0.43 0.60 0.35 0.73 0.45",
    },
    {},
    {"use_doppler": False},
    "kitti-ply",
)


def paper_tables(folder: Path, config: Config, skip: int | None) -> Iterator[str]:
    """Run on the sequences 00, 01, ... in `folder`, and yield each table as soon as it is complete."""
    root = folder / "sequences" if (folder / "sequences").is_dir() else folder
    recordings = {path.name: open_recording(path) for path in sorted(root.glob("[0-9][0-9]")) if path.is_dir()}
    if not recordings:
        raise InputError(f"{folder} holds no sequence folders named 00, 01, ...")
    first = next(iter(recordings.values()))
    tables: tuple[Published, ...] = _AEVA
    if first.format.startswith("kitti"):
        tables = (_KITTI_360 if isinstance(first, KittiPly) and first.is_kitti_360 else _KITTI_RAW,)
    skip = (_AEVA_SKIP if tables is _AEVA else 0) if skip is None else skip
    for table in tables:
        names = table.sequences.split()
        ours = [_score(name, recordings.get(name), config.updated(table.overrides), skip) for name in names]
        causes = {name: _why_not_comparable(name, recordings[name], table) for name in names if name in recordings}
        shown = [not causes.get(name) for name in names]
        notes = "".join(f"\nNo published figure for {name}: {cause}." for name, cause in causes.items() if cause)
        for name in causes:
            if table.layout == "aeva" and not causes[name] and recordings[name].count != _AEVA_SCANS[name]:
                notes += (
                    f"\nSequence {name} has {recordings[name].count} scans here, and {_AEVA_SCANS[name]} in the paper."
                )
        for title, published, cells in (
            ("KITTI drift (%)", table.drift, _drift_cells(ours)),
            ("frame-to-frame error (m, root mean square)", table.step, _step_cells(ours)),
        ):
            if published:
                rows = [
                    [f"{method} (published)", *np.where([*shown, all(shown)], figures.split(), "-")]
                    for method, figures in published.items()
                    if causes == {} or not all(causes.values())
                ]
                body = markdown_table([["", *names, "AVG"], *rows, ["steam_dicp_ros (this run)", *cells]])
                yield f"{table.title}: {title}, without the first {skip} scans\n\n{body}\n{notes}"


def _why_not_comparable(name: str, recording: Recording, table: Published) -> str:
    """Other releases of the same drives have other points or other ground truth, and score differently."""
    if recording.format != table.layout:
        return f"the paper used the layout {table.layout}, not {recording.format}"
    wanted = "aeva_poses.txt" if table.layout == "aeva" else f"{name}.txt"
    try:
        truth = recording.ground_truth()
    except InputError:
        truth = None
    if truth is None or truth.source != wanted:
        return f"the paper's ground truth is {wanted}, which is not the one in use"
    return ""


def _score(name: str, recording: Recording | None, config: Config, skip: int) -> dict[str, Any] | None:
    if recording is None:
        log.warning(f"sequence {name} is missing")
        return None
    log.info(f"running sequence {name}: {recording.count} scans, to {config.max_range:g} m")
    metrics = run_quietly(recording, config).summary(skip)["metrics"]
    if metrics is None:
        log.warning(f"sequence {name} has no ground truth after its first {skip} scans")
    return metrics


def _drift_cells(results: list[dict[str, Any] | None]) -> list[str]:
    parts = [(one["drift_percent"], one["segments"]) if one and one["segments"] else None for one in results]
    return _cells(parts, power=1, digits=2)


def _step_cells(results: list[dict[str, Any] | None]) -> list[str]:
    return _cells([(one["step_rms_m"], one["poses"] - 1) if one else None for one in results], power=2, digits=4)


def _cells(parts: list[tuple[float, int] | None], power: int, digits: int) -> list[str]:
    """From each sequence's figure and count. As in the paper, the average pools all segments or steps."""
    known = [part for part in parts if part is not None]
    cells = ["-" if part is None else f"{part[0]:.{digits}f}" for part in parts]
    if len(known) < len(parts):
        return [*cells, "-"]
    values, counts = np.array(known).T
    return [*cells, f"{np.average(values**power, weights=counts) ** (1.0 / power):.{digits}f}"]
