"""The first lidar's pointing, as a sensor: it compares scans some metres apart, and corrects those that follow."""

import math
from collections.abc import Sequence

from steam_dicp_ros.calibration import PointingCalibration
from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.sensors.frame import Frame, Samples
from steam_dicp_ros.sensors.pointing.estimate import PRIOR_DEVIATION, ElevationEstimate
from steam_dicp_ros.sensors.pointing.pair_fit import fit_elevation
from steam_dicp_ros.sensors.sampling import moved_rows, raised_rows
from steam_dicp_ros.sensors.sensor import Sensor, SolvedScan

_BASELINE = 6.0  # map voxels between the scans of a pair; further apart, they share too little
# Between two pairs, for each pair so far, if each tells as much as the prior. Later ones add less, as do vague ones.
_PAUSE_NS, _LEAST_VAGUE, _MOST_VAGUE = 400_000_000, 0.1, 10.0
_IDLE_FACTOR = 4.0  # on that pause, while no error is likely


class Pointing(Sensor):
    @classmethod
    def is_enabled(cls, config: Config) -> bool:
        return config.calibrate

    def restart(self) -> None:
        self._given, self._estimate = self._config.of_lidar(0).elevation_offset, ElevationEstimate()
        self._earlier: SolvedScan | None = None
        self._due_ns = 0

    def correct(self, frame: Frame) -> Frame:
        return frame.raised(self._estimate.angle) if frame.mount is None else frame

    def review(self, scans: Sequence[SolvedScan]) -> None:
        """The scan before the newest has been smoothed. It opens a pair, or closes one if it is far enough on."""
        scan, earlier = scans[-2], self._earlier
        frame = scan.frame
        if scans[0].opens_window or frame.mount is not None or not scan.planes.is_matched:
            self._earlier = None
        elif earlier is None:
            self._earlier = scan if frame.end_ns >= self._due_ns else None
        elif math.dist(_pose(earlier)[:3, 3], _pose(scan)[:3, 3]) > _BASELINE * frame.voxel_size:
            points = raised_rows(
                _undistorted(earlier, earlier.frame.map_points), frame.elevation - earlier.frame.elevation
            )
            pose = inverse(_pose(earlier)) @ _pose(scan)
            fit = fit_elevation(
                points, _undistorted(scan, frame.keypoints), pose, frame.voxel_size, self._config.point_noise
            )
            self._estimate.add(fit._replace(angle=fit.angle + frame.elevation - self._given))
            vagueness = max(self._estimate.vagueness, _LEAST_VAGUE) * (1.0 if self._estimate.angle else _IDLE_FACTOR)
            pause_ns = round(_PAUSE_NS * min(vagueness, _MOST_VAGUE))
            self._due_ns = earlier.frame.end_ns + pause_ns * len(self._estimate)
            self._earlier = scan if frame.end_ns >= self._due_ns else None

    def calibration(self) -> PointingCalibration:
        angle, deviation = self._estimate.angle, self._estimate.deviation
        return PointingCalibration(self._given + angle, angle, deviation, deviation < 0.5 * PRIOR_DEVIATION)


def _pose(scan: SolvedScan) -> Array:
    return scan.curve.knots.poses[-1]


def _undistorted(scan: SolvedScan, samples: Samples) -> Array:
    """In the lidar's frame at the scan's end."""
    node_times = scan.curve.timeline.node_times(scan.frame.stamp_ns, samples.times)
    return moved_rows(scan.curve.place(samples.vectors, node_times), inverse(_pose(scan)))
