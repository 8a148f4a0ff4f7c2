"""A piece of the smoothed trajectory, as users see it."""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.rotations import about_axes, transformed
from steam_dicp_ros.core.numerics.se3 import adjoint, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.interpolation import interpolate
from steam_dicp_ros.core.trajectory.motion_model import interval_model
from steam_dicp_ros.sensors.frame import Samples
from steam_dicp_ros.sensors.sampling import moved_rows
from steam_dicp_ros.settled_scan import AFTER_LOST_TRACK, FIRST_POSE, SettledScan
from steam_dicp_ros.tracking.output.base_frame import MAP_AGE
from steam_dicp_ros.tracking.scan_segment import ScanSegment


class Reported(NamedTuple):
    """What was known of a scan when it was the newest."""

    pose_covariance: Array
    up: Array | None  # in the odometry frame
    is_first: bool


class Stretch:
    """The trajectory of the base frame from the end of one scan to the end of the next, on the header's clock."""

    def __init__(self, segment: ScanSegment, mount: Array, to_odom: Array, reported: Reported) -> None:
        time, start_ns = segment.frame.time, segment.curve.timeline.start_ns
        self.end_ns = time.header_end_ns
        self.start_ns = min(start_ns - time.step_ns - segment.start_dejitter_ns, self.end_ns - 1000)
        self._segment, self._mount, self._to_odom, self._reported = segment, mount, to_odom, reported

    def state_at(self, stamp_ns: int) -> tuple[Array, Array]:
        """T_odom_base and the base's twist, by exact Gaussian-process interpolation."""
        if not self.start_ns <= stamp_ns <= self.end_ns:
            raise ValueError(f"{stamp_ns} ns is outside this stretch, {self.start_ns} to {self.end_ns} ns")
        (poses, rates), timeline = self._segment.knots, self._segment.curve.timeline
        intervals, nanoseconds = len(poses) - 1, self.end_ns - self.start_ns
        position = (stamp_ns - self.start_ns) / nanoseconds * intervals
        knot = min(int(position), intervals - 1)
        blend = interval_model(timeline.seconds / intervals, np.array([position - knot])).blend
        pose, twist, _, _ = interpolate(poses[knot : knot + 2], rates[knot : knot + 2], blend, False)
        return self._to_odom @ pose[0, 0] @ inverse(self._mount), adjoint(self._mount) @ twist[0, 0]

    def points(self) -> Array:
        """The scan's thinned, undistorted points in the odometry frame, (N, 3)."""
        return transformed(self._to_odom, self._placed().T)

    def scan(self) -> SettledScan:
        """The scan at its end, for a `Mapper` or a `Localizer`."""
        in_map = self._segment.knots.poses[-1] @ inverse(self._mount)
        points, viewpoints = (moved_rows(one, inverse(in_map)).T for one in (self._placed(), self._viewpoints()))
        pose = self._to_odom @ in_map
        return SettledScan(self.end_ns, pose, points, self._step_covariance(pose), self._reported.up, viewpoints)

    def _placed(self) -> Array:
        segment = self._segment
        return segment.place(Samples.joined([segment.frame.map_points, *(part.map_points for part in segment.parts)]))

    def _viewpoints(self) -> Array:
        frame, parts = self._segment.frame, self._segment.parts
        origins = [frame.map_points.copy(), *(part.map_points.copy() for part in parts)]
        for samples, mount in zip(origins, (frame.mount, *(part.mount for part in parts)), strict=True):
            samples.vectors[:] = 0.0 if mount is None else mount[:3, 3:]
        return self._segment.place(Samples.joined(origins))

    def _step_covariance(self, pose: Array) -> Array:
        if self._segment.opens_window:
            return FIRST_POSE if self._reported.is_first else AFTER_LOST_TRACK
        share = min((self.end_ns - self.start_ns) * 1e-9 / MAP_AGE, 1.0)
        return share * about_axes(inverse(pose), self._reported.pose_covariance)
