from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import InputError, LocalizationState, Localizer, TrackingState
from steam_dicp_ros.settled_scan import AFTER_LOST_TRACK
from support.places import (
    STOREY,
    STREET,
    car_park,
    drive,
    errors_of,
    estimate_of,
    located,
    mapped,
    town,
    town_with_tunnel,
    twin_towns,
    up_the_car_park,
    yard,
)

DRIFT = (0.004, 0.002, 0.002, 0.0, 0.0001, 0.0003)


def saved(folder, *drives):
    pytest.importorskip("gtsam", reason="the extra `maps` is not installed")
    mapped([scan for scans, _ in drives for scan in scans]).save(folder)
    return folder


@pytest.mark.parametrize("corners", [[(20, 1), (90, 1), (90, 50)], [(80, 61), (91, 61), (91, 2), (30, 2)]])
def test_it_finds_itself_in_either_direction_and_holds_the_drift(town_map, corners):
    scans, truth = drive(town(0), corners, DRIFT, seed=1)
    poses = located(Localizer(town_map), scans)
    assert all(poses[10:]) and errors_of(poses, truth).max() < 0.1
    assert all(
        errors_of([one], [true]) ** 2 < 9 * np.trace(one.covariance[:3, :3])
        for one, true in zip(poses[10:], truth[10:], strict=True)
    )


@pytest.mark.parametrize("seed", [1, 2, 3])
@pytest.mark.parametrize("has_guess", [False, True])
def test_another_town_gives_no_pose(town_map, seed, has_guess):
    localizer = Localizer(town_map)
    if has_guess:
        localizer.guess(0.0, 0.0, 0.0)
    assert not any(located(localizer, drive(town(seed), STREET)[0]))


def test_off_the_map_the_covariance_grows_until_the_map_fits_again(town_map):
    scans, truth = drive(town(0), [(60, 0), (260, 0), (260, 60), (40, 60)], np.array(DRIFT) / 4, seed=2)
    localizer, poses, states = Localizer(town_map), [], []
    for scan in scans:
        poses += located(localizer, [scan])
        states.append(localizer.state)
    deviations = np.sqrt([np.trace(one.covariance[:3, :3]) for one in poses[10:]])
    assert states[110] is LocalizationState.OFF_MAP and states[-1] is LocalizationState.LOCALIZED
    assert deviations[50] < deviations[100] < deviations[140] and deviations[-1] < 0.15 < deviations[50]
    assert errors_of(poses, truth).max() > 0.5 and errors_of(poses, truth)[-1] < 0.05


def test_where_two_places_look_alike_it_waits_for_a_guess(tmp_path):
    there = drive(twin_towns(), [*STREET, (200, 0), (200, 400), (0, 400)])
    localizer, (scans, truth) = Localizer(saved(tmp_path, there)), drive(twin_towns(), [(10, 400), (90, 400)], seed=1)
    assert not any(located(localizer, scans[:20])) and localizer.state is LocalizationState.AMBIGUOUS
    localizer.guess(truth[19, 0, 3] + 3.0, 398.0, 0.2)
    poses = located(localizer, scans[20:])
    assert all(poses) and errors_of(poses, truth[20:]).max() < 0.1


@pytest.fixture(scope="module")
def yard_map(tmp_path_factory):
    return saved(tmp_path_factory.mktemp("yard"), drive(yard(0), [(0, 0), (150, 0)]))


@pytest.mark.parametrize("day", [1, 2, 3])
def test_a_yard_that_was_refilled_is_ambiguous_until_there_is_a_guess(yard_map, day):
    localizer, (scans, truth) = Localizer(yard_map), drive(yard(day), [(20 * day, 0), (20 * day + 50, 0)], seed=day)
    assert not any(located(localizer, scans[:15])) and localizer.state is LocalizationState.AMBIGUOUS
    weights = [weight for _, weight in localizer.rivals]
    assert len(weights) > 2 and weights[0] == max(weights) < 0.99 and sum(weights) == pytest.approx(1.0)
    localizer.guess(truth[14, 0, 3] + 1.0, -0.5, 0.05)
    poses = located(localizer, scans[15:])
    assert all(poses[5:]) and errors_of(poses, truth[15:]).max() < 0.1


def test_a_yard_as_it_was_is_told_apart_by_what_is_parked(yard_map):
    localizer, (scans, truth) = Localizer(yard_map), drive(yard(0), [(50, 0), (90, 0)], seed=1)
    poses = located(localizer, scans)
    assert poses[-1] and errors_of(poses, truth).max() < 0.1 and localizer.fit > 0.5 and not localizer.rivals


def test_without_a_height_each_floor_is_a_rival(tmp_path):
    folder = saved(tmp_path, drive(car_park(), up_the_car_park(3)))
    localizer, (scans, truth) = Localizer(folder), drive(car_park(), [(4, 0, STOREY), (36, 0, STOREY)], seed=1)
    localizer.guess(4.5, 0.5, 0.0)
    assert not any(located(localizer, scans[:10])) and localizer.state is LocalizationState.AMBIGUOUS
    assert sorted(round(to_map[2, 3] / STOREY) for to_map, _ in localizer.rivals[:3]) == [0, 1, 2]
    localizer.guess(truth[9, 0, 3], 0.5, 0.0, z=STOREY + 0.4)
    poses = located(localizer, scans[10:])
    assert all(poses) and errors_of(poses, truth[10:]).max() < 0.3  # the slab is 0.2 m thick


def test_a_guess_off_the_map_binds_though_a_twin_is_mapped(town_map):
    localizer = Localizer(town_map)
    localizer.guess(0.0, 400.0, 0.0)
    assert not any(located(localizer, drive(twin_towns(), [(0, 400), (50, 400)])[0]))


def test_leaving_the_map_for_its_twin_takes_no_jump(town_map):
    scans, truth = drive(twin_towns(), [(0, 60), (0, 400), (70, 400)], seed=1)
    poses = located(localizer := Localizer(town_map), scans)
    assert errors_of(poses, truth).max() < 0.5 and localizer.state is LocalizationState.OFF_MAP


def test_without_the_search_of_the_whole_map_only_a_right_guess_gives_a_pose(town_map):
    scans, _ = drive(town(0), STREET, seed=1)
    for guess, is_found in ((None, False), ((90.0, 30.0, 1.5), False), ((1.0, 1.0, 0.0), True)):
        localizer = Localizer(town_map, search_whole_map=False)
        if guess:
            localizer.guess(*guess)
        assert any(located(localizer, scans[:20])) is is_found


@pytest.mark.parametrize("metres", [0.0, 6.0, 30.0])
def test_after_a_gap_the_vehicle_may_have_been_moved(town_map, metres):
    (before, _), localizer = drive(town(0), [(0, 0), (30, 0)], seed=1), Localizer(town_map)
    after, truth = drive(town(0), [(28 + metres, 0), (60 + metres, 0)], seed=2)
    as_if_it_had_stood = [
        replace(
            one,
            stamp_ns=one.stamp_ns + 6 * 10**9,
            pose=before[-1].pose @ one.pose,
            step_covariance=before[1].step_covariance,
        )
        for one in after
    ]
    assert located(localizer, before)[-1]
    assert localizer.locate(estimate_of(as_if_it_had_stood[0])) is None
    assert localizer.state is LocalizationState.SEARCHING
    poses = located(localizer, as_if_it_had_stood)
    assert all(poses[6:]) and errors_of(poses, truth).max() < 0.1


def test_it_looks_again_when_the_view_opens_at_rest(town_map):
    views = [drive(town(0), [(40, 0), (43, 0)], seed=seed)[0][0] for seed in range(10)]
    linked = [replace(one, step_covariance=1e-6 * np.eye(6)) for one in views]
    blocked = [replace(one, points=one.points[np.linalg.norm(one.points, axis=1) < 6.0]) for one in linked]
    scans = [replace(one, stamp_ns=index * 10**8) for index, one in enumerate(blocked + linked)]
    poses = located(Localizer(town_map), scans)
    assert not any(poses[:10]) and np.linalg.norm(poses[-1].pose[:3, 3] - [40.0, 0.0, 0.0]) < 0.1


def test_a_wrong_guess_is_refuted_with_a_warning(town_map, caplog):
    localizer, (scans, truth) = Localizer(town_map), drive(town(0), STREET, seed=1)
    localizer.guess(90.0, 30.0, 1.5)
    poses = located(localizer, scans)
    assert all(poses[15:]) and errors_of(poses, truth).max() < 0.1
    assert "refutes the guess" in caplog.text
    with pytest.raises(InputError, match="must be finite"):
        localizer.guess(np.nan, 0.0, 0.0)


def test_in_a_tunnel_the_map_corrects_all_but_the_way_along(tmp_path):
    folder = saved(tmp_path, drive(town_with_tunnel(), [(0, 0), (290, 0)]))
    scans, truth = drive(town_with_tunnel(), [(160, 1), (250, 1)], (0.0, 0.01, 0.0, 0.0, 0.0, 0.0003), seed=1)
    assert not any(located(Localizer(folder), scans))
    localizer = Localizer(folder)
    localizer.guess(161.0, -0.5, 0.1, deviation=1.0)
    last = located(localizer, scans)[-1]
    np.testing.assert_allclose(last.pose[:3, 3] - truth[-1, :3, 3], [1.0, 0.0, 0.0], atol=0.15)
    assert last.covariance[0, 0] > 0.9 and last.covariance[1, 1] < 0.02


def test_after_a_lost_track_there_is_no_pose_until_the_place_is_found_again(town_map):
    localizer, first = Localizer(town_map), drive(town(0), STREET, seed=1)[0]
    second, truth = drive(town(0), [(70, 60), (10, 60)], seed=2)
    assert located(localizer, first)[-1]
    assert localizer.locate(estimate_of(second[0], TrackingState.RECOVERING)) is None is localizer.map_from_odom
    poses = located(localizer, [replace(second[0], step_covariance=AFTER_LOST_TRACK), *second[1:]])
    assert poses[0] is None and poses[-1] and errors_of(poses, truth).max() < 0.1


def test_a_slip_that_the_odometry_kept_quiet_about_is_mended(town_map):
    scans, truth = drive(town(0), [(0, 0), (90, 0), (90, 60)], seed=1)
    shift = np.eye(4)
    shift[0, 3] = 7.0
    poses = located(Localizer(town_map), scans[:20] + [replace(one, pose=shift @ one.pose) for one in scans[20:]])
    assert errors_of(poses[40:], truth[40:]).max() < 0.1 and all(poses[40:])


def test_only_near_submaps_are_read(town_map):
    localizer, read = Localizer(town_map), set()
    original = localizer.map._archive.array
    localizer.map._archive.array = lambda name, *more: read.add(name) or original(name, *more)
    assert located(localizer, drive(town(0), [(0, 0), (30, 0)])[0])[-1]
    assert 0 < sum(name.startswith("points") for name in read) <= 8 < len(localizer.map)
