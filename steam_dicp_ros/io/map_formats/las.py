"""A cloud as LAS 1.4: in UTM if its map is placed on the earth, and else in the map's own frame."""

from collections.abc import Iterable
from pathlib import Path

import numpy as np

from steam_dicp_ros import __version__
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import SteamDicpError
from steam_dicp_ros.maps.earth.geodesy import require_pyproj
from steam_dicp_ros.maps.earth.projection import utm_zone
from steam_dicp_ros.maps.graph.edges import Placement

_UNIT = 0.001  # m
_NORTHERN_UTM, _SOUTHERN_UTM, _GEODETIC = 32600, 32700, 4326  # EPSG codes; the first two plus the zone


def write_las(path: Path, chunks: Iterable[Array], start: Array, placement: Placement | None) -> None:
    """Of points (N, 3) in the map. `start` is a position among them."""
    try:
        import laspy
    except ImportError:
        raise SteamDicpError("writing LAS needs the Python package laspy: pip install laspy") from None
    header = laspy.LasHeader(version="1.4", point_format=6)
    header.generating_software = f"steam_dicp_ros {__version__}"
    if placement is not None:
        pyproj, frame = require_pyproj(), placement.frame()
        latitude, longitude, _ = frame.geodetic_of(start)
        crs = pyproj.CRS((_NORTHERN_UTM if latitude >= 0.0 else _SOUTHERN_UTM) + utm_zone(latitude, longitude))
        header.vlrs.append(laspy.vlrs.known.WktCoordinateSystemVlr(crs.to_wkt("WKT1_GDAL")))  # as the standard asks
        to_utm = pyproj.Transformer.from_crs(_GEODETIC, crs)

    def placed(points: Array) -> Array:
        return points.T if placement is None else np.array(to_utm.transform(*frame.geodetic_of(points.T.copy())))

    header.global_encoding.wkt = True
    header.scales, header.offsets = np.full(3, _UNIT), np.round(placed(np.tile(start, (2, 1)))[:, 0])
    with laspy.open(path, "w", header=header) as writer:
        for points in chunks:
            records = laspy.ScaleAwarePointRecord.zeros(len(points), header=header)
            records.x, records.y, records.z = placed(points)
            records.return_number[:] = records.number_of_returns[:] = 1
            writer.write_points(records)
