"""The odometry node."""

import re
import threading
import time
from logging import INFO, WARNING

from diagnostic_msgs.msg import DiagnosticArray, KeyValue
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from std_srvs.srv import Trigger

from steam_dicp_ros.core.runtime.notices import Notices, log
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.ros.arguments import NODE_NAME
from steam_dicp_ros.ros.node.cloud_input import CloudInput
from steam_dicp_ros.ros.node.diagnostics import Statistics, calibration_values
from steam_dicp_ros.ros.node.estimator_thread import EstimatorThread, Job
from steam_dicp_ros.ros.node.frames import Frames
from steam_dicp_ros.ros.node.parameters import declare_config
from steam_dicp_ros.ros.node.prediction_thread import PredictionThread
from steam_dicp_ros.ros.node.publishers import Publishers
from steam_dicp_ros.ros.node.sensor_inputs import SensorInputs
from steam_dicp_ros.ros.node.services import SavingServices
from steam_dicp_ros.ros.runtime import RosLog
from steam_dicp_ros.startup.warmup import warm_up

_SPIN_TIMEOUT, _DIAGNOSTICS_PERIOD, _SILENCE_LOG_PERIOD = 0.1, 1.0, 30.0  # s
_FIRST_LIDAR_WAIT = 0.5  # s, before another lidar starts the odometry
_HEAD_START = 0.01  # s: the executor's next spin would hold the GIL for a millisecond while the estimator needs it


class SteamDicpNode(Node):
    def __init__(self) -> None:
        super().__init__(NODE_NAME, automatically_declare_parameters_from_overrides=True)
        self._log = RosLog(self)
        self._config = config = declare_config(self)
        self._frames = Frames(self, config)
        self._outputs = publishers = Publishers(self, config, self._frames)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        warm_up(config)

        self._statistics, self._notices = Statistics(), Notices()
        self._sensors = SensorInputs(self, config, self._frames)
        rate = config.prediction_rate
        self._prediction = PredictionThread(rate, self.get_clock(), publishers, self._sensors) if rate else None
        self._estimator = EstimatorThread(config, publishers, self._statistics, self._prediction, self._sensors)
        self._threads = [one for one in (self._estimator, self._prediction) if one is not None]
        self._silence_logged = -_SILENCE_LOG_PERIOD
        self.create_service(Trigger, "~/reset", self._reset)
        self._saving_services = SavingServices(self, self._estimator)
        self._lidars = [CloudInput(self, config, index, self._on_cloud) for index in range(len(config.lidars) or 1)]
        self._topics = ", ".join(lidar.subscriber.topic for lidar in self._lidars)
        log.info(f"ready: listening on {self._topics}")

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
                for lidar in self._lidars:
                    lidar.subscriber.follow(look=due)
                self._sensors.follow(due)
                if (odometry := self._estimator.odometry) is not None:
                    self._sensors.take(odometry)  # their queues must not overflow while no clouds come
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

    def _on_cloud(self, lidar: CloudInput, message: bytes) -> None:
        received = time.monotonic()
        lidar.first_heard = lidar.first_heard or received
        self._statistics.add_arrival()
        if lidar.index and self._estimator.odometry is None and received - lidar.first_heard < _FIRST_LIDAR_WAIT:
            return
        try:
            scan, cloud = lidar.decode(message)
            odometry = self._mounted(lidar, cloud.frame_id)
            self._sensors.prepare(odometry, self._lidars[0].frame)
            prepared = odometry.prepare(scan)
            whole = lidar.decoder.whole(cloud, scan) if prepared and self._outputs.wants_whole_scans else None
        except ScanError as error:
            self._statistics.add_rejection(error, lidar.subscriber.topic if self._config.lidars else "")
            return
        if prepared is None:
            return
        if prepared.abandoned:
            self._statistics.add_rejection(ScanError(prepared.abandoned))
        job = Job(odometry, prepared, cloud, whole, received, time.monotonic())
        self._estimator.queue.put(job, _HEAD_START)

    def _mounted(self, lidar: CloudInput, cloud_frame: str) -> Odometry:
        """The odometry, once it knows where this lidar is. Raises `ScanError` until then."""
        odometry = self._estimator.odometry
        if odometry is None:
            odometry = Odometry(self._frames.config_for(lidar.index, cloud_frame))
            self._estimator.switch_to(odometry)
        if lidar.frame is None:
            if odometry.config.lidars and not odometry.config.mount_of(lidar.index):
                odometry.mount_lidar(
                    lidar.index, self._frames.mount_of(lidar.index, odometry.config.base_frame, cloud_frame)
                )
            lidar.frame = cloud_frame
        return odometry

    def _report(self) -> None:
        odometry, frames = self._estimator.odometry, {one.index: one.frame for one in self._lidars if one.frame}
        warnings = [] if odometry is None else self._frames.watch(odometry.config.base_frame, frames)
        for warning in warnings:
            self._notices.once(WARNING, warning, re.sub(r"\d", "", warning))
        has_ended = self._replay_has_ended()
        why_silent = (lambda: "the replay has ended") if has_ended else self._lidars[0].subscriber.why_silent
        status = self._statistics.status(self._estimator.queue.dropped, why_silent, self._failure, " ".join(warnings))
        status.values.append(KeyValue(key="last_warning", value=self._log.last_warning))
        status.values += [] if odometry is None else calibration_values(odometry.calibration())
        status.name, status.hardware_id = (
            f"{self.get_fully_qualified_name().lstrip('/')}: odometry",
            self._topics,
        )
        message = DiagnosticArray(status=[status])
        message.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(message)
        if has_ended:
            self._notices.once(INFO, status.message)
        elif self._statistics.silent and time.monotonic() - self._silence_logged > _SILENCE_LOG_PERIOD:
            self._silence_logged = time.monotonic()
            log.warning(status.message)

    def _replay_has_ended(self) -> bool:
        """Whether scans have come in simulated time, and their player has gone with its clock."""
        if not (self._statistics.silent and self.get_parameter("use_sim_time").value):
            return False
        return self._estimator.odometry is not None and not self.count_publishers("/clock")

    def _reset(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        self._estimator.switch_to(None)
        for lidar in self._lidars:
            lidar.reset()
        response.success, response.message = True, "reset: the next scan starts at the origin"
        log.info(response.message)
        return response
