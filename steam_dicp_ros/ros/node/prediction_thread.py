"""The thread that carries the newest estimate to the present, at `prediction_rate`."""

import threading
import time
import traceback

from rclpy.clock import Clock

from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.ros.node.prediction_clock import PredictionClock
from steam_dicp_ros.ros.node.publishers import Publishers
from steam_dicp_ros.ros.node.sensor_inputs import SensorInputs


class PredictionThread(threading.Thread):
    def __init__(self, rate: float, clock: Clock, publishers: Publishers, sensors: SensorInputs) -> None:
        super().__init__(name="prediction", daemon=True)
        self.failure = ""
        self._period, self._clock, self._publishers, self._sensors = 1.0 / rate, clock, publishers, sensors
        self._odometry: Odometry | None = None
        self._stamps = PredictionClock(self._period)
        self._publishing, self._finishing = threading.Lock(), threading.Event()

    def follow(self, odometry: Odometry, end_ns: int, arrival_ns: int) -> None:
        """A scan that ended and arrived at these times has been solved."""
        with self._publishing:
            self._stamps.follow(end_ns, arrival_ns)
            self._odometry = odometry

    def pause(self) -> None:
        """Once this returns, nothing is published until `follow`."""
        with self._publishing:
            self._odometry = None

    def finish(self) -> None:
        self._finishing.set()
        self.join()

    def run(self) -> None:
        due = time.monotonic()
        try:
            while not self._finishing.wait(max(due - time.monotonic(), 0.0)):
                due = max(due + self._period, time.monotonic())
                with self._publishing:
                    if self._odometry is not None:
                        self._predict(self._odometry)
        except BaseException:
            self.failure = traceback.format_exc()

    def _predict(self, odometry: Odometry) -> None:
        self._sensors.take(odometry)
        stamp_ns = self._stamps.next_stamp(self._clock.now().nanoseconds)
        if stamp_ns is not None and (estimate := odometry.predict(stamp_ns)) is not None:
            self._stamps.published(stamp_ns)
            self._publishers.publish_prediction(estimate, odometry.config)
