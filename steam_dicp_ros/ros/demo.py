"""The real node in its own process, fed a simulated drive over DDS on this machine alone."""

import os
import signal
import subprocess
import sys
import time
from collections.abc import Callable

import numpy as np
from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2

from steam_dicp_ros.errors import SteamDicpError
from steam_dicp_ros.evaluation import metrics
from steam_dicp_ros.evaluation.resources import memory_megabytes, processor_seconds
from steam_dicp_ros.io.cloud import Cloud, point_records
from steam_dicp_ros.notices import log
from steam_dicp_ros.ros.environment import local_environment
from steam_dicp_ros.ros.messages import cloud_message, pose_matrix
from steam_dicp_ros.ros.runtime import ros_context
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.simulation.drive import Drive

# Padding that brings a point to the 36 bytes, and so a cloud to the 3 MB, of a real driver.
_OTHER_FIELDS = ("intensity", "signal_quality", "reflectivity", "point_flags_lsb")
_START_TIMEOUT = 300.0  # s


def run_demo(drive: Drive, frames: int, best_effort: bool) -> dict[str, str]:
    os.environ.update(local_environment())
    log.info(f"simulating {frames} scans of a {drive.scene}")
    clouds = [_driver_cloud(scan) for scan in drive.scans(frames)]
    with subprocess.Popen([sys.executable, "-m", "steam_dicp_ros.ros.main"]) as process, ros_context(["demo"]):
        try:
            client = _Client(best_effort)
            client.spin(_START_TIMEOUT, until=lambda: client.connected() or process.poll() is not None)
            if not client.connected():
                raise SteamDicpError("the node did not come up; see its messages above")
            client.spin(1.0)
            log.info(f"playing at {drive.rate:g} Hz")
            began, used = time.monotonic(), processor_seconds(process.pid)
            sent = [client.send(cloud, began + index / drive.rate) for index, cloud in enumerate(clouds)]
            client.spin(2.0, until=lambda: len(client.received) == frames)
            load = (processor_seconds(process.pid) - used) / (time.monotonic() - began)
            megabytes = memory_megabytes(peak=True, pid=process.pid)
        finally:
            process.send_signal(signal.SIGINT)
        client.node.destroy_node()
    if len(client.received) < 2:
        raise SteamDicpError(f"only {len(client.received)} of {frames} scans gave a pose")

    stamps = np.array([one.header.stamp.sec * 10**9 + one.header.stamp.nanosec for _, one in client.received])
    causes = np.searchsorted([cloud.stamp_ns for cloud in clouds], stamps, side="right") - 1
    delays = 1e3 * (np.array([moment for moment, _ in client.received]) - np.array(sent)[causes])
    poses = np.array([pose_matrix(one.pose.pose.position, one.pose.pose.orientation) for _, one in client.received])
    size = np.mean([cloud.row_step for cloud in clouds]) / 1e6
    return {
        "Input": f"simulated {drive.scene}, {drive.lidar} lidar, {size:.1f} MB clouds at {drive.rate:g} Hz",
        "Received": f"{len(poses)} poses for {frames} scans, and {client.maps} maps",
        **metrics.describe(metrics.evaluate(poses, drive.poses(stamps))),
        "Delay, cloud to pose": f"{np.median(delays):.1f} ms median, {np.percentile(delays, 99):.1f} ms p99",
        "Node": f"{100.0 * load:.0f} % of one core, {megabytes:.0f} MB at peak",
    }


class _Client:
    def __init__(self, best_effort: bool) -> None:
        self.node, self._executor = Node("steam_dicp_demo"), SingleThreadedExecutor()
        self.received: list[tuple[float, Odometry]] = []
        self.maps = 0
        policy = ReliabilityPolicy.BEST_EFFORT if best_effort else ReliabilityPolicy.RELIABLE
        self._points = self.node.create_publisher(PointCloud2, "points", QoSProfile(depth=10, reliability=policy))
        self.node.create_subscription(
            Odometry, "steam_dicp/odometry", lambda one: self.received.append((time.monotonic(), one)), 100
        )
        self.node.create_subscription(PointCloud2, "steam_dicp/local_map", self._count_map, 1)
        self._executor.add_node(self.node)

    def connected(self) -> bool:
        return bool(self._points.get_subscription_count())

    def spin(self, seconds: float, until: Callable[[], bool] = bool) -> None:
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0.0 and not until():
            self._executor.spin_once(timeout_sec=min(left, 0.1))

    def send(self, cloud: Cloud, due: float) -> float:
        """Gives the time at which publishing began."""
        self.spin(due - time.monotonic() - 0.005)
        message = cloud_message(cloud)
        self.spin(due - time.monotonic())
        began = time.monotonic()
        self._points.publish(message)
        return began

    def _count_map(self, _: PointCloud2) -> None:
        self.maps += 1


def _driver_cloud(scan: Scan) -> Cloud:
    assert scan.doppler is not None and scan.time_offsets is not None
    others = dict.fromkeys(_OTHER_FIELDS, np.zeros(len(scan.points), np.float32))
    records = point_records(
        scan.points, velocity=scan.doppler, time_offset_ns=(scan.time_offsets * 1e9).astype("<i4"), **others
    )
    return Cloud.from_records(scan.stamp_ns, "lidar", records)
