"""Asking the scene how much time has passed between two scans, where their stamps are in doubt.

The sensor keeps its motion from one scan to the next. So two neighbouring scans show how far the scene shifts in a
second, and how well it then overlaps itself.
"""

from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.frontend.overlap import Overlap, Shift
from steam_dicp_ros.geometry.se3 import exp

_LEAST_DIFFERENCE = 0.3  # map voxels of travel between two durations; less cannot be told apart
_FEWEST_UPRIGHT = 50  # points
_AS_USUAL, _MUCH_LESS = 0.75, 0.5  # of the usual overlap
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
    return UsualMotion(shifts[0].twist(seconds), shifts[0].hits / overlap.size) if shifts else None


def doppler_motion(frame: Frame) -> UsualMotion | None:
    return None if frame.ego is None else UsualMotion(np.append(frame.ego.velocity, np.zeros(3)), 0.0)


def testify(motion: UsualMotion | None, earlier: Frame, later: Frame, seconds: float, margin: float) -> Testimony:
    """Whether `seconds` lie between the scans, rather than a time that differs by `margin` or more."""
    overlap = Overlap(earlier, later)
    if motion is None or overlap.size < _FEWEST_UPRIGHT or len(earlier.keypoints) < _FEWEST_UPRIGHT:
        return Testimony.CANNOT_TELL
    pose, difference = exp(motion.twist * seconds), float(np.linalg.norm(motion.twist[:3])) * margin
    expected, usual_hits = Shift(pose[:3, 3], pose[:3, :3], 0), motion.overlap * overlap.size
    elsewhere = overlap.hits_at(expected.vector, expected) < _MUCH_LESS * usual_hits
    if difference < _LEAST_DIFFERENCE * later.voxel_size:
        return Testimony.CONTRADICTS if elsewhere else Testimony.STANDING
    peaks = overlap.along(expected.vector, expected.rotation)
    for peak in peaks:
        strong = peak.hits >= max(_RIVAL * peaks[0].hits, _AS_USUAL * usual_hits)
        if strong and np.linalg.norm((peak.vector - expected.vector)[:2]) < 0.5 * difference:
            return Testimony.CONFIRMS
    moved_on = bool(peaks) and np.linalg.norm((peaks[0].vector - expected.vector)[:2]) >= 0.5 * difference
    return Testimony.CONTRADICTS if moved_on or elsewhere else Testimony.CANNOT_TELL
