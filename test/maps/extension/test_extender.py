"""Going on with a saved map, in small worlds."""

from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import InputError, Localizer, Mapper
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.maps.graph.loops import LoopFinder
from steam_dicp_ros.maps.recognition.columns import CHANGING_CONFLICT, LOW_CONFLICT, SUPPORTED, SUPPORTED_FOR_NOW
from steam_dicp_ros.maps.recognition.evidence import Sightings
from steam_dicp_ros.maps.saved_map import SavedMap
from steam_dicp_ros.settled_scan import AFTER_LOST_TRACK
from support.aids import ON_EARTH, WITH_GNSS, fed, fixes_along
from support.places import STREET, box, drive, errors_of, extended, located, mapped, town

pytest.importorskip("gtsam", reason="the extra `maps` is not installed")

ROUND_THE_CORNER = [(40, 0), (90, 0), (90, 60)]
VAN, SHED = (30.0, 4.5), (55.0, -5.0)


def with_box(spot):
    """The ground below it is hidden."""
    world = town(0)[(np.abs(town(0)[:, :2] - spot) > [3.0, 1.2]).any(axis=1)]
    return np.vstack([world, box(np.random.default_rng(0), *spot, 5.0, 2.0, 2.2, density=40.0)])


def points_at(atlas, spot):
    points = np.hstack([one.cloud(pose)[:3] for one, pose in zip(atlas.submaps, atlas.poses, strict=True)]).T
    return int(((np.abs(points[:, :2] - spot) < [2.7, 1.2]).all(axis=1) & (np.abs(points[:, 2] + 0.5) < 1.0)).sum())


@pytest.fixture(scope="module")
def street(tmp_path_factory):
    folder = tmp_path_factory.mktemp("street")
    mapped(drive(with_box(VAN), STREET)[0]).save(folder)
    return folder


def test_a_new_street_is_added_once_and_no_old_place_moves(street, tmp_path):
    before, (scans, truth) = (street / "submaps.npz").read_bytes(), drive(with_box(VAN), ROUND_THE_CORNER, seed=1)
    closed, old = extended(street, scans), SavedMap(street)
    np.testing.assert_allclose(closed.poses, truth, atol=0.05)
    np.testing.assert_array_equal(closed.atlas.poses[: len(old)], old.atlas.poses)
    assert closed.extension.added == 3 and not closed.warnings and (street / "submaps.npz").read_bytes() == before
    closed.save(tmp_path / "once")
    once = SavedMap(tmp_path / "once")
    assert once.graph.frame_id == old.graph.frame_id and once.graph.drives.tolist() == [0] * len(old) + [1] * 3
    visit, true = drive(town(0), [(90, 58), (90, 20)], seed=2)
    errors = errors_of(located(Localizer(tmp_path / "once"), visit), true)
    assert len(errors) > 10 and errors.max() < 0.1
    extended(tmp_path / "once", scans).save(tmp_path / "twice")
    sizes = [(tmp_path / name / "submaps.npz").stat().st_size for name in ("once", "twice")]
    assert len(SavedMap(tmp_path / "twice")) == len(once) and sizes[1] < 1.02 * sizes[0]


def test_what_has_gone_is_taken_out_what_has_come_is_put_in_and_both_are_noted(street, tmp_path):
    old, scans = SavedMap(street).atlas, drive(with_box(SHED), STREET, seed=1)[0]
    extended(street, scans).save(tmp_path)
    new = SavedMap(tmp_path).atlas
    assert points_at(old, VAN) > 200 > 20 > points_at(new, VAN) and points_at(old, SHED) < 20 < 100 < points_at(
        new, SHED
    )
    spots = np.hstack([one.changed_spots(pose) for one, pose in zip(new.submaps, new.poses, strict=True)]).T
    at_van, at_shed = ((np.abs(spots[:, :2] - spot) < [4.0, 2.5]).all(axis=1) for spot in (VAN, SHED))
    assert at_van.sum() > 20 and at_shed.sum() > 20
    assert (~(at_van | at_shed)).sum() < 100  # here rays pass through houses, which real ones do not
    again = extended(tmp_path, scans).atlas
    assert np.median(np.concatenate([one.changes[3] for one in again.submaps])) == 1  # one quiet drive since


def test_a_vote_at_a_place_that_changes_counts_for_less_under_either_pose():
    sightings = Sightings(1.0)
    sightings._feet = np.repeat(10.0 * np.arange(8), 2)[:, None] * [1.0, 0.0, 0.0]
    fixed, *changing = (
        sightings.log_odds(np.full(16, own), np.full(16, other))
        for own, other in ((SUPPORTED, LOW_CONFLICT), (SUPPORTED, CHANGING_CONFLICT), (SUPPORTED_FOR_NOW, LOW_CONFLICT))
    )
    assert changing[0] == changing[1] and 0.0 < changing[0] < fixed - 1.5


def test_a_drive_that_is_not_found_is_refused(street):
    with pytest.raises(InputError, match="not found in the map"):
        extended(street, drive(town(1), [(0, 60), (50, 60)])[0])


def test_the_start_is_placed_in_hindsight_and_a_loose_piece_is_left_out(street):
    scans, truth = drive(town(0), [(0, 60), (0, 0), (60, 0)], seed=1, drift=(0, 0, 0, 0, 0, 1e-4))
    elsewhere = drive(town(1), [(0, 60), (20, 60)])[0]
    lost = [
        replace(one, stamp_ns=one.stamp_ns + len(scans) * 10**8, pose=scans[-1].pose @ one.pose) for one in elsewhere
    ]
    closed = extended(street, [*scans, replace(lost[0], step_covariance=AFTER_LOST_TRACK), *lost[1:]])
    np.testing.assert_allclose(closed.poses[: len(scans), :3, 3], truth[:, :3, 3], atol=0.15)
    assert (closed.extension.added, closed.extension.left_out, closed.loose_pieces) == (2, 1, 1)
    assert "left out" in closed.warnings[-1]


def test_old_places_yield_where_a_short_street_joins_two_ends_that_had_drifted(tmp_path, monkeypatch):
    monkeypatch.setattr(LoopFinder, "examine", lambda _: None)  # this town is so small that the ends see each other
    scans, _ = drive(town(0), [(0, 0), (90, 0), (90, 60), (0, 60), (0, 52)], drift=(0, 0, 0.012, 0, 0, 0))
    mapped(scans).save(tmp_path)
    scans, truth = drive(town(0), [(60, 60), (0, 60), (0, 0), (60, 0)], seed=1)
    closed = extended(tmp_path, scans)
    steps = [np.diff(poses[:, 2, 3]) for poses in (closed.poses, truth)]
    assert 0.1 < closed.extension.moved_m < 1.6 and np.abs(steps[0] - steps[1]).max() < 0.02  # 0.04 if held
    assert any("moves earlier places" in one for one in closed.warnings)


def test_fixes_place_a_drive_that_never_meets_the_map(tmp_path):
    scans, truth = drive(town(0), STREET)
    mapper = fed(Mapper(WITH_GNSS), fixes_along(truth, 0.03))
    for scan in scans:
        mapper.add(scan)
    mapper.close_loops().save(tmp_path / "old")
    scans, truth = drive(town(1), [(0, 60), (70, 60)])
    truth = pose_from_mount((0, 500, 0, 0, 0, 0)) @ truth
    closed = extended(tmp_path / "old", scans, config=WITH_GNSS, fixes=fixes_along(truth, 0.03, seed=1))
    np.testing.assert_allclose(closed.poses[:, :3, 3], (ON_EARTH @ truth)[:, :3, 3], atol=0.2)
    closed.save(tmp_path / "new")
    old, new = (SavedMap(tmp_path / name).graph.placement for name in ("old", "new"))
    assert new.origin == old.origin and len(new.fixes.submaps) == len(old.fixes.submaps) + len(closed.fixes.submaps)
    closed = extended(tmp_path / "new", drive(town(1), [(10, 60), (60, 60)], seed=3)[0])
    assert closed.extension.added == 0 and len(closed.geodetic()) == len(closed.poses)
