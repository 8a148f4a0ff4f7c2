"""The thread that runs the window and publishes."""

import threading
import time
import traceback
from typing import NamedTuple

from steam_dicp_ros.config import Config
from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.output.health_log import HealthLog
from steam_dicp_ros.ros.node.diagnostics import Statistics
from steam_dicp_ros.ros.node.publishers import Publishers
from steam_dicp_ros.ros.node.scan_queue import ScanQueue
from steam_dicp_ros.runtime.arrays import Array

_IDLE_TICK = 0.2  # s


class Job(NamedTuple):
    odometry: Odometry
    frame: Frame
    cloud_frame: str
    received: float  # time.monotonic()
    prepared: float


class EstimatorThread(threading.Thread):
    def __init__(self, config: Config, publishers: Publishers, statistics: Statistics) -> None:
        super().__init__(name="estimator", daemon=True)
        self.queue: ScanQueue[Job] = ScanQueue(config.queue_size, config.max_queue_delay)
        self.odometry: Odometry | None = None
        self.failure = ""  # the traceback that ended the thread
        self._publishers, self._statistics = publishers, statistics
        self._health_log = HealthLog(config.check_doppler)
        self._busy, self._finishing = threading.Lock(), threading.Event()

    def switch_to(self, odometry: Odometry | None) -> None:
        """Once this returns, nothing more of the earlier odometry is published."""
        self.queue.clear()
        with self._busy:
            self.odometry = odometry
            self._publishers.clear()

    def local_map(self) -> Array | None:
        with self._busy:
            return None if self.odometry is None else self.odometry.local_map()

    def finish(self) -> None:
        self._finishing.set()
        self.join()

    def run(self) -> None:
        try:
            while not self._finishing.is_set():
                job = self.queue.get(_IDLE_TICK)
                with self._busy:
                    if job is not None and job.odometry is self.odometry:
                        self._process(job)
                    if self.odometry is not None:
                        self._publishers.publish_throttled(self.odometry)
        except BaseException:
            self.failure = traceback.format_exc()

    def _process(self, job: Job) -> None:
        began = time.monotonic()
        job.odometry.update(job.frame)
        for _, estimate in job.odometry.believed():
            self._publishers.publish_state(estimate, job.odometry.config)
            done = time.monotonic()
            processing = job.prepared - job.received + done - began
            self._statistics.add_estimate(estimate.health, processing, done - job.received)
            self._health_log.note(estimate.health)
        if not job.frame.doubt:
            self._publishers.publish_points(job.odometry, job.frame, job.cloud_frame)
