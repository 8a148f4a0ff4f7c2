"""Publishing recorded clouds in real time."""

import threading
import time
from collections.abc import Callable, Iterator
from itertools import chain
from typing import NamedTuple

from rclpy.duration import Duration
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2

from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.ros.full_ros import tf2_ros
from steam_dicp_ros.ros.messages import cloud_message, time_message, transform_message
from steam_dicp_ros.ros.runtime import ros_context, stop_on_signal
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.notices import log

_CLOCK_PERIOD, _MATCHING_TIME = 0.025, 0.5  # s
_LONGEST_PAUSE_NS, _NOMINAL_PERIOD_NS = 5 * 10**9, 10**8


class PlayOptions(NamedTuple):
    topic: str = "points"
    rate: float = 1.0
    loop: bool = False
    best_effort: bool = False
    wait_for: str = ""  # a node's name


class Player:
    def __init__(self, node: Node, options: PlayOptions, stop: threading.Event) -> None:
        self._node, self._options, self._stop = node, options, stop
        policy = ReliabilityPolicy.BEST_EFFORT if options.best_effort else ReliabilityPolicy.RELIABLE
        try:
            self._points = node.create_publisher(PointCloud2, options.topic, QoSProfile(depth=10, reliability=policy))
        except InvalidTopicNameException:
            raise InputError(f"{options.topic!r} is not a valid ROS 2 topic name") from None
        self._clock = node.create_publisher(Clock, "/clock", 10)

    def wait_for_subscriber(self) -> None:
        log.info(f"waiting for a subscriber on {self._points.topic_name}")
        while not self._subscribed() and not self._stop.wait(0.05):
            pass
        self._stop.wait(_MATCHING_TIME)  # the subscriber may learn of the match later than we do

    def play(self, clouds: Iterator[Cloud]) -> int:
        """Each cloud when its stamp is due. Gives their number."""
        due, previous_ns, count = time.monotonic(), None, 0
        for cloud in clouds:
            message = cloud_message(cloud)
            step_ns = (
                _NOMINAL_PERIOD_NS
                if previous_ns is None
                else min(max(cloud.stamp_ns - previous_ns, 0), _LONGEST_PAUSE_NS)
            )
            due = max(due + step_ns * 1e-9 / self._options.rate, time.monotonic())  # never a burst to catch up
            while (left := due - time.monotonic()) > 0.0 and not self._stop.wait(min(left, _CLOCK_PERIOD)):
                if previous_ns is not None and left > _CLOCK_PERIOD:
                    self._tick(cloud.stamp_ns - round((left - _CLOCK_PERIOD) * self._options.rate * 1e9))
            if self._stop.is_set():
                break
            self._tick(cloud.stamp_ns)
            self._points.publish(message)
            previous_ns, count = cloud.stamp_ns, count + 1
        return count

    def flush(self) -> None:
        if self._options.best_effort:
            self._stop.wait(_MATCHING_TIME)
        elif not self._stop.is_set():
            self._points.wait_for_all_acked(Duration(seconds=2))

    def _tick(self, stamp_ns: int) -> None:
        self._clock.publish(Clock(clock=time_message(stamp_ns)))

    def _subscribed(self) -> bool:
        names = [one.node_name for one in self._node.get_subscriptions_info_by_topic(self._points.topic_name)]
        return self._points.get_subscription_count() > 0 and self._options.wait_for in ("", *names)


def play_clouds(
    read: Callable[[], Iterator[Cloud]],
    transforms: dict[str, tuple[str, Array]],
    options: PlayOptions,
    ros_args: list[str],
) -> None:
    clouds = read()
    first = next(clouds)  # unusable input fails before anyone is waited for
    with ros_context(["play", *ros_args]):
        node, stop = Node("steam_dicp_player"), stop_on_signal()
        try:
            if transforms and tf2_ros is not None:
                static = tf2_ros.StaticTransformBroadcaster(node)
                static.sendTransform(
                    [transform_message(0, parent, child, pose) for child, (parent, pose) in transforms.items()]
                )
            player = Player(node, options, stop)
            player.wait_for_subscriber()
            count = player.play(chain([first], clouds))
            while options.loop and not stop.is_set():
                count += player.play(read())
            player.flush()
            log.info(f"played {count} scans")
        finally:
            node.destroy_node()
