"""Which motions planes constrain, and the scene's scale."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.linalg

from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.core.numerics.eigen import generalized_eigenvectors
from steam_dicp_ros.core.trajectory.motions import axis_names
from steam_dicp_ros.sensors.geometry.degeneracy import find_constraints
from steam_dicp_ros.sensors.geometry.planes import Matches
from steam_dicp_ros.sensors.observability import ALL_AXES, Observability, Observed
from support.drives import STREETS, poses_of, scan_of, scans_of, track

TILT = 0.01


def constraints_of(*surfaces):
    """Each surface is the corners of a box of points, and their normal."""
    rng, points, normals = np.random.default_rng(0), [], []
    for low, high, normal, count in surfaces:
        points.append(rng.uniform(low, high, (count, 3)))
        normals.append(normal + rng.normal(0.0, 0.7 * TILT, (count, 3)))
    points, normals = np.vstack(points).T.copy(), np.vstack(normals).T.copy()
    ones = np.ones(points.shape[1])
    return find_constraints(points, Matches(np.vstack([normals, ones, ones, ones, TILT * ones])), np.eye(4), ones)


GROUND = ([3, -20, -2], [40, 20, -2], [0, 0, 1], 1000)
STRIP = ([3, -1, -2], [40, 1, -2], [0, 0, 1], 300)
WALL = ([3, 5, -2], [40, 5, 3], [0, 1, 0], 500)


def sign(count):
    return [20, -3, 0], [20, -1, 2], [1, 0, 0], count


@pytest.mark.parametrize(
    ("surfaces", "unconstrained", "with_doppler"),
    [
        ([GROUND], "x, y, yaw", "yaw"),
        ([STRIP], "x, y, yaw", "yaw"),
        ([GROUND, WALL], "x", ""),
        ([GROUND, WALL, sign(4)], "x", ""),
        ([GROUND, WALL, sign(20)], "", ""),
    ],
)
def test_what_is_unobserved(surfaces, unconstrained, with_doppler):
    constraints = constraints_of(*surfaces)
    assert axis_names(Observability([]).unobserved(constraints).twists) == unconstrained
    assert axis_names(Observability([Observed(ALL_AXES)]).unobserved(constraints).twists) == with_doppler


def test_a_roads_crown_is_used_and_the_noise_of_a_flat_one_is_not():
    left, right = ([3, 0, -2], [40, 4, -2], [0, 0.04, 1], 500), ([3, -4, -2], [40, 0, -2], [0, -0.04, 1], 500)
    assert axis_names(constraints_of(GROUND).featureless.twists) == "x, y, yaw"
    assert axis_names(constraints_of(left, right).featureless.twists) == "x"


def test_generalized_eigenvectors_are_those_of_lapack():
    rng = np.random.default_rng(1)
    for size in (3, 6) * 20:
        matrix, metric = (root @ root.T for root in rng.normal(size=(2, size, 8)) * rng.uniform(1, 50, (size, 1)))
        vectors = generalized_eigenvectors(matrix, metric)
        values = np.diag(vectors @ matrix @ vectors.T)
        np.testing.assert_allclose(vectors @ metric @ vectors.T, np.eye(size), atol=1e-9)
        np.testing.assert_allclose(np.sort(values), scipy.linalg.eigvalsh(matrix, metric), rtol=1e-7)


def shrunk(scan, scale=0.1):
    return replace(scan, points=scale * scan.points, doppler=scale * scan.doppler)


def test_a_small_scene_gets_small_voxels_and_a_short_near_range():
    small, large = (poses_of(track(shrunk(scan, scale) for scan in scans_of(STREETS, 30))) for scale in (0.1, 1.0))
    np.testing.assert_allclose(small[:, :3, 3], 0.1 * large[:, :3, 3], atol=0.03)
    frame = Odometry().prepare(shrunk(scan_of(STREETS, 0))).frame
    assert np.linalg.norm(frame.map_points.vectors, axis=0).min() < 1.0
    assert len(frame.keypoints) > 800


def test_sizes_that_the_user_sets_hold_in_a_small_scene():
    odometry = Odometry(Config(min_range=2.0, keypoint_voxel_size=1.0, map_voxel_size=1.0))
    frame = odometry.prepare(shrunk(scan_of(STREETS, 0))).frame
    assert np.linalg.norm(frame.map_points.vectors, axis=0).min() > 1.95
    assert (len(frame.keypoints) < 150, frame.voxel_size) == (True, 1.0)
