"""Asking the scene how much time has passed between two scans, where their stamps are in doubt.

The sensor keeps its motion from one scan to the next. So two neighbouring scans show how far the scene shifts in a
second, and how well it then overlaps itself.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.frontend.overlap import Overlap, Shift
from steam_dicp_ros.numerics.se3 import exp
from steam_dicp_ros.runtime.arrays import Array

_LEAST_DIFFERENCE = 0.6  # map voxels of travel between two durations; less cannot be told apart
_LEAST_TRAVEL = 0.15  # map voxels; a smaller shift may be noise, so Doppler gives the speed
_FEWEST_UPRIGHT = 50  # points
_AS_USUAL, _MUCH_LESS = 0.88, 0.5  # of the usual overlap
_CLEARLY_FEWER = 0.8  # of a peak's hits
_LONGEST = 3.0  # s; motion is not carried further
_RIVAL = 0.9  # of the highest peak's hits; evenly spaced posts give several peaks
_LEAST_SPEED = 0.5  # m/s, for Doppler to show a direction


class Testimony(Enum):
    CONFIRMS = auto()
    CONTRADICTS = auto()
    CANNOT_TELL = auto()  # the scene looks the same at every shift, as a tunnel does
    STANDING = auto()  # both durations lead to the same place


class UsualMotion(NamedTuple):
    twist: Array
    overlap: float  # the share of a scan's upright points that meet the scan before; 0 if unknown


def motion_between(earlier: Frame, later: Frame, seconds: float) -> UsualMotion | None:
    """From the scene's shift, since Doppler may be wrong too. Doppler only shows where to look."""
    overlap = Overlap(earlier, later)
    if later.ego is not None and np.linalg.norm(later.ego.velocity) > _LEAST_SPEED:
        shifts = overlap.along(later.ego.velocity * min(seconds, 0.2), np.eye(3))
    else:
        shifts = overlap.search(np.eye(3))
    if not shifts:
        return None
    twist = shifts[0].twist(seconds)
    if np.linalg.norm(shifts[0].vector) < _LEAST_TRAVEL * later.voxel_size:
        twist[:3] = 0.0 if later.ego is None else later.ego.velocity * (1.0, 1.0, 0.0)
    return UsualMotion(twist, shifts[0].hits / overlap.size)


def doppler_motion(frame: Frame) -> UsualMotion | None:
    return None if frame.ego is None else UsualMotion(np.append(frame.ego.velocity, np.zeros(3)), 0.0)


def testify(
    motion: UsualMotion | None, earlier: Frame, later: Frame, counted: float, stamped: float, period: float
) -> Testimony:
    """Whether `counted` seconds lie between the scans, rather than the `stamped` ones or some other whole periods.

    Lost scans are common and steps are rare, so it takes much to confirm.
    """
    overlap = Overlap(earlier, later)
    if motion is None or overlap.size < _FEWEST_UPRIGHT or len(earlier.keypoints) < _FEWEST_UPRIGHT:
        return Testimony.CANNOT_TELL
    expected, usual_hits = _shift_after(motion, counted), motion.overlap * overlap.size
    elsewhere = overlap.hits_at(expected.vector, expected) < _MUCH_LESS * usual_hits
    speed = float(np.linalg.norm(motion.twist[:3])) / later.voxel_size
    if speed * min(abs(stamped - counted), _LONGEST) < _LEAST_DIFFERENCE:
        return Testimony.CONTRADICTS if elsewhere else Testimony.STANDING

    tolerance = 0.5 * later.voxel_size * max(speed * min(abs(stamped - counted), period), _LEAST_DIFFERENCE)
    peaks = overlap.along(expected.vector, expected.rotation)
    near = [peak for peak in peaks if np.linalg.norm((peak.vector - expected.vector)[:2]) < tolerance]
    if not near or near[0].hits < _RIVAL * peaks[0].hits:
        return Testimony.CONTRADICTS if peaks or elsewhere else Testimony.CANNOT_TELL
    rival = _shift_after(motion, min(max(stamped, -_LONGEST), _LONGEST))
    rival_hits = max(overlap.hits_at(rival.vector, one) for one in (rival, near[0]))
    convincing = near[0].hits >= _AS_USUAL * usual_hits and rival_hits < _CLEARLY_FEWER * near[0].hits
    return Testimony.CONFIRMS if convincing else Testimony.CANNOT_TELL


def _shift_after(motion: UsualMotion, seconds: float) -> Shift:
    pose = exp(motion.twist * seconds)
    return Shift(pose[:3, 3], pose[:3, :3], 0)
