"""Rough drives that are drawn from a number: the place, the lidar, how it is mounted, and what shakes the IMU."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.imu import ImuSample
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.tools.simulation.drive import START_NS, Drive

_SCENES = ("streets", "tunnel", "highway", "convoy")
_CAMERA_AXES = pose_from_mount((0.0, 0.0, 0.0, -np.pi / 2, 0.0, -np.pi / 2))
_MOTOR_RATE, _MOTOR_FORCE = 0.05, 0.5  # rad/s and m/s^2, by which it shakes the IMU


@dataclass(frozen=True)
class DrawnDrive(Drive):
    """Scans, samples and truth are all in the axes of a lidar that is turned on its vehicle."""

    turn: tuple[float, ...] = (0.0, 0.0, 0.0)  # roll, pitch and yaw (rad)
    has_camera_axes: bool = False
    motor_hz: float = 0.0
    gyroscope_offset: tuple[float, ...] = (0.0, 0.0, 0.0)  # rad/s

    @cached_property
    def mount(self) -> Array:
        return pose_from_mount((0.0, 0.0, 0.0, *self.turn)) @ (_CAMERA_AXES if self.has_camera_axes else np.eye(4))

    def poses(self, stamps_ns: Array) -> Array:
        return self.mount.T @ super().poses(stamps_ns) @ self.mount

    def twists(self, stamps_ns: Array) -> Array:
        return (super().twists(stamps_ns).reshape(-1, 3) @ self.mount[:3, :3]).reshape(-1, 6)

    def labelled_scan(self, index: int) -> tuple[Scan, Array]:
        scan, moving = super().labelled_scan(index)
        return replace(scan, points=scan.points @ self.mount[:3, :3]), moving

    def imu_samples(self, start: int = -1) -> Iterator[ImuSample]:
        turn = self.mount[:3, :3]
        for one in super().imu_samples(start):
            phase = 2.0 * np.pi * self.motor_hz * (one.stamp_ns - START_NS) * 1e-9
            yield ImuSample(
                one.stamp_ns,
                one.angular_velocity @ turn + self.gyroscope_offset + _MOTOR_RATE * np.sin(phase),
                one.linear_acceleration @ turn + _MOTOR_FORCE * np.cos(phase),
            )


def drawn_drive(number: int) -> DrawnDrive:
    rng = np.random.default_rng(number)
    lidar, shake = str(rng.choice(["ideal", "realistic"])), rng.uniform(1.0, 3.0)
    return DrawnDrive(
        _SCENES[number % len(_SCENES)],
        seed=100 + number,
        rays=30_000,
        shake=shake,
        lidar=lidar,
        turn=tuple(rng.uniform(-0.2, 0.2, 3)),
        has_camera_axes=number % 3 == 1,
        motor_hz=rng.uniform(25.0, 45.0),
        gyroscope_offset=tuple(rng.normal(0.0, 0.01, 3)),
    )
