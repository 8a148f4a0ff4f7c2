"""Telling a 2D radar or lidar, whose beams all lie in one plane. Its points show that plane at any tilt."""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.sensors.frame import Frame

_WIDTH, _FEWEST_IN_A_FAN = 0.002, 10  # rad, to either side of the plane; keypoints, more than meet one by chance


def fan_normal(frame: Frame) -> Array | None:
    """The normal of that plane in the reference frame, or None if the scan shows no such plane."""
    points = (frame.own or frame).keypoints.vectors
    (least, _, most), axes = np.linalg.eigh(points @ points.T)
    if points.shape[1] < _FEWEST_IN_A_FAN or least > _WIDTH**2 * most:
        return None
    return axes[:, 0] if frame.mount is None else frame.mount[:3, :3] @ axes[:, 0]
