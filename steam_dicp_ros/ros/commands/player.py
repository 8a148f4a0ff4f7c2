"""Publishing a recording in real time."""

import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from itertools import chain
from typing import Any, NamedTuple

from rclpy.duration import Duration
from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from rclpy.publisher import Publisher
from rclpy.qos import QoSProfile, ReliabilityPolicy
from rosgraph_msgs.msg import Clock
from sensor_msgs.msg import PointCloud2

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.streams.listed import STREAMS, stream_of
from steam_dicp_ros.io.streams.stream import SensorMessage
from steam_dicp_ros.ros.full_ros import tf2_ros
from steam_dicp_ros.ros.messages import cloud_message, message_type, sensor_message, time_message, transform_message
from steam_dicp_ros.ros.runtime import ros_context, stop_on_signal

_CLOCK_PERIOD, _MATCHING_TIME = 0.025, 0.5  # s
_LONGEST_PAUSE_NS, _NOMINAL_PERIOD_NS = 5 * 10**9, 10**8
_LONGEST_CATCH_UP = 0.02  # s; a longer delay is not made up for with a burst
_USUAL_TOPICS = tuple(stream.name for stream in STREAMS)
Timed = tuple[int, Cloud | SensorMessage]


class PlayOptions(NamedTuple):
    topic: str = "points"
    rate: float = 1.0
    loop: bool = False
    best_effort: bool = False
    wait_for: str = ""  # a node's name
    stream_topics: Sequence[str] = _USUAL_TOPICS
    lidars: tuple[str, ...] = ()  # several are published under their own names
    wait_for_topic: str = ""  # a further one that must have a subscriber


class Player:
    def __init__(self, node: Node, options: PlayOptions, stop: threading.Event) -> None:
        self._node, self._options, self._stop = node, options, stop
        policy = ReliabilityPolicy.BEST_EFFORT if options.best_effort else ReliabilityPolicy.RELIABLE
        qos = QoSProfile(depth=10, reliability=policy)
        self._clouds = {
            name: _publisher(node, PointCloud2, name or options.topic, qos) for name in options.lidars or ("",)
        }
        self._points = next(iter(self._clouds.values()))
        self._streams = {
            stream.name: _publisher(node, message_type(stream.message_types[0]), topic, QoSProfile(depth=1000))
            for stream, topic in zip(STREAMS, options.stream_topics, strict=True)
        }
        self._ticked_ns = 0
        self._clock = node.create_publisher(Clock, "/clock", 10)

    def wait_for_subscriber(self) -> None:
        log.info(f"waiting for a subscriber on {self._points.topic_name}")
        while not self._subscribed() and not self._stop.wait(0.05):
            pass
        self._stop.wait(_MATCHING_TIME)  # the subscriber may learn of the match later than we do

    def play(self, messages: Iterator[Timed]) -> int:
        """Each when its time is due. Gives the number of clouds."""
        due, previous_ns, count = time.monotonic(), None, 0
        for due_ns, name, one in _read_ahead(messages):
            step_ns = (
                _NOMINAL_PERIOD_NS if previous_ns is None else min(max(due_ns - previous_ns, 0), _LONGEST_PAUSE_NS)
            )
            due = max(due + step_ns * 1e-9 / self._options.rate, time.monotonic() - _LONGEST_CATCH_UP)
            while (left := due - time.monotonic()) > 0.0 and not self._stop.wait(min(left, _CLOCK_PERIOD)):
                if previous_ns is not None and left > _CLOCK_PERIOD:
                    self._tick(due_ns - round((left - _CLOCK_PERIOD) * self._options.rate * 1e9))
            if self._stop.is_set():
                break
            if isinstance(one, PointCloud2) or abs(due_ns - self._ticked_ns) >= 1e9 * _CLOCK_PERIOD:
                self._tick(due_ns)
            (self._clouds if isinstance(one, PointCloud2) else self._streams)[name].publish(one)
            previous_ns, count = due_ns, count + isinstance(one, PointCloud2)
        return count

    def flush(self) -> None:
        if self._options.best_effort:
            self._stop.wait(_MATCHING_TIME)
        elif not self._stop.is_set():
            for publisher in self._clouds.values():
                publisher.wait_for_all_acked(Duration(seconds=2))

    def _tick(self, stamp_ns: int) -> None:
        self._ticked_ns = stamp_ns
        self._clock.publish(Clock(clock=time_message(stamp_ns)))

    def _subscribed(self) -> bool:
        names = [one.node_name for one in self._node.get_subscriptions_info_by_topic(self._points.topic_name)]
        further = self._options.wait_for_topic
        if further and not self._node.count_subscribers(self._node.resolve_topic_name(further)):
            return False
        return self._points.get_subscription_count() > 0 and self._options.wait_for in ("", *names)


def _publisher(node: Node, kind: type, topic: str, qos: QoSProfile) -> Publisher:
    try:
        return node.create_publisher(kind, topic, qos)
    except InvalidTopicNameException:
        raise InputError(f"{topic!r} is not a valid ROS 2 topic name") from None


def _read_ahead(messages: Iterator[Timed]) -> Iterator[tuple[int, str, Any]]:
    """As ROS messages with their sensors' names. Another thread reads them: a cloud would hold up the IMU."""

    def next_scan() -> list[tuple[int, str, Any]]:
        batch: list[tuple[int, str, Any]] = []
        for due_ns, one in messages:
            if isinstance(one, Cloud):
                return [*batch, (due_ns, one.sensor, cloud_message(one))]
            batch.append((due_ns, stream_of(one).name, sensor_message(one)))
        return batch

    with ThreadPoolExecutor(1) as reader:
        coming = reader.submit(next_scan)
        while batch := coming.result():
            coming = reader.submit(next_scan)
            yield from batch


def play_clouds(
    read: Callable[[], Iterator[Timed]],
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
