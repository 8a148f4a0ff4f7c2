import numpy as np
import pytest

from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.core.numerics.se3 import exp
from steam_dicp_ros.core.runtime.workers import Workers
from steam_dicp_ros.sensors.geometry.local_map import LocalMap
from steam_dicp_ros.sensors.geometry.search import SEARCH_POINTS, search
from support.drives import STREETS, scans_of


@pytest.mark.parametrize("seed", range(4))
def test_a_pose_that_is_far_off_is_found_with_a_bounded_number_of_matches(seed):
    frame, local_map = Odometry().prepare(scans_of(STREETS, 1)[0]).frame, LocalMap(Config(), Workers(1))
    local_map.insert(frame.map_points.vectors, frame.voxel_size, False)
    points, counts = frame.keypoints.at_most(SEARCH_POINTS).vectors, []
    deviations = np.array([1.0, 1.0, 0.3, 0.03, 0.03, 0.1])
    pose = exp(deviations * np.random.default_rng(seed).choice([-1.0, 1.0], 6))

    def match(placed):
        counts.append(placed.shape[1])
        return local_map.match(placed)

    steps = search(points, np.ones(points.shape[1]), pose, np.diag(deviations**2), match, frame.voxel_size)
    assert pose @ exp(steps[0]) == pytest.approx(np.eye(4), abs=0.15)
    assert sum(counts) < 70_000


def test_a_guess_that_fits_far_worse_than_a_known_pose_is_no_finalist():
    frame, local_map = Odometry().prepare(scans_of(STREETS, 1)[0]).frame, LocalMap(Config(), Workers(1))
    local_map.insert(frame.map_points.vectors, frame.voxel_size, False)
    points, known = frame.keypoints.at_most(SEARCH_POINTS).vectors, np.array([0.0, 0.0, 0.0, 0.0, 0.0, 0.4])
    covariance = np.diag([1.0, 1.0, 0.3, 0.03, 0.03, 0.12]) ** 2
    steps = search(points, np.ones(points.shape[1]), exp(-known), covariance, local_map.match, 1.0, known=known)
    assert steps[0] == pytest.approx(known, abs=0.05)
    assert all(abs(step[5] - known[5]) < 0.05 for step in steps)
