import base64
import zlib

import numpy as np

from steam_dicp_ros.tools.report.top_view import top_view
from support.places import car_park, path_through, town, up_the_car_park


def pixels_of(figure):
    png = base64.b64decode(figure.partition("base64,")[2].partition('"')[0])
    height = int.from_bytes(png[20:24], "big")
    return np.frombuffer(zlib.decompress(png[41:-16]), np.uint8).reshape(height, -1)[:, 1:].reshape(height, -1, 3)


def test_the_ceiling_is_left_out_and_the_path_is_a_line():
    deck, path = car_park()[car_park()[:, 2] < 1.1, :3], path_through(up_the_car_park(1))[:, :3, 3]
    figure = top_view(deck, path)
    np.testing.assert_array_equal(pixels_of(figure), pixels_of(top_view(deck[deck[:, 2] < 0.6], path)))
    assert "without its ceilings" in figure and (pixels_of(figure) == (255, 60, 45)).all(axis=2).sum() > 2000


def test_outdoors_nothing_is_left_out():
    assert "ceilings" not in top_view(town(0)[:, :3], path_through([(0, 0), (90, 0)])[:, :3, 3])
