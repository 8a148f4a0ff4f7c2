"""Localising in a cloud that another tool has made."""

import numpy as np
import pytest

from steam_dicp_ros import InputError, Localizer
from steam_dicp_ros.core.numerics.rotations import pose_from_mount, transformed
from steam_dicp_ros.maps.localization.trail import Trail
from steam_dicp_ros.maps.tiles import squares
from steam_dicp_ros.maps.tiles.importing import import_cloud
from steam_dicp_ros.settled_scan import FIRST_POSE, SettledScan
from support.places import STOREY, car_park, drive, errors_of, extended, located, town

FAR = pose_from_mount((691_200.0, 5_334_100.0, 520.0, 0.0, 0.0, 1.0))  # as in UTM


@pytest.fixture(scope="module")
def imported(tmp_path_factory):
    folder, points = tmp_path_factory.mktemp("imported"), transformed(FAR, town(0)[:, :3])
    strays = np.array([[np.nan, 0.0, 0.0], [0.0, 0.0, 0.0], [1e30, 1.0, 1.0], points[0] + [0.0, 0.0, 9e3]])
    import_cloud([*np.array_split(points, 3), strays], folder)
    assert [one.name for one in folder.iterdir()] == ["submaps.npz"]
    return folder


@pytest.mark.parametrize(
    ("mount", "has_guess"), [((), False), ((0, 0, -1.7, 0, 0, 0), True), ((0, 0, 1, 0, 0.3, 0), True)]
)
def test_a_drive_is_found_in_the_clouds_frame_at_any_height_and_tilt(imported, mount, has_guess):
    scans, truth = drive(town(0), [(10, 0), (60, 0)], mount=mount)
    localizer, truth = Localizer(imported, search_whole_map=not has_guess), FAR @ truth
    if has_guess:
        localizer.guess(*(truth[0, :2, 3] + 0.7), 1.05)
    errors = errors_of(located(localizer, scans), truth)
    assert len(errors) >= 0.8 * len(scans) and errors.max() < 0.05


def test_a_tile_that_has_only_a_wall_stays_level(tmp_path):
    import_cloud([np.random.default_rng(0).uniform([0, 4, 0], [50, 4, 30], (90_000, 3))], tmp_path)
    assert (Localizer(tmp_path).map.atlas.ups[:, 2] > 0.99).all()


def test_behind_a_truck_an_upright_stance_stays_a_rival():
    rng, trail = np.random.default_rng(0), Trail()
    road, back = rng.uniform([3, -9, -2], [9, 9, -2], (900, 3)), rng.uniform([4, -6, -1], [4, 6, 9], (20_000, 3))
    trail.add(SettledScan(0, np.eye(4), np.vstack([road, back]), FIRST_POSE), False)
    on_the_truck, upright = trail.stances()
    assert on_the_truck.level[2, 0] < -0.99
    assert upright.level[2, 2] == 1.0 and upright.height == pytest.approx(2.0, abs=0.05)


def test_each_deck_of_one_tile_is_a_floor(tmp_path):
    import_cloud([car_park()[:, :3]], tmp_path)
    scans, truth = drive(car_park(), [(5, 0, STOREY), (35, 0, STOREY)])
    localizer = Localizer(tmp_path, search_whole_map=False)
    heights = sorted(one.position[2] for one in localizer.map.atlas.floors_at(truth[0, :3, 3], np.array([0, 0, 1.0])))
    np.testing.assert_allclose(np.diff(heights), STOREY, atol=0.25)
    localizer.guess(5.3, 0.3, 0.0, z=STOREY)
    assert errors_of(located(localizer, scans), truth).max() < 0.25 and len(heights) >= 3


def test_it_can_be_extended_and_stays_in_its_place(imported, tmp_path):
    pytest.importorskip("gtsam", reason="the extra `maps` is not installed")
    scans, truth = drive(town(0), [(10, 0), (50, 0)])
    closed = extended(imported, scans)
    np.testing.assert_allclose(closed.poses, FAR @ truth, atol=0.05)
    closed.save(tmp_path)
    old, new = Localizer(imported).map.atlas, Localizer(tmp_path).map.atlas
    assert new.tiles == old.tiles == len(new.poses) and np.array_equal(new.poses, old.poses)


def test_a_square_that_is_too_full_gets_larger_voxels(tmp_path, monkeypatch):
    monkeypatch.setattr(squares, "_MOST_VOXELS", 1000)
    monkeypatch.setattr(squares, "_CHUNK_POINTS", 700)
    sorted_cloud = squares.Squares(10.0, tmp_path)
    with sorted_cloud:
        sorted_cloud.add(np.random.default_rng(0).uniform(-10.0, 0.0, (5000, 3)))
        points = sorted_cloud.averaged((-1, -1), 0.1)
    assert 200 < points.shape[1] <= 1000 and not list(tmp_path.iterdir())
    np.testing.assert_allclose(points.mean(axis=1), [5.0, 5.0, -5.0], atol=0.3)


def test_a_cloud_in_millimetres_is_refused(tmp_path):
    with pytest.raises(InputError, match="unit must be the metre"):
        import_cloud([1e4 * town(0)[::100, :3]], tmp_path)
