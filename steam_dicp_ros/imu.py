"""One reading of an IMU."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError

_LARGEST_VALUE = 1e6  # beyond any sensor in any unit; squares of larger ones would overflow


@dataclass(frozen=True)
class ImuSample:
    """In the IMU's own axes, and on the clock of the scans' stamps."""

    stamp_ns: int
    angular_velocity: Sequence[float] | Array  # rad/s
    linear_acceleration: Sequence[float] | Array = (0.0, 0.0, 0.0)  # m/s^2, +9.81 upwards at rest; zeros if unknown

    def __post_init__(self) -> None:
        if not isinstance(self.stamp_ns, Integral):
            raise InputError(f"stamp_ns must be an integer number of nanoseconds, not {self.stamp_ns!r}")
        object.__setattr__(self, "stamp_ns", int(self.stamp_ns))
        for name in ("angular_velocity", "linear_acceleration"):
            try:
                x, y, z = map(float, getattr(self, name))
            except (TypeError, ValueError):
                raise InputError(f"{name} must be three numbers, not {getattr(self, name)!r}") from None
            object.__setattr__(self, name, (x, y, z))

    def readings(self) -> tuple[float, ...] | None:
        """Rate, then force. None without a usable rate; an unusable force reads zero."""
        if not math.hypot(*self.angular_velocity) < _LARGEST_VALUE:
            return None
        force = self.linear_acceleration if math.hypot(*self.linear_acceleration) < _LARGEST_VALUE else (0.0, 0.0, 0.0)
        return (*self.angular_velocity, *force)
