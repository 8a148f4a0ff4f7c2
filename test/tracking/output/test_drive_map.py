import tracemalloc

import numpy as np
from scipy.spatial import cKDTree

from steam_dicp_ros.tracking.output.drive_map import DriveMap


def test_a_long_drive_stays_within_its_memory_and_keeps_its_whole_length():
    DriveMap(1.0, 1).points()  # compiling takes memory too
    rng = np.random.default_rng(0)
    pieces = [rng.uniform((x, -10.0, 0.0), (x + 20.0, 10.0, 0.1), (2000, 3)) for x in range(0, 2000, 10)]
    tracemalloc.start()
    drive_map = DriveMap(0.2, 2)
    for piece in pieces:
        drive_map.add(piece)
    points = drive_map.points()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2e6 and drive_map.voxel_size > 0.2
    assert cKDTree(points).query(np.vstack(pieces)[::50])[0].max() < 2.0 * drive_map.voxel_size


def test_one_point_is_kept_for_each_voxel():
    drive_map = DriveMap(1.0, 1)
    drive_map.add(np.array([[0.1, 0.1, 0.1], [0.4, 0.2, 0.3], [5.5, 0.1, 0.1]]))
    np.testing.assert_allclose(drive_map.points(), [[0.1, 0.1, 0.1], [5.5, 0.1, 0.1]], atol=1e-6)


def test_it_keeps_millimetres_far_from_the_origin():
    drive_map, points = DriveMap(0.1, 1), np.array([[0.123, 0.0, 0.0], [50.456, 7.789, 1.0]]) + [6e5, 9.9e7, 0.0]
    drive_map.add(points[:1])
    np.testing.assert_allclose(drive_map.points([points[1:]]), points, rtol=0.0, atol=1e-4)
