"""One fix of a satellite receiver."""

import math
from dataclasses import dataclass
from enum import Enum

from steam_dicp_ros.reading_checks import require_plain_numbers

NO_FIX, GROUND_AUGMENTED = -1, 2  # of a fix's status


class GnssState(str, Enum):
    DISABLED = "disabled"
    ABSENT = "absent"  # no fix lately, so the odometry carries the pose
    ALIGNING = "aligning"  # fixes come, but the path is too short to show the heading
    BELIEVED = "believed"
    DOUBTED = "doubted"  # the fixes are much further off than they state, and count for that much less


@dataclass(frozen=True)
class GnssFix:
    """The antenna's place on WGS 84, on the clock of the scans' stamps."""

    stamp_ns: int
    latitude: float  # degrees
    longitude: float
    altitude: float = math.nan  # m above the ellipsoid, if it is known
    horizontal_deviation: float = 0.0  # m along each axis, or 0 if it is not stated
    vertical_deviation: float = 0.0
    status: int = 0  # as in NavSatStatus: negative without a fix, and 2 with RTK

    def __post_init__(self) -> None:
        require_plain_numbers(self)

    @property
    def is_usable(self) -> bool:
        """Some drivers send zeros until they have a fix, whatever their status."""
        is_a_place = abs(self.latitude) <= 90.0 and abs(self.longitude) <= 360.0
        return self.status > NO_FIX and is_a_place and (self.latitude, self.longitude) != (0.0, 0.0)
