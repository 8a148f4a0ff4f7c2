"""How far a further lidar's scan, placed by the trajectory and its mount, lies from the planes of a map."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.numerics.se3 import adjoint, between, inverse, retract
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import Curve
from steam_dicp_ros.core.trajectory.knots import LEVER, reach_of
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.sensors.frame import Frame, Samples
from steam_dicp_ros.sensors.geometry.fit import Fit
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.geometry.rigid_alignment import align_rigidly
from steam_dicp_ros.sensors.geometry.search import REACH, SEARCH_POINTS, search
from steam_dicp_ros.sensors.mount import to_sensor_axes
from steam_dicp_ros.sensors.sampling import columns_during, moved_rows

_KEYPOINTS = 600  # with more, trees and poles, which two lidars see from opposite sides, would pass for walls
_NEAR = 30.0  # map voxels; a few degrees move farther points beyond the reach of their planes


class MountAlignment(NamedTuple):
    step: Array  # in the lidar's frame, that puts the scan on the planes
    jacobian: Array  # of that step, against the errors of the mount and of the time: 6 x 7
    information: Array
    fit: Fit
    has_free_turns: bool


def align_scan(
    frame: Frame, curves: Sequence[Curve], local_map: LocalMap, noise: float, covariance: Array | None
) -> MountAlignment | None:
    """`covariance` is that of the mount and the time, if they are estimated. None if no curve holds the scan."""
    assert frame.mount is not None
    middle_ns, size = (frame.start_ns + frame.end_ns) // 2, frame.voxel_size
    middle = next((one for one in curves if one.timeline.start_ns < middle_ns <= one.timeline.end_ns), None)
    if middle is None:
        return None
    timeline = middle.timeline
    node = timeline.nearest_node(timeline.node_times(middle_ns, np.zeros(1)).item())
    guess = middle.node_poses[node] @ frame.mount
    jacobian = np.column_stack([to_sensor_axes(frame.mount), adjoint(inverse(frame.mount)) @ middle.mean_twist()])
    expected = np.zeros((6, 6)) if covariance is None else jacobian @ covariance @ jacobian.T
    is_close = covariance is not None and reach_of(np.sqrt(expected.diagonal()), 1, 6, LEVER) < REACH * size

    points = moved_rows(_placed(frame, curves), inverse(guess))
    points = points if is_close else points[:, np.linalg.norm(points, axis=0) < _NEAR * size]
    if points.shape[1] == 0:
        return None
    start = guess
    if covariance is not None and not is_close:
        few = _at_most(points, SEARCH_POINTS)
        for step in search(few, np.ones(few.shape[1]), guess, expected, local_map.match, size)[:1]:
            start = retract(guess, step)
    pose, constraints, fit, information = align_rigidly(
        _at_most(points, _KEYPOINTS), start, local_map.match, size, noise
    )
    seen = np.eye(6) - constraints.unconstrained.projector()
    step, has_free_turns = seen @ between(guess, pose), constraints.free_turns.size > 0
    return MountAlignment(step, jacobian, seen.T @ information @ seen, fit, has_free_turns)


def _placed(frame: Frame, curves: Sequence[Curve]) -> Array:
    """The keypoints (3, N) that the curves cover, in the map's frame."""
    keypoints, placed = frame.keypoints, []
    for curve in curves:
        start, end = (seconds_between(frame.stamp_ns, one) for one in (curve.timeline.start_ns, curve.timeline.end_ns))
        inside = Samples(columns_during(keypoints.rows, start, end)[0])
        placed.append(curve.place(inside.vectors, curve.timeline.node_times(frame.stamp_ns, inside.times)))
    return np.hstack(placed)


def _at_most(points: Array, count: int) -> Array:
    return np.ascontiguousarray(points[:, :: math.ceil(points.shape[1] / count)])
