"""The node's IMU: its subscription, and its mount."""

import time
from logging import WARNING

from rclpy.node import Node
from sensor_msgs.msg import Imu

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.io.imu_messages import ImuMessage, OneImu
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.ros.node.frames import Frames
from steam_dicp_ros.ros.node.subscriber import Subscriber
from steam_dicp_ros.sensors.frame import Frame

_DEPTH = 1000  # samples: a second of a fast IMU
_WAIT = 0.015  # s: more than the period of a 100 Hz IMU, and under 20 ms even if the thread wakes late
_POLL_PERIOD = 0.001  # s
_PATIENCE = 2.0  # s, in which TF's mount would have arrived


class ImuInput:
    def __init__(self, node: Node, config: Config, frames: Frames) -> None:
        self._frames, self._has_mount, self._notices = frames, bool(config.imu_mount), Notices()
        self._odometry: Odometry | None = None
        self._mounted, self._frame, self._since = False, "", 0.0
        self._one, self.is_heard = OneImu(), False
        self.subscriber = Subscriber(node, Imu, "imu", "auto", _DEPTH, None)

    def prepare(self, odometry: Odometry, cloud_frame: str | None) -> None:
        """Call with each scan. `cloud_frame` is the first lidar's, or None if that has sent no scan yet."""
        if odometry is not self._odometry:
            self._odometry, self._mounted, self._since = odometry, self._has_mount, time.monotonic()
        self.take(odometry)
        if self._mounted or self._frame in ("", cloud_frame):
            return
        parent = odometry.config.base_frame if cloud_frame is None else cloud_frame
        if mount := (0.0,) * 6 if parent == self._frame else self._frames.mount_in_tf(parent, self._frame):
            odometry.mount_imu(mount, is_in_base=cloud_frame is None)
            self._mounted = True
        elif time.monotonic() - self._since > _PATIENCE:
            self._notices.once(
                WARNING,
                f"TF does not link the IMU's frame {self._frame!r} to the cloud's, {parent!r}, so their axes are "
                "taken to be the same until the motion shows otherwise. To skip that, set imu_mount.",
            )

    def take(self, odometry: Odometry) -> None:
        """Add the samples that have come."""

        def add(message: Imu) -> None:
            if self._one.admits(read := ImuMessage.from_message(message)):
                odometry.add_imu(read.sample)
                self._frame, self.is_heard = read.frame_id, True

        self.subscriber.take(add)

    def wait(self, odometry: Odometry, frame: Frame, since: float) -> None:
        """Until the samples reach the frame's end, but only briefly after `since`, a time.monotonic()."""
        while odometry.awaits_imu(frame):
            self.take(odometry)
            if not odometry.awaits_imu(frame) or time.monotonic() + _POLL_PERIOD > since + _WAIT:
                return
            time.sleep(_POLL_PERIOD)
