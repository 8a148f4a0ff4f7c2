"""Holding a time per scan by shedding keypoints."""

from dataclasses import replace

from steam_dicp_ros.sensors.frame import Epoch

_FEWEST_KEYPOINTS, _FEWEST_MAP_POINTS = 500, 4000  # with fewer, the track is at risk
_SHEDDING, _RESTORING, _LEAST_SHARE = 0.7, 1.05, 0.02  # factors on the share of points kept, for each scan


class TimeBudget:
    def __init__(self, milliseconds: float) -> None:
        self.seconds = milliseconds * 1e-3 if milliseconds else float("inf")
        self._share = 1.0

    def shed(self, epoch: Epoch) -> Epoch:
        if self._share == 1.0:
            return epoch
        keypoints, map_points = epoch.frame.keypoints, epoch.frame.map_points
        frame = replace(
            epoch.frame,
            keypoints=keypoints.at_most(max(int(self._share * len(keypoints)), _FEWEST_KEYPOINTS)),
            map_points=map_points.at_most(max(int(self._share * len(map_points)), _FEWEST_MAP_POINTS)),
        )
        return epoch._replace(frame=frame)

    def record(self, seconds: float) -> None:
        """Shed quickly after an overrun, and take the work back slowly."""
        self._share = min(max(self._share * (_SHEDDING if seconds > self.seconds else _RESTORING), _LEAST_SHARE), 1.0)
