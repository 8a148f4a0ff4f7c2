"""A piece of the smoothed trajectory, as users see it."""

import numpy as np

from steam_dicp_ros.arrays import Array
from steam_dicp_ros.estimation.interpolation import interpolate
from steam_dicp_ros.estimation.segment import Segment
from steam_dicp_ros.geometry.se3 import adjoint, inverse


class Stretch:
    """The trajectory of the base frame from the end of one scan to the end of the next, on the header's clock."""

    def __init__(self, segment: Segment, mount: Array) -> None:
        frame = segment.frame
        self.start_ns, self.end_ns = segment.start_ns - frame.start_lead_ns, frame.end_ns - frame.clock_lead_ns
        self._segment, self._mount = segment, mount

    def state_at(self, stamp_ns: int) -> tuple[Array, Array]:
        """T_odom_base and the base's twist, by exact Gaussian-process interpolation."""
        if not self.start_ns <= stamp_ns <= self.end_ns:
            raise ValueError(f"{stamp_ns} ns is outside this stretch, {self.start_ns} to {self.end_ns} ns")
        poses, rates = self._segment.knots
        intervals, nanoseconds = len(poses) - 1, self.end_ns - self.start_ns
        place = (stamp_ns - self.start_ns) / nanoseconds * intervals
        knot = min(int(place), intervals - 1)
        blend = self._segment.prior.model.interval(self._segment.seconds / intervals, np.array([place - knot])).blend
        pose, twist, _, _ = interpolate(poses[knot : knot + 2], rates[knot : knot + 2], blend)
        return pose[0, 0] @ inverse(self._mount), adjoint(self._mount) @ twist[0, 0]

    def points(self) -> Array:
        """The scan's thinned, undistorted points in the odometry frame, (N, 3)."""
        return self._segment.place(self._segment.frame.map_points).T
