"""The frame of a map that lies in a projection, as Autoware's `map_projector_info.yaml` describes one."""

import math
import re
from typing import Any

import numpy as np

from steam_dicp_ros.maps.earth.geodesy import LocalFrame

_UTM_SCALE, _FALSE_EASTING, _SQUARE = 0.9996, 500_000.0, 100_000.0  # the last two in m
_WITH_ORIGIN = "LocalCartesianUTM", "TransverseMercator", "LocalCartesian"
# MGRS: bands of 8 degrees from 80 south; the letters of a square's column repeat every 3 zones, and of its row every 2.
_BANDS, _COLUMNS, _ROWS = "CDEFGHJKLMNPQRSTUVWX", "ABCDEFGHJKLMNPQRSTUVWXYZ", "ABCDEFGHJKLMNPQRSTUV"
_MGRS = re.compile(rf"(\d\d?)([{_BANDS}])([{_COLUMNS}])([{_ROWS}])")
_DEGREE = 110_900.0  # m of northing, which is near enough to tell the rows' cycles of 2,000 km apart


def checked_projector(info: Any) -> dict[str, Any]:
    """The keys that matter, as plain values. Raises `ValueError`, with the cause."""
    if not isinstance(info, dict) or (kind := info.get("projector_type")) not in ("MGRS", *_WITH_ORIGIN):
        raise ValueError(f"its projector_type must be Local, MGRS, {', '.join(_WITH_ORIGIN)}")
    checked: dict[str, Any] = {"projector_type": kind, "vertical_datum": str(info.get("vertical_datum", "WGS84"))}
    if kind == "MGRS":
        _square(str(info.get("mgrs_grid")))
        return checked | {"mgrs_grid": info["mgrs_grid"]}
    try:
        given = {"altitude": 0.0} | info["map_origin"]
        origin = {name: float(given[name]) for name in ("latitude", "longitude", "altitude")}
        scale = float(info.get("scale_factor", _UTM_SCALE))
    except (KeyError, TypeError, ValueError, OverflowError):
        raise ValueError("its map_origin needs a latitude and a longitude, and all values must be numbers") from None
    if not ((np.abs(list(origin.values())) <= (90.0, 180.0, 2e4)).all() and 0.9 < scale < 1.1):
        raise ValueError("its map_origin is not on the earth, or its scale_factor is not near 1")
    return checked | {"map_origin": origin} | ({"scale_factor": scale} if kind == "TransverseMercator" else {})


class ProjectedFrame(LocalFrame):
    """Its z is the altitude above that of the origin, everywhere."""

    def __init__(self, projector: dict[str, Any]) -> None:
        """Of what `checked_projector` gave."""
        kind, self.has_altitudes = projector["projector_type"], projector["vertical_datum"] == "WGS84"
        if kind == "MGRS":
            zone, east, north = _square(projector["mgrs_grid"])
            self._use_mercator(6.0 * zone - 183.0, _UTM_SCALE, np.array([east - _FALSE_EASTING, north, 0.0]))
        else:
            latitude, longitude, altitude = projector["map_origin"].values()
            meridian, scale = longitude, projector.get("scale_factor", 1.0)
            if kind == "LocalCartesianUTM":
                meridian, scale = 6.0 * utm_zone(latitude, longitude) - 183.0, _UTM_SCALE
            self._use_mercator(meridian, scale, np.zeros(3))
            self._use_mercator(meridian, scale, self.position_of(latitude, longitude, altitude))
        self.origin = self.geodetic_of(np.zeros(3))

    def _use_mercator(self, meridian: float, scale: float, origin: Any) -> None:
        x, y, z = (-origin).tolist()
        self._use(
            f"+step +proj=tmerc +ellps=WGS84 +lon_0={meridian!r} +k_0={scale!r} "
            f"+step +proj=affine +xoff={x!r} +yoff={y!r} +zoff={z!r}"
        )


def utm_zone(latitude: float, longitude: float) -> int:
    """With the wider zones of south-west Norway and Svalbard."""
    if 56.0 <= latitude < 64.0 and 3.0 <= longitude < 6.0:
        return 32
    if latitude >= 72.0 and 0.0 <= longitude < 42.0:
        return 31 + 2 * math.floor((longitude + 3.0) / 12.0)
    return math.floor((longitude + 180.0) / 6.0) % 60 + 1


def _square(code: str) -> tuple[int, float, float]:
    """The zone of a square of 100 km, and its south-west corner: the easting, and the northing from the equator."""
    found = _MGRS.fullmatch(code)
    zone = int(found[1]) if found else 0
    if not (found and 1 <= zone <= 60 and _COLUMNS.index(found[3]) // 8 == (zone - 1) % 3):
        raise ValueError(f"its mgrs_grid must name a square of 100 km, such as 54SUE, not {code!r}")
    cycle, middle = len(_ROWS) * _SQUARE, (8.0 * _BANDS.index(found[2]) - 76.0) * _DEGREE
    north = (_ROWS.index(found[4]) - 5 * (zone % 2 == 0)) * _SQUARE
    return zone, (_COLUMNS.index(found[3]) % 8 + 1) * _SQUARE, north + cycle * round((middle - north) / cycle)
