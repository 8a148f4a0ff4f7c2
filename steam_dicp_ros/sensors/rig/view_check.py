"""Keeping to one lidar where two that look different ways share a topic and a frame."""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.scan import Scan
from steam_dicp_ros.sensors.sampling import spread_indices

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
    with np.errstate(all="ignore"):
        points = scan.points[spread_indices(len(scan.points), _SAMPLED_RETURNS)].astype(float)
        rays = points / np.linalg.norm(points, axis=1, keepdims=True)
    rays = rays[np.isfinite(rays).all(axis=1)]
    if 2 * len(rays) < _SAMPLED_RETURNS:
        return None
    length = float(np.linalg.norm(mean := rays.mean(axis=0)))
    return mean / length if length > _ONE_SIDED else None
