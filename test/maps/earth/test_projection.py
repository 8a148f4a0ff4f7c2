"""Autoware's projections. The expected values are GeographicLib's, on which its own projectors are built."""

import numpy as np
import pytest

from steam_dicp_ros.maps.earth.projection import ProjectedFrame, checked_projector


def frame_of(kind, **keys):
    return ProjectedFrame(checked_projector({"projector_type": kind, "vertical_datum": "WGS84", **keys}))


@pytest.mark.parametrize(
    ("square", "place", "position"),
    [
        ("54SUE", (35.6762, 139.6503), (77855.776, 48874.392)),
        ("56HLH", (-33.86, 151.21), (34416.394, 51925.360)),
        ("32VKN", (60.39, 5.32), (97230.220, 510.175)),
        ("33XWG", (78.22, 15.65), (14813.527, 83004.153)),
        ("17TNE", (40.44, -79.99), (85658.107, 77084.525)),
        ("19FEV", (-54.8, -68.3), (45000.053, 27239.381)),
    ],
)
def test_mgrs(square, place, position):
    np.testing.assert_allclose(frame_of("MGRS", mgrs_grid=square).position_of(*place, 40.0), (*position, 40), atol=2e-3)


def test_those_with_an_origin():
    mercator = frame_of("TransverseMercator", map_origin={"latitude": 48.1, "longitude": 11.6}, scale_factor=0.9999)
    np.testing.assert_allclose(mercator.position_of(48.105, 11.61, 500.0), (744.6635, 555.9544, 500.0), atol=1e-3)
    utm = frame_of("LocalCartesianUTM", map_origin={"latitude": 60.39, "longitude": 5.32, "altitude": 30.0})
    np.testing.assert_allclose(utm.position_of(60.4, 5.33, 31.0), (612.664, 1081.827, 1.0), atol=2e-3)
    assert utm.origin == pytest.approx((60.39, 5.32, 30.0))
    grid_north = utm.geodetic_pose(0, np.eye(4)[[1, 0, 2, 3]], np.eye(6)).heading
    assert grid_north == pytest.approx(360.0 + (5.32 - 9.0) * np.sin(np.radians(60.39)), abs=0.01)


@pytest.mark.parametrize(
    ("info", "cause"),
    [
        ({"projector_type": "UTM"}, "projector_type"),
        ({"projector_type": "MGRS", "mgrs_grid": "54SAE"}, "mgrs_grid"),
        ({"projector_type": "LocalCartesian"}, "map_origin"),
        ({"projector_type": "LocalCartesian", "map_origin": {"latitude": 139, "longitude": 35}}, "not on the earth"),
    ],
)
def test_what_is_wrong_is_named(info, cause):
    with pytest.raises(ValueError, match=cause):
        checked_projector(info)
