"""How much time lies between two scans, by how far the scene has shifted. It tells a clock step from lost scans.

The sensor keeps its motion from one scan to the next, so two neighbouring scans show the shift in a period.
"""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import exp
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.overlap import Overlap, Shift

_RESOLUTION = 0.6  # map voxels; shifts that differ by less cannot be told apart
_LEAST_SHIFT = 0.15  # map voxels; a smaller one may be noise, so Doppler gives the speed
_FEWEST_UPRIGHT = 50  # points
_AS_MANY, _CLEARLY_FEWER, _FAR_FEWER = 0.88, 0.8, 0.5  # ratios between counts of overlapping points
_LONGEST = 3.0  # s; motion is not carried further
_LEAST_SPEED = 0.5  # m/s, for Doppler to show a direction


class SceneMotion(NamedTuple):
    twist: Array
    overlap: float  # the share of a scan's upright points that meet the scan before; 0 if unknown

    @classmethod
    def between(cls, earlier: Frame, later: Frame, seconds: float) -> "SceneMotion | None":
        """From the scene's shift, since Doppler may be wrong too. Doppler only shows where to look."""
        overlap = Overlap(earlier, later)
        if later.ego is not None and np.linalg.norm(later.ego.velocity) > _LEAST_SPEED:
            shifts = overlap.along(later.ego.velocity * min(seconds, 0.2), np.eye(3))
        else:
            shifts = overlap.search(np.eye(3))
        if not shifts:
            return None
        twist = shifts[0].twist(seconds)
        if np.linalg.norm(shifts[0].vector) < _LEAST_SHIFT * later.voxel_size:
            twist[:3] = 0.0 if later.ego is None else later.ego.velocity - later.up * (later.up @ later.ego.velocity)
        return cls(twist, shifts[0].hits / overlap.size)

    @classmethod
    def from_doppler(cls, frame: Frame) -> "SceneMotion | None":
        return None if frame.ego is None else cls(np.append(frame.ego.velocity, np.zeros(3)), 0.0)

    def shows(self, seconds: float, voxel_size: float) -> bool:
        """Whether that much time more or less shifts the scene visibly."""
        return bool(np.linalg.norm(self.twist[:3]) * min(abs(seconds), _LONGEST) >= _RESOLUTION * voxel_size)

    def confirms(self, earlier: Frame, later: Frame, counted: float, stamped: float, period: float) -> bool | None:
        """Whether `counted` seconds lie between the scans, and not the `stamped` ones or some other whole periods.

        None if the scene cannot tell. Lost scans are common and steps are rare, so it takes much to confirm.
        """
        overlap = Overlap(earlier, later)
        if min(overlap.size, len(earlier.keypoints)) < _FEWEST_UPRIGHT:
            return None
        expected, usual_hits = self._shift_after(counted), self.overlap * overlap.size
        is_elsewhere = overlap.hits_at(expected.vector, expected) < _FAR_FEWER * usual_hits
        if not self.shows(stamped - counted, later.voxel_size):
            return False if is_elsewhere else None
        travel = float(np.linalg.norm(self.twist[:3])) * min(abs(stamped - counted), period)
        tolerance = 0.5 * max(travel, _RESOLUTION * later.voxel_size)
        peaks = overlap.along(expected.vector, expected.rotation)
        near = next((one for one in peaks if np.linalg.norm((one.vector - expected.vector)[:2]) < tolerance), None)
        if near is None or near.hits < _AS_MANY * peaks[0].hits:  # evenly spaced posts give several peaks
            return False if peaks or is_elsewhere else None
        rival = self._shift_after(min(max(stamped, -_LONGEST), _LONGEST))
        rival_hits = max(overlap.hits_at(rival.vector, one) for one in (rival, near))
        return (near.hits >= _AS_MANY * usual_hits and rival_hits < _CLEARLY_FEWER * near.hits) or None

    def _shift_after(self, seconds: float) -> Shift:
        pose = exp(self.twist * seconds)
        return Shift(pose[:3, 3], pose[:3, :3], 0)
