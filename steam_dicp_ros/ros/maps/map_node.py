"""What the mapper and the localiser share: their inputs, `map` to `odom`, the map's cloud and the diagnostics."""

import threading
import time
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from nav_msgs.msg import Odometry
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.exceptions import InvalidParameterTypeException
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import ConfigError
from steam_dicp_ros.io.cloud import Cloud, point_records
from steam_dicp_ros.ros.arguments import NODE_NAME
from steam_dicp_ros.ros.full_ros import tf2_ros
from steam_dicp_ros.ros.messages import cloud_message, stamp_of, transform_message
from steam_dicp_ros.ros.runtime import RosLog
from steam_dicp_ros.ros.settled_topics import SettledSubscriber
from steam_dicp_ros.settled_scan import SettledScan
from steam_dicp_ros.startup.map_warmup import warm_up_maps

_TF_PERIOD, _DIAGNOSTICS_PERIOD, _SILENCE = 0.05, 1.0, 2.0  # s
LATCHED = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
Status = tuple[bytes, str, dict[str, Any]]  # a level, a message, and values


class MapNode(Node):
    """One thread does it all: the work comes in pieces of a few hundredths of a second, and the queues are long."""

    def __init__(self, name: str, job: str) -> None:
        super().__init__(name)
        self._log, self._job = RosLog(self), job
        self.map_frame = self.setting("map_frame", "map", "The saved map's frame").lstrip("/")
        self._tolerance = self.setting("transform_tolerance", 0.3, "How far ahead map to odom is stamped (s)")
        self._source = self.setting("odometry_node", NODE_NAME, "The node whose output is taken")
        wants_tf = self.setting("publish_tf", True, "Broadcast map_frame to the odometry's frame")
        if not (self.map_frame and 0.0 <= self._tolerance <= 60.0):
            raise ConfigError("map_frame must not be empty, and transform_tolerance must be from 0 to 60 s")
        self._broadcaster = tf2_ros.TransformBroadcaster(self) if tf2_ros and wants_tf else None
        if wants_tf and tf2_ros is None:
            log.warning("tf2_ros is not installed, so map to odom is not broadcast")
        self._cloud = self.create_publisher(PointCloud2, "~/map", LATCHED)
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._odometry: Odometry | None = None
        self._heard, self._clock_offset_ns, self._broadcast_ns = -_SILENCE, 0, 0

    def setting(self, name: str, default: Any, description: str, read_only: bool = True) -> Any:
        descriptor = ParameterDescriptor(description=description, read_only=read_only)
        try:
            return self.declare_parameter(name, default, descriptor).value
        except InvalidParameterTypeException as error:
            raise ConfigError(str(error)) from None

    @property
    def map_path(self) -> Path:
        return Path(self.get_parameter("map").value).expanduser().absolute()

    def run(self, stop: threading.Event) -> int:
        executor, reported, repeated = SingleThreadedExecutor(), 0.0, 0.0
        executor.add_node(self)
        try:
            while not stop.is_set():
                executor.spin_once(timeout_sec=_TF_PERIOD / 2.0)
                if (now := time.monotonic()) - repeated >= _TF_PERIOD:
                    repeated = now
                    self._broadcast()
                if now - reported >= _DIAGNOSTICS_PERIOD:
                    reported = now
                    self._report()
        finally:
            code = self.on_exit()
            executor.shutdown()
            log.removeHandler(self._log)
        return code

    def listen(self) -> None:
        """Once the node is ready for scans."""
        warm_up_maps()
        self.scans = SettledSubscriber(self, self._source, self.on_scan)
        self.create_subscription(Odometry, f"{self._source}/odometry", self._on_odometry, 100)
        log.info(f"ready: listening on {self.scans.topic}")

    def show(self, points: Array) -> None:
        self._cloud.publish(cloud_message(Cloud.from_records(0, self.map_frame, point_records(points))))

    def on_scan(self, scan: SettledScan) -> None:
        raise NotImplementedError

    def on_odometry(self, message: Odometry, previous: Odometry | None) -> None:
        pass

    def on_exit(self) -> int:
        """Gives the exit code."""
        return 0

    def map_from_odom(self) -> Array | None:
        raise NotImplementedError

    def status(self) -> Status:
        raise NotImplementedError

    def _on_odometry(self, message: Odometry) -> None:
        previous, self._odometry, self._heard = self._odometry, message, time.monotonic()
        self._clock_offset_ns = stamp_of(message) - self.get_clock().now().nanoseconds
        self.on_odometry(message, previous)

    def _broadcast(self) -> None:
        """On the odometry's clock, which need not be the node's."""
        if self._broadcaster is None or self._odometry is None or (pose := self.map_from_odom()) is None:
            return
        stamp_ns = self.get_clock().now().nanoseconds + self._clock_offset_ns + round(1e9 * self._tolerance)
        if not 0 <= self._broadcast_ns - stamp_ns < 10**9:  # TF complains of a stamp that it has had
            self._broadcast_ns, child = stamp_ns, self._odometry.header.frame_id
            self._broadcaster.sendTransform(transform_message(stamp_ns, self.map_frame, child, pose))

    def _report(self) -> None:
        level, message, values = self.status()
        if time.monotonic() - self._heard > _SILENCE:
            level, message = DiagnosticStatus.ERROR, f"no odometry comes from {self._source}"
        values |= {"received_scans": self.scans.received, "incomplete_scans": self.scans.incomplete}
        status = DiagnosticStatus(
            level=level,
            name=f"{self.get_fully_qualified_name().lstrip('/')}: {self._job}",
            message=message,
            hardware_id=str(self.map_path),
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )
        report = DiagnosticArray(status=[status])
        report.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(report)
