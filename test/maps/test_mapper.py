from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import InputError, Mapper
from steam_dicp_ros.core.numerics.se3 import exp, inverse
from steam_dicp_ros.maps.graph.edges import EdgeKind
from steam_dicp_ros.maps.saved_map import SavedMap
from steam_dicp_ros.settled_scan import AFTER_LOST_TRACK
from support.places import BLOCK, STREET, car_park, drive, mapped, town, twin_towns, up_the_car_park, yard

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
    assert closed.loose_pieces == 0 and np.unique(closed.graph.drives).tolist() == [0, 1]
    np.testing.assert_allclose(closed.poses[len(first) :], truth, atol=0.15)


def test_a_piece_that_nothing_ties_is_counted_and_keeps_its_shape():
    scans, _ = drive(town(0), STREET)
    elsewhere, truth = drive(town(1), STREET)
    jump = scans[-1].pose @ exp(np.array([3.0, 1.0, 0.0, 0.0, 0.0, 0.4]))
    later = [replace(scan, pose=jump @ scan.pose) for scan in elsewhere]
    closed = mapped([*scans, replace(later[0], step_covariance=AFTER_LOST_TRACK), *later[1:]])
    assert closed.loose_pieces == 1 and not closed.loops
    np.testing.assert_allclose(closed.poses[len(scans) :], jump @ truth, atol=1e-3)


def with_lost_track(scans, index):
    return [*scans[:index], replace(scans[index], step_covariance=AFTER_LOST_TRACK), *scans[index + 1 :]]


@pytest.mark.parametrize("lost", [None, 55])
def test_the_decks_of_a_car_park_stay_apart(lost):
    scans, truth = drive(car_park(), up_the_car_park(2))
    assert worst_error(mapped(scans if lost is None else with_lost_track(scans, lost)).poses, truth) < 0.3


def test_a_lost_scan_between_twin_streets_does_not_merge_them():
    scans, truth = drive(twin_towns(), [(0, 0), (90, 0), (90, 400), (0, 400)])
    closed = mapped(with_lost_track(scans, 140))
    assert not any(loop.is_kept for loop in closed.loops) and worst_error(closed.poses, truth) < 0.1
    assert any("only look alike" in warning for warning in closed.warnings)


def test_a_second_drive_that_fits_in_several_places_is_left_loose():
    closed = mapped(drive(yard(0), [(0, 0), (150, 0)])[0] + drive(yard(1), [(40, 0), (100, 0)])[0])
    assert closed.loose_pieces == 1 and not closed.loops


def slipped(metres):
    scans, truth = drive(town(0), BLOCK)
    shift = exp(np.array([0.0, metres, 0.0, 0.0, 0.0, 0.0]))
    return mapped(scans[:100] + [replace(one, pose=shift @ one.pose) for one in scans[100:]]), truth


def test_a_loop_that_moves_the_path_by_more_than_the_usual_drift_warns():
    closed, truth = slipped(2.9)
    np.testing.assert_allclose(closed.poses[-1], truth[-1], atol=1.0)
    assert "more than the odometry should have drifted" in " ".join(closed.warnings)


def test_the_odometry_is_not_loosened_until_loops_fit():
    closed, _ = slipped(12.0)
    assert closed.loops and not any(loop.is_kept for loop in closed.loops)
    assert "the odometry has slipped" in " ".join(closed.warnings)


def test_a_stretch_without_a_heading_is_named():
    scans, _ = drive(town(0), STREET)
    blind = [replace(scan, step_covariance=np.diag([1e-4] * 5 + [0.03**2])) for scan in scans[20:26]]
    assert "may be kinked" in " ".join(mapped(scans[:20] + blind + scans[26:]).warnings)


def test_each_further_lap_gets_one_loop_for_each_submap_and_is_not_looked_up(tmp_path):
    closed = mapped(drive(town(0), [*BLOCK[:4] * 3, (0, 0)], np.array(DRIFT) / 4)[0])
    closed.save(tmp_path)
    later = [edge.second for edge in closed.graph.edges if edge.kind is EdgeKind.LOOP]
    assert len(set(later)) == len(later) > 18 and len(closed.atlas.poses) - len(SavedMap(tmp_path).atlas.repeats) < 16


@pytest.mark.parametrize("mount", [(0, 0, 0, 0, 0.2, 0), (0, 0, 0, np.pi, 0, 0.5)])
def test_with_an_accelerometer_z_points_up(tmp_path, mount):
    scans, truth = drive(town(0), STREET, mount=mount)
    closed = mapped([replace(scan, up=truth[0, 2, :3]) for scan in scans])
    assert np.abs(closed.poses[:, 2, 3]).max() < 0.01
    np.testing.assert_allclose(closed.poses[:, 2, :3], truth[:, 2, :3], atol=1e-4)
    closed.save(tmp_path)
    np.testing.assert_allclose(SavedMap(tmp_path).graph.ups[1].direction, truth[0, 2, :3], atol=1e-6)


def test_a_tilt_that_the_accelerometer_unlearns_at_the_first_turn_does_not_bend_the_map():
    scans, _ = drive(town(0), [(-30, 0), (90, 0), (90, 60), (0, 60)])
    ups = [np.array([0.02 * (index < 62), 0.0, 1.0]) for index in range(len(scans))]
    assert np.abs(mapped([replace(one, up=up) for one, up in zip(scans, ups, strict=True)]).poses[:, 2, 3]).max() < 0.1


def test_a_halt_adds_nothing_and_mapping_goes_on_after_a_save():
    (scans, truth), mapper = drive(town(0), STREET), Mapper()
    for scan in scans[:20] + [scans[19]] * 300:
        mapper.add(scan)
    assert sum(len(submap.path) for submap in mapper.close_loops().atlas.submaps) == 20
    for scan in scans[20:]:
        mapper.add(scan)
    np.testing.assert_allclose(mapper.map_from_odom, np.eye(4), atol=1e-3)
    np.testing.assert_allclose(mapper.close_loops().poses[320:], truth[20:], atol=1e-3)


def test_scans_without_points_make_no_map():
    with pytest.raises(InputError, match="no scan has had usable points"):
        mapped([replace(scan, points=np.empty((0, 3))) for scan in drive(town(0), STREET)[0][:3]])
