"""The odometry over a recording."""

import time
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from steam_dicp_ros import __version__
from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError, ScanError
from steam_dicp_ros.estimate import Estimate, TrackingState
from steam_dicp_ros.gnss import GnssFix
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.health_log import HealthLog
from steam_dicp_ros.io.reading import ScanReader
from steam_dicp_ros.io.recording import Recording
from steam_dicp_ros.io.streams.listed import STREAMS
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.startup.warmup import warm_up
from steam_dicp_ros.tools.evaluation.comparison import Comparison
from steam_dicp_ros.tools.report.history import History
from steam_dicp_ros.tracking.output.stretch import Stretch

SUMMARY_VERSION = 1
_LEAST_USED = 0.1  # of the scans


class Run:
    def __init__(self, recording: Recording, config: Config) -> None:
        self.recording, self.config = recording, config
        streams = [stream for stream in STREAMS if stream.is_used(config)]
        self._reader = ScanReader(
            recording, config, one_frame=True, streams=streams, all_lidars=True, for_odometry=True
        )
        self.history, self.skips = History(), self._reader.skips
        self.stopped = ""  # why it ended early
        self.settled: tuple[Stretch, ...] = ()  # what left the window with the last estimate
        self.on_fix: Callable[[GnssFix], None] = lambda _: None  # the odometry takes none
        self._coasting_cause = ""
        try:
            truth = recording.ground_truth()
        except InputError as error:
            truth = None
            log.warning(f"going on without ground truth: {error}")
        self.comparison = None if truth is None else Comparison(truth, config)
        warm_up(config)
        self.odometry = Odometry(config)

    def estimates(
        self, clouds: Iterable[Cloud | ScanError], start: int = 0, interrupted: Callable[[], bool] = bool
    ) -> Iterator[Estimate]:
        """One for each usable cloud. The time of a scan runs from its undecoded bytes to its estimate."""
        health_log, pending, carried = HealthLog(self.config.check_doppler), None, 0.0
        for reading in self._reader.read(clouds, start):
            if interrupted():
                self.stopped = "interrupted"
                return
            began = time.perf_counter() - reading.decode_seconds - carried
            self.odometry.stopwatch.seconds["decode"] += reading.decode_seconds
            for sample, _, _ in reading.messages:
                (self.on_fix if isinstance(sample, GnssFix) else self.odometry.add_reading)(sample)
            try:
                prepared = self.odometry.prepare(reading.scan)
            except ScanError as error:
                self.skips.add(error, f"scan {reading.number}")
                continue
            carried = time.perf_counter() - began if prepared is None else 0.0  # it counts towards the next pose
            if prepared is None:
                continue
            if prepared.abandoned:
                self.skips.add(ScanError(prepared.abandoned), f"the scan before scan {reading.number}")
            self.odometry.update(prepared)
            milliseconds, pending = 1e3 * (time.perf_counter() - began), prepared.pending
            believed = self.odometry.believed()
            for scan, estimate in believed:
                self.history.add(estimate, milliseconds / len(believed))
                self.history.add_calibration(self.odometry.calibration())
                health_log.note(estimate.health)
                if estimate.health.state is TrackingState.COASTING:
                    self._coasting_cause = estimate.health.message
                if self.comparison is not None:
                    self.comparison.add(scan, estimate, self.odometry)
                self.settled = self.odometry.settled() if scan is believed[0][0] else ()
                yield estimate
        if pending is not None:
            self.skips.add(ScanError(pending.cause), "the last scan")
        if not self.history.stamps_ns:
            raise self.skips.nothing_usable(self.recording)
        self.stopped = self.recording.damage

    def require_most_scans(self) -> None:
        """Raises `InputError` if almost none of the scans was used."""
        total = len(self.history.states) + self.skips.total
        coasted = self.history.states.count(TrackingState.COASTING.value)
        used = len(self.history.states) - coasted
        if used < _LEAST_USED * total or used == 1 < total - 1:
            causes = self.skips.by_cause() | {self._coasting_cause: coasted}
            raise InputError(f"only {used} of {total} scans could be used: {max(causes, key=causes.__getitem__)}")

    def summary(self, skip: int = 0) -> dict[str, Any]:
        times = self.history.milliseconds
        stages = {name: 1e3 * seconds / len(times) for name, seconds in self.odometry.stopwatch.seconds.items()}
        stages["other"] = float(np.mean(times)) - sum(stages.values())
        return {
            "format_version": SUMMARY_VERSION,
            "version": __version__,
            "input": str(self.recording.path),
            "input_format": self.recording.format,
            "frames": len(times),
            "mean_ms": round(float(np.mean(times)), 3),
            "p99_ms": round(float(np.percentile(times, 99)), 3),
            "stage_ms": {name: round(value, 3) for name, value in stages.items()},
            "skipped": self.skips.total,
            "skipped_by_cause": self.skips.by_cause(),
            "stopped_early": self.stopped or None,
            "states": dict(Counter(self.history.states)),
            "doppler": dict(Counter(self.history.doppler)),
            "metrics": None if self.comparison is None else self.comparison.metrics(skip),
            "config": asdict(self.config),
            "imu": dict(Counter(self.history.imu)),
            "lidars": {name: dict(Counter(states)) for name, states in self.history.lidars.items()},
            "wheels": dict(Counter(self.history.wheels)),
        }


def run_quietly(recording: Recording, config: Config, stop: int | None = None) -> Run:
    run = Run(recording, config)
    for _ in run.estimates(recording.clouds(0, stop)):
        pass
    return run
