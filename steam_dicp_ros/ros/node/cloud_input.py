"""One lidar of the node: its subscription, its decoder and its frame."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from rclpy.exceptions import InvalidTopicNameException
from rclpy.node import Node
from sensor_msgs.msg import PointCloud2

from steam_dicp_ros.config import Config
from steam_dicp_ros.errors import ConfigError
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.decoder import Decoder
from steam_dicp_ros.ros.subscriber import Subscriber
from steam_dicp_ros.scan import Scan

_DEPTH = 10  # clouds: a second of them


class CloudInput:
    def __init__(self, node: Node, config: Config, index: int, callback: Callable[["CloudInput", bytes], None]) -> None:
        self.index, self._config, self._clock = index, config.of_lidar(index), node.get_clock()
        self._name = config.lidars[index] if config.lidars else ""
        self.reset()
        try:
            self.subscriber = Subscriber(
                node, [PointCloud2], self._name or "points", config.input_reliability, _DEPTH, partial(callback, self)
            )
        except InvalidTopicNameException:
            raise ConfigError(f"lidars has {self._name!r}, which is not a valid ROS 2 topic name") from None

    def reset(self) -> None:
        self.decoder = Decoder(self._config, for_odometry=True)
        self.frame: str | None = None  # once its mount is known
        self.first_heard: float | None = None  # time.monotonic()

    def decode(self, message: bytes) -> tuple[Scan, Cloud]:
        """From a serialised PointCloud2. Raises `ScanError`."""
        cloud = Cloud.from_cdr(message, self._clock.now().nanoseconds).require_points().require_ros_stamp()
        cloud = replace(cloud, sensor=self._name) if self._name else cloud
        return self.decoder.decode(cloud.require_frame(self.frame)), cloud
