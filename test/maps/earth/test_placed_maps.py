from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Localizer, Mapper
from steam_dicp_ros.core.numerics.se3 import exp, inverse
from steam_dicp_ros.maps.saved_map import SavedMap
from steam_dicp_ros.settled_scan import AFTER_LOST_TRACK
from support.aids import FRAME, ON_EARTH, ORIGIN, WITH_GNSS, fed, fixes_along
from support.places import drive, errors_of, located, town, yard

pytest.importorskip("gtsam", reason="the extra `maps` is not installed")

CORNERS = [(0, 0), (90, 0), (90, 60), (20, 60)]


@pytest.fixture(scope="module")
def drifting():
    return drive(town(0), CORNERS, (0.01, 0.0, 0.0, 0.0, 0.0, 0.0002))


def closed_with(fixes, scans):
    mapper = fed(Mapper(WITH_GNSS), fixes)
    for scan in scans:
        mapper.add(scan)
    return mapper.close_loops()


def largest_distance(poses, others):
    return np.linalg.norm((poses - others)[:, :3, 3], axis=1).max()


def test_rtk_places_the_map_takes_its_drift_out_and_is_stored(drifting, tmp_path):
    scans, truth = drifting
    closed = closed_with(fixes_along(truth, 0.02, error=lambda index: 3.0 * (50 < index < 70)), scans)
    assert closed.origin == ORIGIN and not closed.warnings
    assert largest_distance(closed.poses, ON_EARTH @ truth) < 0.3
    assert largest_distance(np.array([one.pose for one in scans]), truth) > 0.8
    assert np.flatnonzero(~closed.graph.placement.fixes.is_believed).tolist() == list(range(25, 34))
    last = closed.geodetic()[-1]
    np.testing.assert_allclose(
        FRAME.position_of(last.latitude, last.longitude, last.altitude), closed.poses[-1, :3, 3], atol=1e-3
    )
    closed.save(tmp_path)
    stored = SavedMap(tmp_path).graph.placement
    assert stored.origin == ORIGIN
    for read, written in zip(
        (*stored.fixes, stored.covariances),
        (*closed.graph.placement.fixes, closed.graph.placement.covariances),
        strict=True,
    ):
        np.testing.assert_array_equal(read, written)


@pytest.mark.parametrize("size", [5.0, 100.0])
def test_fixes_that_wander_far_beyond_what_they_state_do_not_bend_it(drifting, size):
    scans, truth = drifting
    closed = closed_with(
        fixes_along(truth, 1.0, error=lambda index: size * np.sin(index / np.array([9, 14, 20]))), scans
    )
    assert largest_distance(inverse(closed.poses[0]) @ closed.poses, np.array([one.pose for one in scans])) < 0.3


def test_fixes_place_a_piece_that_follows_a_lost_track(drifting):
    scans, truth = list(drifting[0]), drifting[1]
    scans[55:] = [replace(one, pose=exp(np.array([5.0, 8.0, 0, 0, 0, 0.4])) @ one.pose) for one in scans[55:]]
    scans[55] = replace(scans[55], step_covariance=AFTER_LOST_TRACK)
    closed = closed_with(fixes_along(truth, 0.02), scans)
    assert closed.loose_pieces == 0 and largest_distance(closed.poses, ON_EARTH @ truth) < 0.25


def test_without_a_usable_fix_the_map_is_whole_and_says_that_it_is_not_placed(drifting):
    closed = closed_with(fixes_along(drifting[1], 0.02, status=-1), drifting[0][:20])
    assert closed.origin is None and closed.geodetic() == [] and "not placed on the earth" in closed.warnings[0]


def test_fixes_choose_among_places_that_look_alike_and_wrong_ones_give_no_wrong_pose(tmp_path):
    scans, truth = drive(yard(0), [(0, 0), (200, 0)])
    closed_with(fixes_along(truth, 0.02), scans).save(tmp_path)
    scans, truth = drive(yard(1), [(80, 0), (130, 0)], seed=1)
    assert not any(located(Localizer(tmp_path), scans))
    localizer = fed(Localizer(tmp_path, config=WITH_GNSS), fixes_along(truth, 0.3))
    poses = located(localizer, scans)
    assert len(errors := errors_of(poses, ON_EARTH @ truth)) > 12 and errors.max() < 0.3
    assert localizer.geodetic(poses[-1]).latitude == pytest.approx(FRAME.geodetic_of(poses[-1].pose[:3, 3])[0])
    misled = fed(
        Localizer(tmp_path, config=WITH_GNSS), fixes_along(truth, 3.0, error=lambda _: np.array([12.0, -9.0, 0.0]))
    )
    assert errors_of(located(misled, scans), ON_EARTH @ truth).max(initial=0.0) < 0.3
