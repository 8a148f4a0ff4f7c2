"""Whether the poses of the last second were right, by what has been learned since they were given out."""

import math

from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array

_MEMORY_NS = 10**9
_WRONG_SHIFT, _WRONG_TURN = 0.15, math.radians(1.5)  # m and rad


class Hindsight:
    def __init__(self) -> None:
        self._message, self._until_ns = "", 0

    def compare(self, stamp_ns: int, given_out: Array, believed: Array) -> None:
        """Two poses at that time: the one that users got, and the best estimate now."""
        error = between(believed, given_out).tolist()
        shift, turn = math.hypot(*error[:3]), math.hypot(*error[3:])
        if shift > _WRONG_SHIFT or turn > _WRONG_TURN:
            self._message = f"a pose of the last second was {shift:.2f} m and {math.degrees(turn):.1f} degrees off"
            self._until_ns = stamp_ns + _MEMORY_NS

    def doubt(self, stamp_ns: int) -> str:
        return self._message if 0 <= self._until_ns - stamp_ns <= _MEMORY_NS else ""
