"""The trajectory over the time of one scan.

The Gaussian process is evaluated at a few nodes between each two knots, and is taken as linear over the span between
two nodes. A factor sums its equations over each span, and lifts the sum to the knots once.
"""

from typing import NamedTuple

import numpy as np

from steam_dicp_ros.numerics.se3 import between, exp
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.jit import kernel
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.trajectory.interpolation import interpolate
from steam_dicp_ros.trajectory.knots import Knots
from steam_dicp_ros.trajectory.motion_model import MotionModel, uniform_interval


class Timeline:
    """A scan's time, divided into equal `intervals` between knots, and each of those into `spans` between nodes."""

    def __init__(self, model: MotionModel, start_ns: int, end_ns: int, intervals: int, spans: int) -> None:
        self.model, self.start_ns, self.end_ns, self.intervals, self.spans = model, start_ns, end_ns, intervals, spans
        self.seconds = seconds_between(start_ns, end_ns)
        self.interval = uniform_interval(model, self.seconds / intervals, spans)

    def node_times(self, stamp_ns: int, offsets: Array) -> Array:
        """Times in seconds after a stamp, counted in spans instead: 2.5 lies halfway from node 2 to node 3."""
        return (offsets - seconds_between(stamp_ns, self.start_ns)) * (self.intervals * self.spans / self.seconds)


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

    @property
    def nodes(self) -> Nodes:
        if self._nodes is None:
            self._nodes = Nodes(*interpolate(*self.knots, self.timeline.interval.blend))
        return self._nodes

    def mean_twist(self) -> Array:
        return between(self.knots.poses[0], self.knots.poses[-1]) / self.timeline.seconds

    def twist_near(self, stamp_ns: int, offset: float) -> Array:
        """At the node that is nearest to a time in seconds after a stamp."""
        timeline = self.timeline
        node = min(
            max(round(float(timeline.node_times(stamp_ns, np.array(offset)))), 0), timeline.intervals * timeline.spans
        )
        interval = min(node // timeline.spans, timeline.intervals - 1)
        return self.nodes.twists[interval, node - interval * timeline.spans]

    def place(self, points: Array, node_times: Array) -> Array:
        """Sensor points (3, N), undistorted, in the odometry frame."""
        return place_points(self.nodes.poses, points, node_times)


def place_at_twist(twist: Array, points: Array, times: Array) -> Array:
    """Sensor points (3, N), measured at `times` up to 0, in the sensor's frame at 0 if it moves at a constant twist."""
    spans, duration = 4, max(-float(times.min(initial=0.0)), 1e-6)
    nodes = np.array([[exp(twist * time) for time in np.linspace(-duration, 0.0, spans + 1)]])
    return place_points(nodes, points, (times / duration + 1.0) * spans)


@kernel
def span_ends(node_times: Array, spans: int) -> Array:
    """Where each span's measurements start and stop in `node_times`, which is sorted. The outer spans extrapolate."""
    ends = np.zeros(spans + 1, np.uint64)
    index = 0
    for span in range(1, spans):
        while index < len(node_times) and node_times[index] < span:
            index += 1
        ends[span] = index
    ends[spans] = len(node_times)
    return ends


@kernel
def place_points(node_poses: Array, points: Array, node_times: Array) -> Array:
    """T(t) q for sensor points (3, N) in any order: odometry-frame points (3, N)."""
    per_interval = node_poses.shape[1] - 1
    spans = len(node_poses) * per_interval
    table = np.empty((spans, 3, 8))
    for span in range(spans):
        knot, node = span // per_interval, span % per_interval
        for i in range(3):
            for j in range(4):
                table[span, i, j] = node_poses[knot, node, i, j]
                table[span, i, 4 + j] = node_poses[knot, node + 1, i, j] - node_poses[knot, node, i, j]
    placed = np.empty((3, len(node_times)))
    for n in range(len(node_times)):
        s = np.uint64(min(max(int(node_times[n]), 0), spans - 1))
        fraction, x, y, z = node_times[n] - s, points[0, n], points[1, n], points[2, n]
        for i in range(3):
            start = table[s, i, 0] * x + table[s, i, 1] * y + table[s, i, 2] * z + table[s, i, 3]
            change = table[s, i, 4] * x + table[s, i, 5] * y + table[s, i, 6] * z + table[s, i, 7]
            placed[i, n] = start + fraction * change
    return placed
