"""The node's IMU: its subscription, and its mount."""

import time
from collections import deque
from logging import WARNING

from rclpy.node import Node
from sensor_msgs.msg import Imu

from steam_dicp_ros.config import Config
from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.io.imu_messages import ImuMessage
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.ros.node.frames import Frames
from steam_dicp_ros.ros.node.subscriber import Subscriber
from steam_dicp_ros.runtime.notices import Notices

_DEPTH = 1000  # samples, in the subscription and before the first scan: a second of a fast IMU
_PATIENCE = 2.0  # s, in which TF's mount would have arrived


class ImuInput:
    def __init__(self, node: Node, config: Config, frames: Frames) -> None:
        self._frames, self._has_mount, self._notices = frames, bool(config.imu_mount), Notices()
        self._early: deque[ImuSample] = deque(maxlen=_DEPTH)
        self._odometry: Odometry | None = None
        self._mounted, self._frame, self._since = False, "", 0.0
        self.subscriber = Subscriber(node, Imu, "imu", "auto", _DEPTH, self._on_sample)

    def feed(self, odometry: Odometry, cloud_frame: str) -> None:
        """Call with each scan."""
        if odometry is not self._odometry:
            self._odometry, self._mounted, self._since = odometry, self._has_mount, time.monotonic()
            while self._early:
                odometry.add_imu(self._early.popleft())
        if self._mounted or self._frame in ("", cloud_frame):
            return
        if mount := self._frames.mount_in_tf(cloud_frame, self._frame):
            odometry.mount_imu(mount)
            self._mounted = True
        elif time.monotonic() - self._since > _PATIENCE:
            self._notices.once(
                WARNING,
                f"TF does not link the IMU's frame {self._frame!r} to the cloud's, {cloud_frame!r}, so their axes are "
                "taken to be the same. If they are not, publish the transform or set imu_mount.",
            )

    def stop_feeding(self) -> None:
        self._odometry = None

    def _on_sample(self, message: Imu) -> None:
        sample, self._frame, _ = ImuMessage.from_message(message)
        if self._odometry is None:
            self._early.append(sample)
        else:
            self._odometry.add_imu(sample)
