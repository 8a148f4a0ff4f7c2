"""The thread that carries the newest estimate to the present, at `prediction_rate`."""

import threading
import time
import traceback
from typing import NamedTuple

from rclpy.clock import Clock

from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.ros.node.imu_input import ImuInput
from steam_dicp_ros.ros.node.publishers import Publishers

# A scan that arrives this long after its end, by the node's clock, was stamped on that same clock.
_EARLIEST_NS, _LATEST_NS = -50_000_000, 300_000_000
_LONGEST_TICK_NS = 30_000_000  # /clock may tick less often than predictions are due; longer, it is paused


class _Source(NamedTuple):
    odometry: Odometry
    offset_ns: int  # of the node's clock over the header's


class PredictionThread(threading.Thread):
    def __init__(self, rate: float, clock: Clock, publishers: Publishers, imu: ImuInput | None) -> None:
        super().__init__(name="prediction", daemon=True)
        self.failure = ""
        self._period, self._clock, self._publishers, self._imu = 1.0 / rate, clock, publishers, imu
        self._source: _Source | None = None
        self._publishing, self._finishing, self._published_ns = threading.Lock(), threading.Event(), 0

    def follow(self, odometry: Odometry, end_ns: int, arrival_ns: int) -> None:
        """A scan that ended and arrived at these times has been solved."""
        latency_ns = arrival_ns - end_ns
        self._source = _Source(odometry, 0 if _EARLIEST_NS < latency_ns < _LATEST_NS else latency_ns)

    def pause(self) -> None:
        """Once this returns, nothing is published until `follow`."""
        with self._publishing:
            self._source = None

    def finish(self) -> None:
        self._finishing.set()
        self.join()

    def run(self) -> None:
        due = time.monotonic()
        try:
            while not self._finishing.wait(max(due - time.monotonic(), 0.0)):
                due = max(due + self._period, time.monotonic())
                with self._publishing:
                    if self._source is not None:
                        self._predict(*self._source)
        except BaseException:
            self.failure = traceback.format_exc()

    def _predict(self, odometry: Odometry, offset_ns: int) -> None:
        stamp_ns = now_ns = self._clock.now().nanoseconds - offset_ns
        if 0 <= self._published_ns - now_ns < _LATEST_NS:  # further back, the clock itself has gone back
            stamp_ns = self._published_ns + round(1e9 * self._period)
        if self._imu is not None:
            self._imu.take(odometry)
        if stamp_ns - now_ns <= _LONGEST_TICK_NS and (estimate := odometry.predict(stamp_ns)) is not None:
            self._published_ns = stamp_ns
            self._publishers.publish_prediction(estimate, odometry.config)
