"""Whether another lidar's Doppler outvotes a primary lidar that has none, and so cannot tell traffic from the world."""

import math

from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.sensors.doppler.ego_velocity import EgoVelocity
from steam_dicp_ros.sensors.frame import Frame

_HEAVY_TRAFFIC = 0.12  # of the returns move
_SPEED_BIAS, _SPEED_SCALE = 0.12, 0.005  # m/s and a share, by which Doppler may be off
_SCANS = 50  # for which a vote holds, and over which the traffic is averaged


class TrafficVote:
    def __init__(self) -> None:
        self._scans_left = 0
        self._moving_shares: dict[int, float] = {}  # of each lidar's returns

    @property
    def is_outvoted(self) -> bool:
        return self._scans_left > 0

    def next_scan(self) -> None:
        self._scans_left -= 1

    def cast(self, frame: Frame, ego: EgoVelocity, curve: Curve, is_trusted: bool) -> None:
        """The scan sees heavy traffic, or another speed than `curve`. A clock that is off would give that too."""
        seen, solved = math.hypot(*ego.velocity), math.hypot(*curve.twist_near(frame.stamp_ns, ego.time)[:3])
        usual = self._moving_shares.get(frame.lidar, frame.moving_share)
        self._moving_shares[frame.lidar] = usual = usual + (frame.moving_share - usual) / _SCANS
        if usual > _HEAVY_TRAFFIC or (is_trusted and abs(seen - solved) > _SPEED_BIAS + _SPEED_SCALE * seen):
            self._scans_left = _SCANS
