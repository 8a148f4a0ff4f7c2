"""Running this package, or a peer, over a recording. Each yields after every scan, and returns what was measured."""

import time
from collections import deque
from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from importlib.util import find_spec
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError, ScanError
from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.inputs import open_recording
from steam_dicp_ros.io.mounts import with_recorded_mount
from steam_dicp_ros.io.reading import ScanReader
from steam_dicp_ros.io.recording import GroundTruth, Recording
from steam_dicp_ros.io.streams.imu import IMU
from steam_dicp_ros.tools.benchmarks.peer_help import run_up, undistorted
from steam_dicp_ros.tools.benchmarks.peers import PEERS, Peer, PeerInput, Setup
from steam_dicp_ros.tools.benchmarks.resources import memory_megabytes
from steam_dicp_ros.tools.evaluation.metrics import evaluate

OURS = "steam_dicp_ros"
_PEER_RANGE = 100.0  # m: their default, by which KISS-ICP also sizes its voxels
_OPENING_SCANS = 10  # over which the accelerometer's mean stands for gravity


@dataclass(frozen=True)
class Job:
    path: Path
    layout: str | None
    topics: Sequence[str] | None
    config: Config
    frames: int | None
    stream_topics: dict[str, str] | None = None

    def open(self) -> Recording:
        return open_recording(self.path, self.layout, self.topics or self.config.lidars, self.stream_topics)

    def with_imu(self) -> "Job":
        return replace(self, config=self.config.updated({"use_imu": True}))


@dataclass
class Measurement:
    milliseconds: list[float] = field(default_factory=list)
    processor_seconds: float = 0.0
    megabytes: float = 0.0
    metrics: dict[str, Any] | None = None
    stages: dict[str, float] = field(default_factory=dict)
    path: tuple[Array, Array] | None = None  # its poses, and the true ones


Method = Callable[[], Generator[None, None, Measurement]]


def methods_for(job: Job, peers: Sequence[str]) -> tuple[dict[str, Method], dict[str, str]]:
    """Those that can run, by name, and why the other `peers` cannot."""
    has_imu, absent = _has_imu(job), {}
    methods: dict[str, Method] = {OURS: partial(_ours, job)}
    if has_imu and not job.config.use_imu:
        methods[f"{OURS} with the IMU"] = partial(_ours, job.with_imu())
    for name in peers:
        if find_spec(PEERS[name].module) is None:
            absent[name] = "not installed"
        elif PEERS[name].needs_imu and not has_imu:
            absent[name] = "needs an IMU"
        else:
            methods[name] = partial(_peer, job, name)
    return methods, absent


def _has_imu(job: Job) -> bool:
    try:
        return next(job.open().messages(IMU), None) is not None
    except InputError as error:
        log.warning(f"going on without the IMU: {error}")
        return False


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
    result.path = run.comparison.pairs(0) if run.comparison is not None and result.metrics else None
    return result


class _PeerScan(NamedTuple):
    given: PeerInput
    pose_ns: int  # the time for which the peer's pose holds
    truth_ns: int  # the stamp under which the ground truth has that pose


def _peer(job: Job, name: str) -> Generator[None, None, Measurement]:
    """Only the peer's own work is timed: not the decoding, the run-up, or an undistortion that is done for it."""
    peer, recording, result = PEERS[name], job.open(), Measurement()
    config = with_recorded_mount(job.with_imu().config, recording) if peer.needs_imu else job.config
    truth = recording.ground_truth()
    scans = _peer_scans(peer, recording, config, job.frames, truth)
    if len(opening := list(islice(scans, _OPENING_SCANS))) < 2:
        raise InputError(f"{job.path} has fewer than two scans with points")
    first, step, step_ns = opening[0], _first_step(truth, opening), opening[1].pose_ns - opening[0].pose_ns
    register = peer.make(Setup(min(config.max_range, _PEER_RANGE), step, pose_from_mount(config.imu_mount)))
    if not peer.takes_first_step:
        forces = [one.linear_acceleration for scan in opening for one in scan.given.imu] or [np.zeros(3)]
        points = undistorted(first.given, step, step_ns, first.pose_ns)
        for given in run_up(points, step[:3, 3], step_ns, first.pose_ns, np.array(forces).mean(axis=0)):
            register(given)
        first.given.imu[:] = [one for one in first.given.imu if one.stamp_ns > first.pose_ns - step_ns]

    stamps, poses, last_ns = [], [], 0
    for given, pose_ns, truth_ns in chain(opening, scans):
        if not peer.undistorts:
            given = given._replace(points=undistorted(given, step, step_ns, pose_ns))
        wall, processor = time.perf_counter(), time.process_time()
        poses.append(register(given))
        result.milliseconds.append(1e3 * (time.perf_counter() - wall))
        result.processor_seconds += time.process_time() - processor
        stamps.append(truth_ns)
        if len(poses) > 1 and pose_ns > last_ns:
            step, step_ns = np.linalg.solve(poses[-2], poses[-1]), pose_ns - last_ns
        last_ns = pose_ns
        yield
    result.megabytes = memory_megabytes(peak=True)
    if truth is not None and (covered := truth.trajectory.covers(np.array(stamps))).sum() > 1:
        result.path = np.array(poses)[covered], truth.trajectory.at(np.array(stamps)[covered])
        result.metrics = evaluate(*result.path)
    return result


def _peer_scans(
    peer: Peer, recording: Recording, config: Config, frames: int | None, truth: GroundTruth | None
) -> Iterator[_PeerScan]:
    reader = ScanReader(recording, config.updated({"use_doppler": False}), streams=[IMU] * peer.needs_imu)
    waiting = deque[ImuSample]()
    for _, _, scan, _, messages in reader.read(recording.clouds(0, frames)):
        waiting.extend(message.sample for message in messages)
        if len(scan.points) == 0:
            continue
        points, (first, last) = np.ascontiguousarray(scan.points, float), scan.time_span()
        offsets = np.zeros(len(points)) if scan.time_offsets is None else scan.time_offsets.astype(float)
        phases = (offsets - first) / (last - first) if last > first else np.empty(0)
        imu: list[ImuSample] = []
        while waiting and waiting[0].stamp_ns <= scan.stamp_ns + 1e9 * last:
            imu.append(waiting.popleft())
        pose_ns = scan.stamp_ns + round(1e9 * (first + peer.pose_phase * (last - first)))
        truth_ns = pose_ns - (round(0.5e9 * (first + last)) if truth and truth.at_mid_scan else 0)
        given = PeerInput(points, phases, scan.stamp_ns + (1e9 * offsets).astype(np.int64), imu)
        yield _PeerScan(given, pose_ns, truth_ns)


def _first_step(truth: GroundTruth | None, opening: list[_PeerScan]) -> Array:
    """Of the first two scans that the ground truth covers. Without any, the peer starts from rest."""
    stamps = np.array([scan.truth_ns for scan in opening])
    if truth is None or len(stamps := stamps[truth.trajectory.covers(stamps)]) < 2:
        return np.eye(4)
    return np.linalg.solve(*truth.trajectory.at(stamps[:2]))
