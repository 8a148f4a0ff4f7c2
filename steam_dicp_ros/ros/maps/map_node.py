"""What the mapper and the localiser share: their inputs, their two threads, `map` to `odom` and the diagnostics."""

import threading
import time
from functools import partial
from pathlib import Path
from typing import Any

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus, KeyValue
from nav_msgs.msg import Odometry
from rcl_interfaces.msg import ParameterDescriptor
from rclpy.exceptions import InvalidParameterTypeException
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import ConfigError
from steam_dicp_ros.gnss import GnssState
from steam_dicp_ros.maps.earth.gnss_localizer import GnssLocalizer
from steam_dicp_ros.ros.arguments import NODE_NAME
from steam_dicp_ros.ros.full_ros import tf2_ros
from steam_dicp_ros.ros.maps.gnss_link import GnssInput, declare_gnss, fix_publisher
from steam_dicp_ros.ros.maps.map_broadcast import MapBroadcast
from steam_dicp_ros.ros.maps.map_clouds import MapClouds
from steam_dicp_ros.ros.maps.odom_link import OdomLink
from steam_dicp_ros.ros.maps.worker import Worker
from steam_dicp_ros.ros.messages import stamp_of
from steam_dicp_ros.ros.runtime import RosLog
from steam_dicp_ros.ros.settled_topics import SettledSubscriber
from steam_dicp_ros.ros.tf_links import TfLinks
from steam_dicp_ros.settled_scan import SettledScan
from steam_dicp_ros.startup.map_warmup import warm_up_maps

_TF_PERIOD, _DIAGNOSTICS_PERIOD, _SILENCE = 0.05, 1.0, 2.0  # s
Status = tuple[bytes, str, dict[str, Any]]  # a level, a message, and values


class MapNode(Node):
    """`on_scan` runs on the worker. All else runs on the node's thread, which must never wait for it."""

    def __init__(self, name: str, job: str) -> None:
        super().__init__(name)
        self._log, self._job = RosLog(self), job
        self.map_frame = self.setting("map_frame", "map", "The saved map's frame").lstrip("/")
        self._tolerance = self.setting("transform_tolerance", 0.3, "How far ahead map to odom is stamped (s)")
        self._source = self.setting("odometry_node", NODE_NAME, "The node whose output is taken")
        wants_tf = self.setting("publish_tf", True, "Broadcast map_frame to odom_frame")
        odom_frame = self.setting(
            "odom_frame", "", "The frame that map_frame is linked to; empty: the base's root in TF"
        )
        if not (self.map_frame and 0.0 <= self._tolerance <= 60.0):
            raise ConfigError("map_frame must not be empty, and transform_tolerance must be from 0 to 60 s")
        self._tf: tuple[OdomLink, MapBroadcast] | None = None
        self._gnss: GnssInput | None = None
        self.config, self.publish_fix = declare_gnss(self), fix_publisher(self)
        self._links = links = TfLinks(self) if tf2_ros and (wants_tf or self.config.use_gnss) else None
        if wants_tf and links is None:
            log.warning("tf2_ros is not installed, so map to odom is not broadcast")
        elif wants_tf and links is not None:
            self._tf = (
                OdomLink(links, odom_frame.lstrip("/"), self.map_frame),
                MapBroadcast(self, links, self.map_frame),
            )
        self.clouds, self.worker = MapClouds(self, self.map_frame), Worker()
        self._diagnostics = self.create_publisher(DiagnosticArray, "/diagnostics", 10)
        self._odometry: Odometry | None = None
        self._heard, self._clock_offset_ns, self._scan_count = -_SILENCE, 0, 0

    def setting(self, name: str, default: Any, description: str, read_only: bool = True) -> Any:
        descriptor = ParameterDescriptor(description=description, read_only=read_only)
        try:
            return self.declare_parameter(name, default, descriptor).value
        except InvalidParameterTypeException as error:
            raise ConfigError(str(error)) from None

    def searches_whole_map(self) -> bool:
        return bool(self.setting("search_whole_map", True, "False takes only poses near a guess, or near the last one"))

    @property
    def map_path(self) -> Path:
        return Path(self.get_parameter("map").value).expanduser().absolute()

    def run(self, stop: threading.Event) -> int:
        executor, reported, repeated = SingleThreadedExecutor(), 0.0, 0.0
        executor.add_node(self)
        self.worker.start()
        try:
            while not stop.is_set() and self.worker.is_alive():
                executor.spin_once(timeout_sec=_TF_PERIOD / 2.0)
                if self._gnss is not None:
                    base_frame = None if self._odometry is None else self._odometry.child_frame_id
                    self._gnss.take(base_frame, time.monotonic() - reported >= _DIAGNOSTICS_PERIOD)
                if (now := time.monotonic()) - repeated >= _TF_PERIOD:
                    repeated = now
                    self._broadcast()
                if now - reported >= _DIAGNOSTICS_PERIOD:
                    reported = now
                    self._report()
        finally:
            self.worker.finish()
            if self.worker.failure:
                log.error(f"the {self._job} failed, so the node exits:\n{self.worker.failure}")
            code = self.on_exit()
            executor.shutdown()
            log.removeHandler(self._log)
        return 1 if self.worker.failure else code

    def listen(self, gnss: GnssLocalizer | None) -> None:
        """Once the node is ready for scans. `gnss` gets the fixes."""
        warm_up_maps()
        if gnss is not None:
            self._gnss = GnssInput(self, gnss, self._links, bool(self.config.gnss_antenna))
        self._scans = SettledSubscriber(self, self._source, self._queue, self._on_restart)
        self.create_subscription(Odometry, f"{self._source}/odometry", self._on_odometry, 100)
        log.info(f"ready: listening on {self._scans.topic}")

    def pass_fixes_to(self, gnss: GnssLocalizer | None) -> None:
        """In place of the one that `listen` was given."""
        if self._gnss is not None and gnss is not None:
            gnss.mount_antenna(self._gnss.gnss.receiver.antenna.tolist())
            self._gnss.gnss = gnss

    def on_scan(self, scan: SettledScan) -> None:
        raise NotImplementedError

    def on_odometry(self, message: Odometry, previous: Odometry | None) -> None:
        raise NotImplementedError

    def on_restart(self) -> None:
        """The odometry's next pose is in a new frame."""
        raise NotImplementedError

    def on_exit(self) -> int:
        """Gives the exit code."""
        return 0

    def map_from_odom(self) -> Array | None:
        """From the lidar odometry's frame. None while that is not known."""
        raise NotImplementedError

    def status(self) -> Status:
        raise NotImplementedError

    def status_message(self, status: Status) -> DiagnosticStatus:
        level, message, values = status
        values = values | ({"gnss_state": GnssState.DISABLED.value} if self._gnss is None else self._gnss.values())
        return DiagnosticStatus(
            level=level,
            name=f"{self.get_fully_qualified_name().lstrip('/')}: {self._job}",
            message=message,
            hardware_id=str(self.map_path),
            values=[KeyValue(key=key, value=str(value)) for key, value in values.items()],
        )

    def _queue(self, scan: SettledScan) -> None:
        self.worker.put(partial(self._take, scan))

    def _take(self, scan: SettledScan) -> None:
        self.on_scan(scan)
        self._scan_count += 1

    def _on_restart(self) -> None:
        if self._odometry is not None:
            self.on_restart()
        if self._tf is not None:
            self._tf[0].clear()
        self._broadcast()

    def _on_odometry(self, message: Odometry) -> None:
        previous, self._odometry, self._heard = self._odometry, message, time.monotonic()
        self._clock_offset_ns = stamp_of(message) - self.get_clock().now().nanoseconds
        self.on_odometry(message, previous)
        if self._tf is not None:
            if previous is not None and stamp_of(message) < stamp_of(previous):
                self._tf[0].clear()
            self._tf[0].add(message)
        self._broadcast()

    def _broadcast(self) -> None:
        """On the odometry's clock, which need not be the node's."""
        if self._tf is None:
            return
        odom_link, broadcast = self._tf
        if (pose := self.map_from_odom()) is None or (link := odom_link.newest()) is None:
            broadcast.take_back()
            return
        broadcast.send(
            link, pose, self.get_clock().now().nanoseconds + self._clock_offset_ns + round(1e9 * self._tolerance)
        )

    def _report(self) -> None:
        level, message, values = self.status()
        if time.monotonic() - self._heard > _SILENCE:
            level, message = DiagnosticStatus.ERROR, f"no odometry comes from {self._source}"
        values |= {"received_scans": self._scan_count, "incomplete_scans": self._scans.incomplete}
        values |= {"waiting_scans": self.worker.waiting}
        report = DiagnosticArray(status=[self.status_message((level, message, values))])
        report.header.stamp = self.get_clock().now().to_msg()
        self._diagnostics.publish(report)
