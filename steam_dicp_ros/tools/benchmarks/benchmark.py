"""This package beside its peers: the same scans, each method in a fresh process."""

import time
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError, ScanError, SteamDicpError
from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.mounts import with_recorded_mount
from steam_dicp_ros.io.reading import ScanReader
from steam_dicp_ros.io.recording import Recording
from steam_dicp_ros.tools.benchmarks.peers import PEERS, PeerInput
from steam_dicp_ros.tools.benchmarks.resources import memory_megabytes
from steam_dicp_ros.tools.benchmarks.tables import accuracy_cell, markdown_table
from steam_dicp_ros.tools.benchmarks.turns import in_turns
from steam_dicp_ros.tools.evaluation.metrics import evaluate

OURS = "steam_dicp_ros"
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
_PEER_RANGE = 100.0  # m: their default, by which they also size their voxels


@dataclass(frozen=True)
class Job:
    path: Path
    layout: str | None
    topics: Sequence[str] | None
    config: Config
    frames: int | None
    imu_topic: str | None = None

    def open(self) -> Recording:
        return open_recording(self.path, self.layout, self.topics or self.config.lidars, self.imu_topic)


@dataclass
class Measurement:
    milliseconds: list[float] = field(default_factory=list)
    processor_seconds: float = 0.0
    megabytes: float = 0.0
    metrics: dict[str, Any] | None = None
    stages: dict[str, float] = field(default_factory=dict)


def benchmark(job: Job, repeats: int = 1) -> str:
    """Each figure is the median of the repeats. The time ratio is that of their ratios."""
    has_imu, absent = _has_imu(job), {}
    methods = {OURS: partial(_ours, job)}
    if has_imu and not job.config.use_imu:
        methods[f"{OURS} with the IMU"] = partial(_ours, _with_imu(job))
    for name, peer in PEERS.items():
        if find_spec(peer.module) is None or (peer.needs_imu and not has_imu):
            absent[name] = "not installed" if find_spec(peer.module) is None else "needs an IMU"
        else:
            methods[name] = partial(_peer, job, name)
    log.info(f"running {', '.join(methods)} on {job.path.name}")
    runs = [in_turns(methods) for _ in range(repeats)]
    results = {name: [result for run in runs if (result := run[name])] for name in methods}
    absent |= {name: "crashed" for name in methods if len(results[name]) < repeats}
    if OURS in absent:
        raise SteamDicpError(f"the run on {job.path} crashed; `steam-dicp run` shows why")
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
    costs = *(f"{cost:.1f}" for cost in (mean, tail, processor)), f"{megabytes:.0f}", f"{ratio:.2f}"
    return [accuracy_cell(results[0].metrics), _absolute_errors(results[0].metrics), *costs]


def _has_imu(job: Job) -> bool:
    try:
        return next(job.open().imu_messages(), None) is not None
    except InputError as error:
        log.warning(f"going on without the IMU: {error}")
        return False


def _with_imu(job: Job) -> Job:
    return replace(job, config=job.config.updated({"use_imu": True}))


def _absolute_errors(metrics: dict[str, Any] | None) -> str:
    return "" if metrics is None else f"{metrics['largest_error_m']:.2f}, {metrics['ate_m']:.2f}"


def _ours(job: Job) -> Generator[None, None, Measurement]:
    # Imported here, so that Numba does not count towards the peers' memory.
    from steam_dicp_ros.tools.offline.run import Run

    recording, result = job.open(), Measurement()
    run, began = Run(recording, with_recorded_mount(job.config, recording)), 0.0

    def clouds() -> Iterator[Cloud | ScanError]:
        nonlocal began
        for cloud in recording.clouds(0, job.frames):
            began = time.process_time()
            yield cloud

    for _ in run.estimates(clouds()):
        result.processor_seconds += time.process_time() - began
        yield
    summary = run.summary()
    result.milliseconds, result.megabytes = run.history.milliseconds, memory_megabytes(peak=True)
    result.metrics, result.stages = summary["metrics"], summary["stage_ms"]
    return result


def _peer(job: Job, method: str) -> Generator[None, None, Measurement]:
    recording, result = job.open(), Measurement()
    register, truth = PEERS[method].make(min(job.config.max_range, _PEER_RANGE)), recording.ground_truth()
    stamps, poses, needs_imu = [], [], PEERS[method].needs_imu
    config = with_recorded_mount(_with_imu(job).config, recording) if needs_imu else job.config
    reader = ScanReader(recording, config.updated({"use_doppler": False}), with_imu=needs_imu)
    turn, waiting = pose_from_mount(config.imu_mount)[:3, :3], deque[ImuSample]()
    for _, _, scan, _, messages in reader.read(recording.clouds(0, job.frames)):
        for one, _, _ in messages:
            waiting.append(ImuSample(one.stamp_ns, turn @ one.angular_velocity, turn @ one.linear_acceleration))
        if len(scan.points) == 0:
            continue
        points, (first, last) = np.ascontiguousarray(scan.points, float), scan.time_span()
        phases = (
            np.empty(0) if scan.time_offsets is None else (scan.time_offsets.astype(float) - first) / (last - first)
        )
        offsets = np.zeros(len(points)) if scan.time_offsets is None else scan.time_offsets.astype(float)
        imu: list[ImuSample] = []
        while waiting and not (imu and imu[-1].stamp_ns > scan.stamp_ns + 1e9 * last):
            imu.append(waiting.popleft())
        given = PeerInput(points, phases, scan.stamp_ns + (1e9 * offsets).astype(np.int64), imu)
        wall, processor = time.perf_counter(), time.process_time()
        poses.append(register(given))
        result.milliseconds.append(1e3 * (time.perf_counter() - wall))
        result.processor_seconds += time.process_time() - processor
        yield
        offset = first + PEERS[method].pose_phase * (last - first)
        stamps.append(
            scan.stamp_ns + round(1e9 * (offset - (0.5 * (first + last) if truth and truth.at_mid_scan else 0.0)))
        )
    result.megabytes = memory_megabytes(peak=True)
    if truth is not None and (covered := truth.trajectory.covers(np.array(stamps))).sum() > 1:
        result.metrics = evaluate(np.array(poses)[covered], truth.trajectory.at(np.array(stamps)[covered]))
    return result
