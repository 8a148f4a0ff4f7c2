"""A client of the real node over real DDS."""

import array
import itertools
import os
import signal
import subprocess
import sys
import time
from collections import defaultdict

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray
from geometry_msgs.msg import TwistWithCovarianceStamped
from nav_msgs.msg import Odometry, Path
from rclpy.executors import SingleThreadedExecutor
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from sensor_msgs.msg import PointCloud2, PointField
from std_srvs.srv import Trigger

from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.ros.messages import header, pose_matrix, stamp_of

OUTPUTS = {
    "odometry": Odometry,
    "twist": TwistWithCovarianceStamped,
    "path": Path,
    "local_map": PointCloud2,
    "keypoints": PointCloud2,
    "moving_points": PointCloud2,
    "undistorted_points": PointCloud2,
    "predicted_odometry": Odometry,
}
PATIENCE = 60.0  # s; only a failing test waits this long
_numbers = itertools.count()


def to_message(cloud):
    fields = [PointField(name=one.name, offset=one.offset, datatype=one.datatype, count=1) for one in cloud.fields]
    message = PointCloud2(
        header=header(cloud.stamp_ns, cloud.frame_id), height=cloud.height, width=cloud.width, fields=fields
    )
    message.point_step, message.row_step, message.data = (
        cloud.point_step,
        cloud.row_step,
        array.array("B", bytes(cloud.data)),
    )
    return message


def pose_of(message):
    return pose_matrix(message.pose.pose.position, message.pose.pose.orientation)


def twist_of(message):
    linear, angular = message.twist.twist.linear, message.twist.twist.angular
    return np.array([linear.x, linear.y, linear.z, angular.x, angular.y, angular.z])


def points_of(message):
    return np.column_stack([Cloud.from_message(message).column(axis) for axis in "xyz"])


class Client:
    def __init__(self, context, namespace, outputs=("odometry",), topic="points", reliable=True):
        self.node, self.namespace = Node("client", namespace=namespace, context=context), namespace
        self._executor, self.heard, self.statuses = SingleThreadedExecutor(context=context), defaultdict(list), []
        self._executor.add_node(self.node)
        self._outputs, self.points, self.diagnosed_ns = outputs, None, 0
        for name in outputs:
            self.node.create_subscription(OUTPUTS[name], f"steam_dicp/{name}", self.heard[name].append, 500)
        self.node.create_subscription(DiagnosticArray, "/diagnostics", self._on_diagnostics, 50)
        if topic:
            policy = ReliabilityPolicy.RELIABLE if reliable else ReliabilityPolicy.BEST_EFFORT
            self.points = self.node.create_publisher(PointCloud2, topic, QoSProfile(depth=50, reliability=policy))

    def _on_diagnostics(self, message):
        self.diagnosed_ns = stamp_of(message)
        self.statuses += [one for one in message.status if one.name.startswith(self.namespace.strip("/") + "/")]

    def explain(self):
        return f"last status: {self.statuses[-1:]}"

    def spin(self, seconds):
        deadline = time.monotonic() + seconds
        while (left := deadline - time.monotonic()) > 0:
            self._executor.spin_once(timeout_sec=left)

    def wait(self, condition):
        deadline = time.monotonic() + PATIENCE
        while not (result := condition()):
            assert time.monotonic() < deadline, f"timed out; {self.explain()}"
            self._executor.spin_once(timeout_sec=0.02)
        return result

    def connect(self):
        self.wait(lambda: self.statuses and (self.points is None or self.points.get_subscription_count()))
        self.wait(
            lambda: all(self.node.count_publishers(f"{self.namespace}/steam_dicp/{name}") for name in self._outputs)
        )
        self.spin(0.5)
        return self

    def send(self, cloud):
        self.points.publish(to_message(cloud))

    def feed(self, clouds):
        """Each cloud once the last has given its pose, so that a slow machine drops none. Gives those poses."""
        poses = self.heard["odometry"]
        before = len(poses)
        for count, cloud in enumerate(clouds, before + 1):
            self.send(cloud)
            self.wait(lambda count=count: len(poses) >= count)
        return poses[before:]

    def status(self, condition=lambda message, values: True):
        """The next diagnostic status that meets the condition, with its values."""
        self.statuses.clear()

        def found():
            pairs = ((status, {one.key: one.value for one in status.values}) for status in self.statuses)
            return next((pair for pair in pairs if condition(pair[0].message, pair[1])), None)

        return self.wait(found)

    def request(self, kind, name, request):
        client = self.node.create_client(kind, f"steam_dicp/{name}")
        self.wait(client.service_is_ready)
        self.spin(0.2)
        future = client.call_async(request)
        self.wait(future.done)
        self.node.destroy_client(client)
        return future.result()

    def call(self, name):
        return self.request(Trigger, name, Trigger.Request())

    def close(self):
        self._executor.shutdown()
        self.node.destroy_node()


class LiveNode(Client):
    """`prelude` is Python that runs in the node's process first, to slow or break its estimator."""

    def __init__(self, context, folder, parameters=None, prelude="", arguments=(), executable="main", **options):
        """`executable` may also be `mapper` or `localizer`."""
        namespace, module = f"/test_{os.getpid()}_{next(_numbers)}", "main" if executable == "main" else "maps.main"
        code = f"import sys\n{prelude}\nfrom steam_dicp_ros.ros.{module} import {executable}\nsys.exit({executable}())"
        words = [word for name, value in (parameters or {}).items() for word in ("-p", f"{name}:={value}")]
        self._log = folder / f"{namespace[1:]}.log"
        with self._log.open("w") as log:
            command = [sys.executable, "-c", code, "--ros-args", "-r", f"__ns:={namespace}", *arguments, *words]
            self.process = subprocess.Popen(command, stdout=log, stderr=subprocess.STDOUT)
        super().__init__(context, namespace, **options)

    @property
    def log(self):
        return self._log.read_text()

    def explain(self):
        return f"{super().explain()}\n{self.log}"

    def interrupt(self):
        self.process.send_signal(signal.SIGINT)
        return self.process.wait(PATIENCE)

    def close(self):
        try:
            self.interrupt()
        finally:
            self.process.kill()
            super().close()
