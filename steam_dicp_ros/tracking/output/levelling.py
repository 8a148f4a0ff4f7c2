"""Turning the odometry frame against the map's tilt. The map keeps its own frame, and outputs are carried over."""

import math
from logging import WARNING

import numpy as np

from steam_dicp_ros.core.numerics.se3 import exp, matmul
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.sensors.geometry.up import Z
from steam_dicp_ros.sensors.sensor import Gravity

_FASTEST_TURN = 0.3  # rad/s of the frame, so that no pose jumps
_STEEPEST_START = math.cos(math.radians(50.0))  # beyond it, a wrong sign or mount is likelier than a slope


class Levelling:
    def __init__(self, z_is_up: bool) -> None:
        """Unless `z_is_up`, gravity keeps the direction that it had at the start."""
        self.first_turn = np.eye(3)  # the rotation of T_odom_map at the start
        self._z_is_up, self._notices = z_is_up, Notices()

    def levelled(self, to_odom: Array, position: Array, gravity: Gravity, seconds: float) -> Array:
        """Turn T_odom_map about the lidar's `position` in the map, by as much as that many seconds allow."""
        wanted, up = self.first_turn @ gravity.at_start, to_odom[:3, :3] @ gravity.now
        if self._z_is_up and (gravity.is_verified or wanted[2] > _STEEPEST_START * math.hypot(*wanted)):
            wanted = Z
        elif self._z_is_up:
            self._notices.once(
                WARNING,
                f"{gravity.source} puts up far from the base's z, so levelling waits until the motion confirms it. "
                "Check its sign, and the mounts",
            )
        return _turned(to_odom, position.copy(), up, wanted, _FASTEST_TURN * seconds)


@kernel
def _turned(to_odom: Array, position: Array, up: Array, wanted: Array, most: float) -> Array:
    """About the position, from `up` towards `wanted`, by at `most` that angle."""
    step, cosine = np.zeros(6), 0.0
    for i in range(3):
        j, k = (i + 1) % 3, (i + 2) % 3
        step[3 + i], cosine = up[j] * wanted[k] - up[k] * wanted[j], cosine + up[i] * wanted[i]
    step[3] += 1e-12  # any axis will do for no turn, or for half a turn
    sine = math.sqrt(step[3] ** 2 + step[4] ** 2 + step[5] ** 2)
    for i in range(3):
        step[3 + i] *= min(math.atan2(sine, cosine), most) / sine
    turned = matmul(exp(step), to_odom)
    for i in range(3):
        turned[i, 3] = to_odom[i, 3]
        for j in range(3):
            turned[i, 3] += (to_odom[i, j] - turned[i, j]) * position[j]
    return turned
