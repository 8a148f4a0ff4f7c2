"""One reading of the wheels."""

import math
from dataclasses import dataclass

from steam_dicp_ros.reading_checks import require_plain_numbers


@dataclass(frozen=True)
class WheelSample:
    """The twist of the frame `wheel_mount`, on the clock of the scans' stamps."""

    stamp_ns: int
    speed: float  # m/s along x, negative in reverse
    yaw_rate: float = math.nan  # rad/s about z, if it is measured
    sideways_speed: float = 0.0  # m/s along y, of a base that can move that way
    speed_deviation: float = 0.0  # m/s, or 0 if it is not stated
    yaw_rate_deviation: float = 0.0  # rad/s

    def __post_init__(self) -> None:
        require_plain_numbers(self)
