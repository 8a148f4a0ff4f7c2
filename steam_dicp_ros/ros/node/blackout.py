"""Poses while no scans come."""

import time

from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.odometry import Odometry

PERIOD = 0.1  # s between two of them
_LONGEST_OVERLAP_NS = 2 * 10**9  # a scan that ends earlier than this before the last of them is of a restart


class Blackout:
    def __init__(self) -> None:
        self._scan_seen, self._last_ns = time.monotonic(), 0

    def pose(self, odometry: Odometry) -> Estimate | None:
        """The next one to publish, if one is due. The wall clock tells a blackout from wheels whose clock is ahead."""
        is_dark = time.monotonic() - self._scan_seen > odometry.config.max_gap
        if not is_dark or (estimate := odometry.coast()) is None or estimate.stamp_ns == self._last_ns:
            return None
        self._last_ns = estimate.stamp_ns
        return estimate

    def admits(self, estimate: Estimate) -> bool:
        """For a scan's estimate. A scan arrives later than the wheels' samples, and stamps must not go back."""
        self._scan_seen = time.monotonic()
        is_new = not 0 <= self._last_ns - estimate.stamp_ns < _LONGEST_OVERLAP_NS
        self._last_ns = 0 if is_new else self._last_ns
        return is_new
