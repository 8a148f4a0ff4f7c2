"""The node's IMU and wheels: their subscriptions, and their mounts."""

import time

from rclpy.node import Node

from steam_dicp_ros.config import Config
from steam_dicp_ros.io.streams.imu import IMU
from steam_dicp_ros.io.streams.stream import unlinked_frame
from steam_dicp_ros.io.streams.wheels import WHEELS
from steam_dicp_ros.odometry import Odometry
from steam_dicp_ros.ros.node.frames import Frames
from steam_dicp_ros.ros.stream_input import StreamInput
from steam_dicp_ros.sensors.frame import Frame

_WAIT = 0.015  # s: more than the period of a 100 Hz IMU, and under 20 ms even if the thread wakes late
_POLL_PERIOD = 0.001  # s


class SensorInputs:
    """Of those that are in use, which may be none."""

    def __init__(self, node: Node, config: Config, frames: Frames) -> None:
        self._inputs = {stream: StreamInput(node, stream) for stream in (IMU, WHEELS) if stream.is_used(config)}
        self._config, self._frames = config, frames
        self._odometry: Odometry | None = None
        self._imu_is_mounted = self._wheels_are_mounted = False

    def follow(self, is_due: bool) -> None:
        for one in self._inputs.values():
            one.follow(is_due)

    def prepare(self, odometry: Odometry, cloud_frame: str | None) -> None:
        """Call with each scan. `cloud_frame` is the first lidar's, or None if that has sent no scan yet."""
        if odometry is not self._odometry:
            self._odometry, config = odometry, self._config
            self._imu_is_mounted, self._wheels_are_mounted = bool(config.imu_mount), bool(config.wheel_mount)
        self.take(odometry)
        if IMU in self._inputs and not self._imu_is_mounted:
            self._mount_imu(self._inputs[IMU], odometry, cloud_frame)
        if WHEELS in self._inputs and not self._wheels_are_mounted:
            self._mount_wheels(self._inputs[WHEELS], odometry)

    def take(self, odometry: Odometry) -> None:
        """Add the samples that have come."""
        for one in self._inputs.values():
            one.take(odometry.add_reading)

    def wait(self, odometry: Odometry, frame: Frame, since: float) -> None:
        """Until the IMU's samples reach the frame's end, but only briefly after `since`, a time.monotonic()."""
        while odometry.awaits_imu(frame):
            self.take(odometry)
            if not odometry.awaits_imu(frame) or time.monotonic() + _POLL_PERIOD > since + _WAIT:
                return
            time.sleep(_POLL_PERIOD)

    def _mount_imu(self, imu: StreamInput, odometry: Odometry, cloud_frame: str | None) -> None:
        if not imu.frame or imu.frame == cloud_frame:
            return
        parent = odometry.config.base_frame if cloud_frame is None else cloud_frame
        if mount := (0.0,) * 6 if parent == imu.frame else self._frames.mount_in_tf(parent, imu.frame):
            odometry.mount_imu(mount, is_in_base=cloud_frame is None)
            self._imu_is_mounted = True
        else:
            imu.note_unlinked(
                f"TF does not link the IMU's frame {imu.frame!r} to the cloud's, {parent!r}, so their axes are "
                "taken to be the same until the motion shows otherwise. To skip that, set imu_mount."
            )

    def _mount_wheels(self, wheels: StreamInput, odometry: Odometry) -> None:
        """Some drivers give a twist of the base the odometry frame's name."""
        base = odometry.config.base_frame
        if not wheels.frame or wheels.frame in (base, self._config.odom_frame):
            return
        if mount := self._frames.mount_in_tf(base, wheels.frame):
            odometry.mount_wheels(mount)
            self._wheels_are_mounted = True
        else:
            wheels.note_unlinked(unlinked_frame(WHEELS, wheels.frame, "TF", "wheel_mount"))
