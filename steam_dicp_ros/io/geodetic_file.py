"""trajectory_geodetic.csv: the base frame on WGS 84."""

import numpy as np

from steam_dicp_ros.io.text import format_stamp
from steam_dicp_ros.maps.earth.geodesy import GeodeticPose

GEODETIC_HEADER = (
    "time,latitude,longitude,altitude,heading,east_deviation,north_deviation,up_deviation,heading_deviation\n"
)


def geodetic_line(pose: GeodeticPose) -> str:
    """In s, degrees and m."""
    deviations = ",".join(f"{one:.3f}" for one in (*np.sqrt(pose.covariance.diagonal()), pose.heading_deviation))
    place = f"{pose.latitude:.9f},{pose.longitude:.9f},{pose.altitude:.4f}"
    return f"{format_stamp(pose.stamp_ns)},{place},{pose.heading:.3f},{deviations}\n"
