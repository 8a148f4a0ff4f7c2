"""Cutting the scans of other lidars to the time of one segment."""

from collections.abc import Sequence

from steam_dicp_ros.factors.doppler import DopplerFactor
from steam_dicp_ros.factors.doppler_input import DopplerInput
from steam_dicp_ros.frontend.frame import Frame
from steam_dicp_ros.scan import seconds_between
from steam_dicp_ros.solver.window import Window
from steam_dicp_ros.tracking.measurements import Measurements
from steam_dicp_ros.tracking.scan_segment import Part, ScanSegment
from steam_dicp_ros.trajectory.curve import Timeline
from steam_dicp_ros.trajectory.motions import Motions


def parts_of(
    measurements: Measurements,
    window: Window[ScanSegment],
    others: Sequence[Frame],
    frame: Frame,
    timeline: Timeline,
    unchecked: Motions,
) -> list[Part]:
    """What `others` measured in the timeline of a segment, whose own scan is `frame`."""
    parts = []
    for other in others:
        if other.end_ns <= timeline.start_ns or other.start_ns > timeline.end_ns:
            continue
        piece = other.during(timeline.start_ns, timeline.end_ns)
        if len(piece.keypoints) == 0:
            continue
        own = measurements.of_kind(DopplerInput)[other.lidar]
        factors = measurements.factors(piece, timeline, window.bias, window.newest_marginal(), unchecked, only=own)
        keypoints, map_points = piece.keypoints.copy(), piece.map_points.copy()
        for samples in (keypoints, map_points):
            samples.times += seconds_between(frame.stamp_ns, other.stamp_ns)
        doppler = next((one for one in factors if isinstance(one, DopplerFactor)), None)
        parts.append(Part(keypoints, map_points, doppler))
    return parts
