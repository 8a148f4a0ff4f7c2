"""The odometry node."""

import threading
import time
from logging import WARNING

from diagnostic_msgs.msg import DiagnosticArray, KeyValue
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.decoder import Decoder
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.ros.arguments import NODE_NAME
from steam_dicp_ros.ros.node.diagnostics import Statistics
from steam_dicp_ros.ros.node.estimator_thread import EstimatorThread, Job
from steam_dicp_ros.ros.node.frames import Frames
from steam_dicp_ros.ros.node.imu_input import ImuInput
from steam_dicp_ros.ros.node.parameters import declare_config
from steam_dicp_ros.ros.node.prediction_thread import PredictionThread
from steam_dicp_ros.ros.node.publishers import Publishers
from steam_dicp_ros.ros.node.services import MapServices
from steam_dicp_ros.ros.node.subscriber import Subscriber
from steam_dicp_ros.ros.runtime import RosLog
from steam_dicp_ros.runtime.notices import Notices, log
from steam_dicp_ros.startup.warmup import warm_up

_SPIN_TIMEOUT, _DIAGNOSTICS_PERIOD, _SILENCE_LOG_PERIOD = 0.1, 1.0, 30.0  # s
_DEPTH = 10  # clouds: a second of them


class SteamDicpNode(Node):
    def __init__(self) -> None:
        super().__init__(NODE_NAME, automatically_declare_parameters_from_overrides=True)
        self._log = RosLog(self)
        self._config = config = declare_config(self)
        self._frames, self._decoder = Frames(self, config), Decoder(config)
        publishers = Publishers(self, config, self._frames)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        warm_up(config)

        self._statistics, self._notices = Statistics(), Notices()
        self._imu = ImuInput(self, config, self._frames) if config.use_imu else None
        rate = config.prediction_rate
        self._prediction = PredictionThread(rate, self.get_clock(), publishers, self._imu) if rate else None
        self._estimator = EstimatorThread(config, publishers, self._statistics, self._prediction, self._imu)
        self._threads = [one for one in (self._estimator, self._prediction) if one is not None]
        self._cloud_frame, self._silence_logged = "", -_SILENCE_LOG_PERIOD
        self.create_service(Trigger, "~/reset", self._reset)
        self._map_services = MapServices(self, self._estimator)
        self._subscriber = Subscriber(self, PointCloud2, "points", config.input_reliability, _DEPTH, self._on_cloud)
        log.info(f"ready: listening on {self._subscriber.topic}")

    def run(self, stop: threading.Event) -> int:
        """Spin until `stop`, or until the estimator fails. Gives the exit code."""
        executor, reported = SingleThreadedExecutor(), time.monotonic()
        executor.add_node(self)
        for thread in self._threads:
            thread.start()
        try:
            while not stop.is_set() and all(thread.is_alive() for thread in self._threads):
                # Wall time, not a ROS timer: a missing /clock must not silence the diagnostics too.
                executor.spin_once(timeout_sec=_SPIN_TIMEOUT)
                due = time.monotonic() - reported >= _DIAGNOSTICS_PERIOD
                self._subscriber.follow(look=due)
                if self._imu is not None:
                    self._imu.subscriber.follow(look=due or not self._imu.is_heard)
                if due:
                    reported = max(reported + _DIAGNOSTICS_PERIOD, time.monotonic() - 0.5 * _DIAGNOSTICS_PERIOD)
                    self._report()
        finally:
            for thread in self._threads:
                thread.finish()
            executor.shutdown()
        if self._failure:
            log.error(f"the estimator failed, so the node exits:\n{self._failure}")
            self._report()
        log.removeHandler(self._log)
        return 1 if self._failure else 0

    @property
    def _failure(self) -> str:
        return "".join(thread.failure for thread in self._threads)

    def _on_cloud(self, message: PointCloud2) -> None:
        received = time.monotonic()
        self._statistics.add_arrival()
        try:
            cloud = Cloud.from_message(message, self.get_clock().now().nanoseconds).require_points().require_ros_stamp()
            odometry = self._estimator.odometry
            scan = self._decoder.decode(cloud.require_frame(None if odometry is None else self._cloud_frame))
            if odometry is None:
                odometry, self._cloud_frame = Odometry(self._frames.config_for(cloud.frame_id)), cloud.frame_id
                self._estimator.switch_to(odometry)
            if self._imu is not None:
                self._imu.prepare(odometry, cloud.frame_id)
            frame = odometry.prepare(scan)
        except ScanError as error:
            self._statistics.add_rejection(error)
            return
        if frame.abandoned:
            self._statistics.add_rejection(ScanError(frame.abandoned))
        self._estimator.queue.put(Job(odometry, frame, message, self._decoder.kept, received, time.monotonic()))

    def _report(self) -> None:
        odometry = self._estimator.odometry
        if moved_mount := "" if odometry is None else self._frames.watch(odometry.config, self._cloud_frame):
            self._notices.once(WARNING, moved_mount, "mount")
        status = self._statistics.status(
            self._estimator.queue.dropped, self._subscriber.why_silent, self._failure, moved_mount
        )
        status.values.append(KeyValue(key="last_warning", value=self._log.last_warning))
        status.name, status.hardware_id = (
            f"{self.get_fully_qualified_name().lstrip('/')}: odometry",
            self._subscriber.topic,
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)
        if self._statistics.silent and time.monotonic() - self._silence_logged > _SILENCE_LOG_PERIOD:
            self._silence_logged = time.monotonic()
            log.warning(status.message)

    def _reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._estimator.switch_to(None)
        self._decoder = Decoder(self._config)
        response.success, response.message = True, "reset: the next scan starts at the origin"
        log.info(response.message)
        return response
