"""Testing the mount of a further lidar against the trajectory and the map, before its first use and ever after.

Doppler shows at once if it is turned away from the direction of travel. A turn about that direction, or a wrong place,
shows only when its points meet planes that another lidar mapped.
"""

import math

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.se3 import between, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.estimate import LidarState
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.geometry.rigid_alignment import align_rigidly

_LARGEST_TURN, _LARGEST_SHIFT = math.radians(1.5), 0.5  # rad, m; smaller errors do less harm than losing the lidar
_DOPPLER_TOLERANCE = 0.1  # m/s RMS, for the biases of two lidars and the vibration between them
_SHOWN_SHARE = 0.5  # of a velocity across a wide view shows in its Doppler
_TELLING_SPEED = 4.0  # m/s; slower, that tolerance hides a turn of a few degrees
_SCANS_IN_A_ROW = 5  # whose Doppler disagrees give a verdict
_KEYPOINTS, _FEWEST_INLIERS = 600, 50  # that are aligned, and that make a finding
_NEAR = 30.0  # map voxels; a few degrees move farther points beyond the reach of their planes
_CLEAN_FIT = 3.0  # inliers for each conflict; fewer, and the alignment may have stopped short
_PROBATION_SCANS = 40  # a lidar that meets no planes in this time cannot spoil any
_TESTING_PERIOD, _USUAL_PERIOD = 3, 30  # scans between two alignments


class MountCheck:
    def __init__(self, config: Config) -> None:
        self.state, self.message, self._noise = LidarState.TESTING, "", config.point_noise
        self._scans, self._next_alignment = 0, _TESTING_PERIOD
        self._disagreements = self._agreements = self._bad_alignments = 0  # in a row
        self._by_doppler = self._by_planes = ""  # what each holds against the mount
        self._heading_tested = False

    @property
    def is_suspect(self) -> bool:
        """Whether the last scan's Doppler disagreed, though that is no verdict yet."""
        return self._disagreements > 0

    def admit(self) -> None:
        """There is no other lidar to test it against."""
        self._disagreements = 0
        if self.state is LidarState.TESTING:
            self.state = LidarState.ACTIVE

    def update(self, frame: Frame, curve: Curve, local_map: LocalMap, doppler: bool) -> None:
        """With the curve that holds the middle of the scan. `doppler` says whether its velocity can be compared."""
        assert frame.mount is not None
        self._scans += 1
        if doppler and frame.doppler is not None and len(frame.doppler.samples):
            self._compare_velocities(frame, frame.mount, curve)
        else:
            self._disagreements, self._by_doppler = 0, ""
        passed = self._scans >= self._next_alignment and self._align(frame, frame.mount, curve, local_map)
        self.message = self._by_doppler or self._by_planes
        if self.message:
            self.state = LidarState.MISALIGNED
        elif (
            self.state is LidarState.MISALIGNED
            or passed
            or (self._scans >= _PROBATION_SCANS and not self._bad_alignments)
        ):
            self.state = LidarState.ACTIVE

    def _compare_velocities(self, frame: Frame, mount: Array, curve: Curve) -> None:
        assert frame.ego is not None and frame.doppler is not None
        twist = curve.twist_near(frame.stamp_ns, frame.ego.time)
        expected, seen = (twist[:3] + np.cross(twist[3:], mount[:3, 3])) @ mount[:3, :3], frame.ego.velocity
        speed = float(np.linalg.norm(expected))
        # Only as far as the rays show it: a lidar that faces a wall cannot tell its velocity along that wall.
        mismatch = math.sqrt(float(np.mean(((seen - expected) @ frame.doppler.samples.vectors) ** 2)))
        if mismatch > _DOPPLER_TOLERANCE + _SHOWN_SHARE * _LARGEST_TURN * speed:
            self._disagreements, self._agreements = self._disagreements + 1, 0
            if self._disagreements == _SCANS_IN_A_ROW:
                angle = math.degrees(math.atan2(np.linalg.norm(np.cross(seen, expected)), seen @ expected))
                self._by_doppler = (
                    f"its Doppler shows {np.linalg.norm(seen):.1f} m/s in a direction {angle:.1f} degrees from the "
                    f"others' {speed:.1f} m/s"
                )
            return
        self._disagreements, self._agreements = 0, self._agreements + (speed > _TELLING_SPEED)
        if self._agreements >= _SCANS_IN_A_ROW:
            self._by_doppler, self._heading_tested = "", True

    def _align(self, frame: Frame, mount: Array, curve: Curve, local_map: LocalMap) -> bool:
        """Whether the planes confirm the mount."""
        near = np.linalg.norm(frame.keypoints.vectors - mount[:3, 3:], axis=0) < _NEAR * frame.voxel_size
        keypoints, guess = frame.keypoints.take(np.flatnonzero(near)).at_most(_KEYPOINTS), curve.knots.poses[-1] @ mount
        placed = curve.place(keypoints.vectors, curve.timeline.node_times(frame.stamp_ns, keypoints.times))
        back = inverse(guess)
        points = np.einsum("ij,jn->in", back[:3, :3], placed) + back[:3, 3:]
        pose, constraints, fit = align_rigidly(points, guess, local_map.match, frame.voxel_size, self._noise)
        error = between(guess, pose)
        shift, turn = float(np.linalg.norm(error[:3])), float(np.linalg.norm(error[3:]))
        telling, wrong = fit.inliers >= _FEWEST_INLIERS, turn > _LARGEST_TURN or shift > _LARGEST_SHIFT
        if telling:
            self._bad_alignments = self._bad_alignments + 1 if wrong else 0
        if self._bad_alignments >= 2 and telling:
            self._by_planes = (
                f"its points fit the map when turned by {math.degrees(turn):.1f} degrees and moved by {shift:.2f} m"
            )
        confirms = telling and not wrong and fit.inliers > _CLEAN_FIT * fit.conflicts
        confirms = confirms and (constraints.free_turns.size == 0 or self._heading_tested)
        if confirms and constraints.free_turns.size == 0:
            self._by_planes = ""
        undecided = self._bad_alignments == 1 or (self.state is LidarState.TESTING and not confirms)
        self._next_alignment = self._scans + (_TESTING_PERIOD if undecided else _USUAL_PERIOD)
        return confirms
