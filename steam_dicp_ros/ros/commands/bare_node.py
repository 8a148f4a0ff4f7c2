"""A node that only answers each cloud: what DDS and rclpy cost the demo by themselves."""

import sys

from nav_msgs.msg import Odometry
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2

from steam_dicp_ros.core.runtime.heap import keep_freed_memory
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.ros.messages import header
from steam_dicp_ros.ros.runtime import ros_context, stop_on_signal


def main(best_effort: bool) -> None:
    with ros_context(["bare"]):
        node, executor, stop = Node("bare"), SingleThreadedExecutor(), stop_on_signal()
        answers = node.create_publisher(Odometry, "~/odometry", 100)
        qos = QoSProfile(
            depth=10, reliability=ReliabilityPolicy.BEST_EFFORT if best_effort else ReliabilityPolicy.RELIABLE
        )

        def answer(cloud: bytes) -> None:
            answers.publish(Odometry(header=header(Cloud.from_cdr(cloud, 0).stamp_ns, "odom")))

        # A raw subscription and the allocator's hint, as in the real node: else this one would be the slower.
        keep_freed_memory()
        node.create_subscription(PointCloud2, "~/points", answer, qos, raw=True)
        executor.add_node(node)
        while not stop.is_set():
            executor.spin_once(timeout_sec=0.1)


if __name__ == "__main__":
    main("--best-effort" in sys.argv)
