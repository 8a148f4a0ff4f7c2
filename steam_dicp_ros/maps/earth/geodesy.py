"""Between WGS 84 and a frame that is east, north and up at its origin."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import SteamDicpError

UNKNOWN_HEIGHT = 1e3  # m, of a deviation
EARTH_RADIUS = 6.371e6  # m: the mean one will do for the direction of up, and for a scale


@dataclass(frozen=True, eq=False)
class GeodeticPose:
    """Of the base frame."""

    stamp_ns: int
    latitude: float  # degrees
    longitude: float
    altitude: float  # m above the ellipsoid. Not a number if no fix has had one
    heading: float  # of its x axis: degrees clockwise from north
    covariance: Array  # of east, north and up (m^2)
    heading_deviation: float  # degrees


class LocalFrame:
    """It is Cartesian, so 1 km from the origin the ground lies 8 cm below its plane."""

    has_altitudes = True  # whether z is known against the ellipsoid

    def __init__(self, origin: Sequence[float]) -> None:
        """Latitude, longitude (degrees) and altitude (m)."""
        self.origin = latitude, longitude, altitude = tuple(map(float, origin))
        self._use(
            "+step +proj=cart +ellps=WGS84 "
            f"+step +proj=topocentric +ellps=WGS84 +lat_0={latitude!r} +lon_0={longitude!r} +h_0={altitude!r}"
        )

    def _use(self, steps: str) -> None:
        """PROJ's steps from longitude, latitude and altitude to this frame."""
        self._transformer = require_pyproj().Transformer.from_pipeline(f"+proj=pipeline {steps}")
        self._ellipsoid = require_pyproj().Geod(ellps="WGS84")

    def position_of(self, latitude: float, longitude: float, altitude: float) -> Array:
        return np.array(self._transformer.transform(longitude, latitude, altitude))

    def geodetic_of(self, position: Array) -> tuple[Any, Any, Any]:
        """Latitude, longitude and altitude, of one position (3,) or of many (3, N)."""
        coordinates = position.tolist() if position.ndim == 1 else position
        longitude, latitude, altitude = self._transformer.transform(*coordinates, direction="INVERSE")
        return latitude, longitude, altitude

    def geodetic_pose(self, stamp_ns: int, pose: Array, covariance: Array) -> GeodeticPose:
        """`covariance` is of the position, then of the rotation about this frame's axes."""
        latitude, longitude, altitude = self.geodetic_of(pose[:3, 3])
        ahead = self.geodetic_of(pose[:3, 3] + pose[:3, 0])
        heading = self._ellipsoid.inv(longitude, latitude, ahead[1], ahead[0])[0]
        deviation = float(np.degrees(np.sqrt(covariance[5, 5])))
        altitude = altitude if covariance[2, 2] < (0.1 * UNKNOWN_HEIGHT) ** 2 else np.nan
        return GeodeticPose(stamp_ns, latitude, longitude, altitude, heading % 360.0, covariance[:3, :3], deviation)


def up_at(position: Array) -> Array:
    """Against gravity, at a position in such a frame."""
    up = position + np.array([0.0, 0.0, EARTH_RADIUS])
    return up / np.linalg.norm(up)


def require_pyproj() -> Any:
    try:
        import pyproj
    except ImportError:
        raise SteamDicpError("GNSS needs the Python package pyproj: pip install pyproj") from None
    return pyproj
