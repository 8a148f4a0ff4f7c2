from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import InputError, Mapper
from steam_dicp_ros.core.numerics.se3 import exp, inverse
from steam_dicp_ros.settled_scan import AFTER_LOST_TRACK
from support.places import BLOCK, STREET, drive, mapped, town

pytest.importorskip("gtsam", reason="the extra `maps` is not installed")

DRIFT = (0.004, 0.0, 0.01, 0.0, 0.0, 0.0002)


def worst_error(poses, truth):
    return np.linalg.norm((np.array(poses) - inverse(truth[0]) @ truth)[:, :3, 3], axis=1).max()


@pytest.mark.parametrize("seed, mount", [(1, ()), (2, (0, 0, 0, np.pi, 0, 1.0)), (3, (0, 0, 0, np.pi / 2, 0.3, 0))])
def test_a_loop_takes_the_drift_out_however_the_lidar_is_mounted(seed, mount):
    scans, truth = drive(town(seed), BLOCK, DRIFT, seed, mount)
    closed = mapped(scans)
    assert closed.loops and all(loop.is_kept for loop in closed.loops)
    assert worst_error(closed.poses, truth) < 0.3 * worst_error([scan.pose for scan in scans], truth)
    assert np.linalg.norm(np.diff(closed.poses[:, :3, 3], axis=0), axis=1).max() < 2.05


def test_a_street_that_is_driven_the_other_way_is_a_loop():
    scans, truth = drive(town(0), [*BLOCK[:4], (0, 30), (90, 30), (90, 0), (10, 0)], DRIFT)
    closed = mapped(scans)
    headings = [closed.poses[loop.earlier, :3, 0] @ closed.poses[loop.later, :3, 0] for loop in closed.loops]
    assert min(headings) < -0.9
    np.testing.assert_allclose(closed.poses[-1], truth[-1], atol=0.25)


def test_walls_flatten_a_bowl():
    scans, _ = drive(town(0), [(-30, 0), (120, 0), (120, 90)], (0, 0, 0, 0, 0.0006, 0))
    heights = np.array([scan.pose[2, 3] for scan in scans]), mapped(scans).poses[:, 2, 3]
    assert np.ptp(heights[1]) < 0.5 * np.ptp(heights[0])


def test_a_second_drive_is_joined_to_the_first():
    (first, _), (second, truth) = drive(town(0), STREET), drive(town(0), [(90, 40), (90, 0), (20, 0)], seed=1)
    closed = mapped(first + second)
    assert closed.loose_pieces == 0
    np.testing.assert_allclose(closed.poses[len(first) :], truth, atol=0.15)


def test_a_piece_that_nothing_ties_is_counted_and_keeps_its_shape():
    scans, _ = drive(town(0), STREET)
    elsewhere, truth = drive(town(1), STREET)
    jump = scans[-1].pose @ exp(np.array([3.0, 1.0, 0.0, 0.0, 0.0, 0.4]))
    later = [replace(scan, pose=jump @ scan.pose) for scan in elsewhere]
    closed = mapped([*scans, replace(later[0], step_covariance=AFTER_LOST_TRACK), *later[1:]])
    assert closed.loose_pieces == 1 and not closed.loops
    np.testing.assert_allclose(closed.poses[len(scans) :], jump @ truth, atol=1e-3)


def test_a_halt_adds_nothing_and_mapping_goes_on_after_a_save():
    (scans, truth), mapper = drive(town(0), STREET), Mapper()
    for scan in scans[:20] + [scans[19]] * 300:
        mapper.add(scan)
    assert sum(len(submap.path) for submap in mapper.close_loops().atlas.submaps) == 20
    for scan in scans[20:]:
        mapper.add(scan)
    np.testing.assert_allclose(mapper.preview()[0], np.eye(4), atol=1e-3)
    np.testing.assert_allclose(mapper.close_loops().poses[320:], truth[20:], atol=1e-3)


def test_scans_without_points_make_no_map():
    with pytest.raises(InputError, match="no scan has had usable points"):
        mapped([replace(scan, points=np.empty((0, 3))) for scan in drive(town(0), STREET)[0][:3]])
