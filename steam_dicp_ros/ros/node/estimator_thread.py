"""The thread that runs the window and publishes."""

import threading
import time
import traceback
from concurrent.futures import Future
from pathlib import Path
from typing import NamedTuple

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.health_log import HealthLog
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.ros.node import blackout
from steam_dicp_ros.ros.node.diagnostics import Statistics
from steam_dicp_ros.ros.node.drive_map_thread import DriveMapThread
from steam_dicp_ros.ros.node.prediction_thread import PredictionThread
from steam_dicp_ros.ros.node.publishers import Publishers
from steam_dicp_ros.ros.node.scan_queue import ScanQueue
from steam_dicp_ros.ros.node.sensor_inputs import SensorInputs
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.sensors.rig.epochs import Prepared

_IDLE_TICK = 0.2  # s


class Job(NamedTuple):
    odometry: Odometry
    prepared: Prepared
    source: Cloud
    whole: tuple[Scan, Array | None] | None  # if its points are wanted: all of them, and where they are in the source
    received: float  # time.monotonic()
    queued: float


class EstimatorThread(threading.Thread):
    def __init__(
        self,
        config: Config,
        publishers: Publishers,
        statistics: Statistics,
        prediction: PredictionThread | None,
        sensors: SensorInputs,
    ) -> None:
        super().__init__(name="estimator", daemon=True)
        self.queue: ScanQueue[Job] = ScanQueue(config.queue_size, config.max_queue_delay)
        self.odometry: Odometry | None = None
        self.failure = ""  # the traceback that ended the thread
        self._publishers, self._statistics, self._sensors = publishers, statistics, sensors
        self._blackout, self._tick = blackout.Blackout(), blackout.PERIOD if config.use_wheels else _IDLE_TICK
        self._prediction, self.drive_map = prediction, DriveMapThread(config) if config.drive_map_megabytes else None
        self._health_log = HealthLog(config.check_doppler)
        self._busy, self._finishing = threading.Lock(), threading.Event()

    def switch_to(self, odometry: Odometry | None) -> None:
        """Once this returns, nothing more of the earlier odometry is published."""
        self.queue.clear()
        with self._busy:
            if odometry is None:
                self._publishers.announce_restart(self.odometry)
            self.odometry = odometry
            self._publishers.clear()
            if self._prediction is not None:
                self._prediction.pause()
            if self.drive_map is not None:
                self.drive_map.clear()

    def local_map(self) -> Array | None:
        with self._busy:
            return None if self.odometry is None else self.odometry.local_map()

    def save_drive_map(self, path: Path) -> "Future[tuple[bool, str]]":
        assert self.drive_map is not None
        with self._busy:
            window = () if self.odometry is None else self.odometry.window()
            return self.drive_map.save(path, [stretch.points() for stretch in window])

    def finish(self) -> None:
        self._finishing.set()
        self.join()
        if self.drive_map is not None:
            self.drive_map.finish()

    def run(self) -> None:
        try:
            while not self._finishing.is_set():
                job = self.queue.get(self._tick)
                if job is not None:
                    self._sensors.wait(job.odometry, job.prepared.frame, job.queued)
                with self._busy:
                    if job is not None and job.odometry is self.odometry:
                        self._process(job)
                    elif self.odometry is not None:
                        self._coast(self.odometry)
                    if self.odometry is not None:
                        self._publishers.publish_throttled(self.odometry)
        except BaseException:
            self.failure = traceback.format_exc()

    def _coast(self, odometry: Odometry) -> None:
        self._sensors.take(odometry)
        if (estimate := self._blackout.pose(odometry)) is not None:
            self._publishers.publish_state(estimate, odometry.config)
            self._statistics.add_coasting(estimate.health)
            self._health_log.note(estimate.health)

    def _process(self, job: Job) -> None:
        began = time.monotonic()

        def publish(estimate: Estimate) -> None:
            if self._blackout.admits(estimate):
                self._publishers.publish_state(estimate, job.odometry.config)
            done = time.monotonic()
            self._statistics.add_estimate(
                estimate.health, job.queued - job.received + done - began, done - job.received
            )
            self._health_log.note(estimate.health)

        estimate = job.odometry.update(job.prepared, publish)
        if job.prepared.pending is None:
            if self._prediction is not None:
                self._prediction.follow(job.odometry, estimate.stamp_ns, job.prepared.frame.scan.arrival_ns or 0)
            self._publishers.publish_points(job.odometry, job.prepared.frame, job.source, job.whole)
        self._publishers.publish_settled(job.odometry)
        if self.drive_map is not None:
            for stretch in job.odometry.settled():
                self.drive_map.add(stretch.points())
            if any(estimate.health.restarted for _, estimate in job.odometry.believed()):
                self.drive_map.clear()
