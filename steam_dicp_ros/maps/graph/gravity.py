"""Which way is up in a submap, and how well the accelerometer knows that."""

from collections.abc import Sequence

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.graph.edges import Up
from steam_dicp_ros.settled_scan import SettledScan

_BEFORE_A_TURN, _AFTER_A_TURN = 0.05, 0.005  # rad, of up: only a turn tells the accelerometer's bias from a tilt
_ENOUGH_TURN = 1.0  # rad


class Gravity:
    def __init__(self) -> None:
        self._first: Array | None = None  # the rotation at which the odometry began to estimate up
        self._has_turned = False

    def up_in(self, scans: Sequence[SettledScan]) -> Up | None:
        """Of the next submap's scans, in the frame of the first. None without an accelerometer."""
        if not scans[0].is_linked:
            self._first, self._has_turned = None, False
        if not (ups := [scan.up for scan in scans if scan.up is not None]):
            return None
        rotation = scans[0].pose[:3, :3]
        self._first = rotation if self._first is None else self._first
        self._has_turned |= bool(np.trace(self._first.T @ rotation) < 1.0 + 2.0 * np.cos(_ENOUGH_TURN))
        direction = np.sum(ups, axis=0) @ rotation
        return Up(direction / np.linalg.norm(direction), _AFTER_A_TURN if self._has_turned else _BEFORE_A_TURN)
