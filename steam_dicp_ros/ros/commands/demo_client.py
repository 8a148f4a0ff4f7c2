"""The demo's own node: it sends clouds on time, and notes when each pose comes back."""

import time
from collections.abc import Callable

from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2

from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.ros.messages import cloud_message


class DemoClient:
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
        self._bare_points = self.node.create_publisher(
            PointCloud2, "bare/points", QoSProfile(depth=10, reliability=policy)
        )
        self.bare_answers: dict[int, float] = {}  # when each stamp came back from the bare node
        self.node.create_subscription(Odometry, "bare/odometry", self._note_bare_answer, 100)
        self._executor.add_node(self.node)

    def connected(self) -> bool:
        return bool(self._points.get_subscription_count() and self._bare_points.get_subscription_count())

    def spin(self, seconds: float, until: Callable[[], bool] = bool) -> None:
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0.0 and not until():
            self._executor.spin_once(timeout_sec=min(left, 0.1))

    def send(self, cloud: Cloud, due: float, bare: bool = False) -> float:
        """Gives the time at which publishing began."""
        self.spin(due - time.monotonic() - 0.005)
        message = cloud_message(cloud)
        self.spin(due - time.monotonic())
        began = time.monotonic()
        (self._bare_points if bare else self._points).publish(message)
        return began

    def _count_map(self, _: PointCloud2) -> None:
        self.maps += 1

    def _note_bare_answer(self, answer: Odometry) -> None:
        self.bare_answers[answer.header.stamp.sec * 10**9 + answer.header.stamp.nanosec] = time.monotonic()
