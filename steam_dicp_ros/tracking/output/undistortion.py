"""A whole scan without its motion distortion: (N, 3), in the lidar's frame at the scan's end."""

import numpy as np

from steam_dicp_ros.core.numerics.se3 import adjoint, inverse
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.trajectory.curve import Curve, place_at_twist, place_points
from steam_dicp_ros.sensors.frame import Frame
from steam_dicp_ros.sensors.sampling import raised_rows


def undistorted_along(curve: Curve, frame: Frame) -> Array:
    nodes = inverse(curve.knots.poses[-1]) @ curve.node_poses
    if frame.mount is not None:
        nodes = inverse(frame.mount) @ nodes @ frame.mount
    return place_points(nodes, _points_of(frame), curve.timeline.node_times(frame.stamp_ns, _times_of(frame))).T


def undistorted_at(twist: Array, frame: Frame) -> Array:
    """For a scan that was not solved."""
    twist = twist if frame.mount is None else adjoint(inverse(frame.mount)) @ twist
    return place_at_twist(twist, _points_of(frame), _times_of(frame) - frame.time.last).T


def _points_of(frame: Frame) -> Array:
    points = frame.scan.coordinates.astype(float)
    return raised_rows(points, frame.elevation) if frame.elevation else points


def _times_of(frame: Frame) -> Array:
    """A stray time counts as the nearest end of the scan."""
    times = frame.scan.time_offsets
    if times is None:
        return np.zeros(len(frame.scan.points))
    return np.fmin(np.fmax(times.astype(float), frame.time.first), frame.time.last)
