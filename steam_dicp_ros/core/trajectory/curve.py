"""The trajectory over the time of one scan.

The Gaussian process is evaluated at a few nodes between each two knots, and is taken as linear over the span between
two nodes. A factor sums its equations over the nodes, and lifts the sum to the knots once.
"""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import exp
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.jit import kernel
from steam_dicp_ros.core.trajectory.interpolation import interpolate
from steam_dicp_ros.core.trajectory.knots import Knots, mean_motion
from steam_dicp_ros.core.trajectory.motion_model import uniform_interval
from steam_dicp_ros.scan import seconds_between

_BLOCK = 128  # points; those of a scan come roughly in the order of time


class Timeline:
    """A scan's time, divided into equal `intervals` between knots, and each of those into `spans` between nodes."""

    def __init__(self, start_ns: int, end_ns: int, intervals: int, spans: int) -> None:
        self.start_ns, self.end_ns, self.intervals, self.spans = start_ns, end_ns, intervals, spans
        self.seconds = seconds_between(start_ns, end_ns)
        self.interval = uniform_interval(self.seconds / intervals, spans)

    def node_times(self, stamp_ns: int, offsets: Array) -> Array:
        """Times in seconds after a stamp, counted in spans instead: 2.5 lies halfway from node 2 to node 3."""
        return _rescaled(offsets, seconds_between(stamp_ns, self.start_ns), self.intervals * self.spans / self.seconds)

    def nearest_node(self, node_time: float) -> tuple[int, int]:
        """Its interval, and its number in that."""
        node = min(max(round(node_time), 0), self.intervals * self.spans)
        interval = min(node // self.spans, self.intervals - 1)
        return interval, node - interval * self.spans

    def stamp_of(self, interval: int, node: int) -> int:
        return self.start_ns + (self.end_ns - self.start_ns) * (interval * self.spans + node) // (
            self.intervals * self.spans
        )


class Nodes(NamedTuple):
    """Each array starts with the axes (interval, node). Jacobians are against the interval's two knots."""

    poses: Array
    twists: Array
    pose_jacobians: Array
    twist_jacobians: Array


class Curve:
    def __init__(self, timeline: Timeline, knots: Knots) -> None:
        self.timeline, self.knots = timeline, knots
        self._nodes: Nodes | None = None
        self._node_poses: Array | None = None

    @property
    def nodes(self) -> Nodes:
        if self._nodes is None:
            self._nodes = Nodes(*interpolate(*self.knots, self.timeline.interval.blend, False))
        return self._nodes

    @property
    def node_poses(self) -> Array:
        """Those of `nodes`, without the work of the Jacobians."""
        if self._nodes is not None:
            return self._nodes.poses
        if self._node_poses is None:
            self._node_poses = interpolate(*self.knots, self.timeline.interval.blend, True)[0]
        return self._node_poses

    def mean_twist(self) -> Array:
        return mean_motion(*self.knots, *self.knots, self.timeline.seconds)[:6]

    def twist_near(self, stamp_ns: int, offset: float) -> Array:
        """At the node that is nearest to a time in seconds after a stamp."""
        timeline = self.timeline
        return self.nodes.twists[timeline.nearest_node(timeline.node_times(stamp_ns, np.array([offset], float)).item())]

    def place(self, points: Array, node_times: Array) -> Array:
        """Sensor points (3, N), undistorted, in the odometry frame."""
        return place_points(self.node_poses, points, node_times)


def place_at_twist(twist: Array, points: Array, times: Array) -> Array:
    """Sensor points (3, N), measured at `times` up to 0, in the sensor's frame at 0 if it moves at a constant twist."""
    spans, duration = 4, max(-float(times.min(initial=0.0)), 1e-6)
    nodes = np.array([[exp(twist * time) for time in np.linspace(-duration, 0.0, spans + 1)]])
    return place_points(nodes, points, (times / duration + 1.0) * spans)


@kernel
def _rescaled(values: Array, origin: float, factor: float) -> Array:
    rescaled = np.empty(len(values))
    for n in range(len(values)):
        rescaled[n] = (values[n] - origin) * factor
    return rescaled


@kernel
def span_ends(node_times: Array, spans: int) -> Array:
    """Where each span's measurements start and stop in `node_times`, which is sorted. The outer spans extrapolate."""
    ends = np.zeros(spans + 1, np.uint64)
    for span in range(1, spans):
        low, high = np.int64(ends[span - 1]), np.int64(len(node_times))
        while low < high:
            middle = (low + high) // 2
            low, high = (middle + 1, high) if node_times[middle] < span else (low, middle)
        ends[span] = low
    ends[spans] = len(node_times)
    return ends


@kernel
def place_points(node_poses: Array, points: Array, node_times: Array) -> Array:
    """T(t) q for sensor points (3, N) in any order: odometry-frame points (3, N)."""
    per_interval, count = node_poses.shape[1] - 1, len(node_times)
    spans, placed = len(node_poses) * per_interval, np.empty((3, count))
    for first in range(0, count, _BLOCK):  # a block is tried against each span that it reaches, since that vectorises
        start, stop = np.uint64(first), np.uint64(min(first + _BLOCK, count))
        earliest, latest = np.int32(spans - 1), np.int32(0)
        for n in range(start, stop):
            earliest, latest = min(earliest, np.int32(node_times[n])), max(latest, np.int32(node_times[n]))
        earliest = max(earliest, np.int32(0))
        for span in range(earliest, min(latest + 1, spans)):
            knot, node, begins = span // per_interval, span % per_interval, span if span > earliest else -np.inf
            for i in range(3):
                old, new = node_poses[knot, node, i], node_poses[knot, node + 1, i]
                a, b, c, d = old[0], old[1], old[2], old[3]
                da, db, dc, dd = new[0] - a, new[1] - b, new[2] - c, new[3] - d
                for n in range(start, stop):
                    x, y, z, time = points[0, n], points[1, n], points[2, n], node_times[n]
                    value = a * x + b * y + c * z + d + (time - span) * (da * x + db * y + dc * z + dd)
                    placed[i, n] = placed[i, n] if time < begins else value
    return placed
