"""This package beside its peers: the same scans, one after the other, each method in a fresh process."""

import multiprocessing
import time
from collections import deque
from collections.abc import Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from dataclasses import dataclass, field, replace
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from steam_dicp_ros.benchmarks.peers import PEERS, PeerInput
from steam_dicp_ros.benchmarks.resources import memory_megabytes
from steam_dicp_ros.benchmarks.tables import accuracy_cell, markdown_table
from steam_dicp_ros.config import Config
from steam_dicp_ros.errors import InputError, ScanError
from steam_dicp_ros.evaluation.metrics import evaluate
from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.mounts import with_recorded_mount
from steam_dicp_ros.io.reading import ScanReader
from steam_dicp_ros.io.recording import Recording
from steam_dicp_ros.numerics.rotations import pose_from_mount
from steam_dicp_ros.runtime.notices import log

OURS = "steam_dicp_ros"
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


def benchmark(job: Job) -> str:
    rows, stages = (
        [["Method", "Drift, frame-to-frame", "Largest, fitted m", "Mean ms", "p99 ms", "Processor ms", "Peak MB"]],
        "",
    )
    has_imu = _has_imu(job)
    ours = {OURS: job} | ({f"{OURS} with the IMU": _with_imu(job)} if has_imu and not job.config.use_imu else {})
    for method in (*ours, *PEERS):
        if method in PEERS and PEERS[method].needs_imu and not has_imu:
            rows.append([method, "needs an IMU", *[""] * 5])
            continue
        if method in PEERS and find_spec(PEERS[method].module) is None:
            rows.append([method, "not installed", *[""] * 5])
            continue
        log.info(f"running {method} on {job.path.name}")
        try:
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                result = (
                    pool.submit(_ours, ours[method]) if method in ours else pool.submit(_peer, job, method)
                ).result()
        except (BrokenProcessPool, RuntimeError):
            rows.append([method, "crashed", *[""] * 5])
            continue
        times = result.milliseconds
        costs = np.mean(times), np.percentile(times, 99), 1e3 * result.processor_seconds / len(times)
        rows.append(
            [
                method,
                accuracy_cell(result.metrics),
                _absolute_errors(result.metrics),
                *(f"{cost:.1f}" for cost in costs),
                f"{result.megabytes:.0f}",
            ]
        )
        stages = stages or ", ".join(f"{name} {value:.2f}" for name, value in result.stages.items())
    return f"{markdown_table(rows)}\n\n{OURS} by stage, ms: {stages}\n"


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


def _ours(job: Job) -> Measurement:
    # Imported here, so that Numba does not count towards the peers' memory.
    from steam_dicp_ros.offline.run import Run

    recording, result = job.open(), Measurement()
    run, began = Run(recording, with_recorded_mount(job.config, recording)), 0.0

    def clouds() -> Iterator[Cloud | ScanError]:
        nonlocal began
        for cloud in recording.clouds(0, job.frames):
            began = time.process_time()
            yield cloud

    for _ in run.estimates(clouds()):
        result.processor_seconds += time.process_time() - began
    summary = run.summary()
    result.milliseconds, result.megabytes = run.history.milliseconds, memory_megabytes(peak=True)
    result.metrics, result.stages = summary["metrics"], summary["stage_ms"]
    return result


def _peer(job: Job, method: str) -> Measurement:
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
        offset = first + PEERS[method].pose_phase * (last - first)
        stamps.append(
            scan.stamp_ns + round(1e9 * (offset - (0.5 * (first + last) if truth and truth.at_mid_scan else 0.0)))
        )
    result.megabytes = memory_megabytes(peak=True)
    if truth is not None and (covered := truth.trajectory.covers(np.array(stamps))).sum() > 1:
        result.metrics = evaluate(np.array(poses)[covered], truth.trajectory.at(np.array(stamps)[covered]))
    return result
