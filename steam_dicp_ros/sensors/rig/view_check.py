"""Keeping to one lidar where two that look different ways share a topic and a frame."""

import math

import numpy as np

from steam_dicp_ros.core.numerics.golden_ratio import GOLDEN_STEP
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.scan import Scan

_SAMPLED_RETURNS = 200  # enough for the mean ray to within a few degrees
_ONE_SIDED = 0.5  # the length of the mean ray of a view of about 210 degrees
_SAME_WAY = 0.3  # the cosine between two mean rays
_INITIAL_SCANS = 10  # a stream that starts with one lidar has a map by then, and copes with a second
_MOST_REFUSALS = 6  # in a row; then the first lidar has stopped


class ViewCheck:
    def __init__(self) -> None:
        self._way: Array | None = None
        self._scans = self._refusals = 0
        self._mixed = False

    def require_same_view(self, scan: Scan) -> None:
        self._scans += 1
        if self._scans > _INITIAL_SCANS and not self._mixed:
            return
        way = _way_of(scan)
        if (
            way is not None
            and self._way is not None
            and way @ self._way < _SAME_WAY
            and self._refusals < _MOST_REFUSALS
        ):
            self._refusals, self._mixed = self._refusals + 1, True
            raise ScanError(
                "the scan looks another way than the previous one, as when two lidars share the topic and the frame. "
                "Give each lidar a topic of its own"
            )
        self._way, self._refusals = way, 0


def _way_of(scan: Scan) -> Array | None:
    """The unit vector along which a one-sided view looks."""
    total, count = _sum_of_rays(scan.coordinates)
    length = math.hypot(*total)
    return total / length if 2 * count >= _SAMPLED_RETURNS and length > _ONE_SIDED * count else None


@kernel
def _sum_of_rays(points: Array) -> tuple[Array, int]:
    """Of the unit vectors to a sample of the points (3, N), and their number."""
    total, count = np.zeros(3), 0
    for k in range(min(_SAMPLED_RETURNS, points.shape[1])):
        n = int(k * GOLDEN_STEP % 1.0 * points.shape[1])
        distance = math.sqrt(float(points[0, n]) ** 2 + float(points[1, n]) ** 2 + float(points[2, n]) ** 2)
        if 0.0 < distance < np.inf:
            for i in range(3):
                total[i] += points[i, n] / distance
            count += 1
    return total, count
