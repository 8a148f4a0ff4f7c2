import math
from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, GnssFix, GnssLocalizer, SettledScan
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.numerics.se3 import exp, inverse
from steam_dicp_ros.maps.earth.geodesy import LocalFrame
from steam_dicp_ros.settled_scan import FIRST_POSE
from support.aids import FRAME, ON_EARTH, WITH_GNSS, fed, fixes_along
from support.places import estimate_of, located, path_through

TRUTH = path_through([(0, 0), (150, 0), (150, 100), (300, 100)], step=1.0)


def scans_along(truth, seed=0, slip=None):
    rng, pose, scans = np.random.default_rng(seed), np.eye(4), []
    for index, true in enumerate(truth):
        pose = pose @ inverse(truth[max(index - 1, 0)]) @ true @ exp(rng.normal(0, np.repeat([0.01, 0.0002], 3)))
        pose = pose @ exp(np.array([20.0, 0, 0, 0, 0, 0])) if index == slip else pose
        scans.append(SettledScan(index * 10**8, pose, np.empty((0, 3)), 1e-8 * np.eye(6) if index else FIRST_POSE))
    return scans


def errors_and_deviations(fixes, scans, truth=TRUTH):
    poses = located(fed(GnssLocalizer(WITH_GNSS), fixes), scans)
    rows = [
        (math.dist(one.pose[:3, 3], true[:3, 3]), one.covariance[:3, :3].trace() ** 0.5) if one else (np.nan, np.nan)
        for one, true in zip(poses, ON_EARTH @ truth, strict=True)
    ]
    return np.transpose(rows)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("deviation", [0.02, 1.5])
def test_it_finds_its_heading_and_states_honest_deviations(deviation, seed):
    errors, deviations = errors_and_deviations(fixes_along(TRUTH, deviation, seed), scans_along(TRUTH, seed))
    assert errors[30:].max() < 0.05 + 5 * deviation and np.nanmax(errors / deviations) < 2.0
    assert np.median(deviations[30:]) < 0.1 + 6 * deviation


@pytest.mark.parametrize("jump", [0.7, 4.0, 200.0])
def test_fixes_that_jump_and_come_back_are_doubted_meanwhile(jump):
    localizer, states, errors = GnssLocalizer(WITH_GNSS), [], []
    fed(localizer, fixes_along(TRUTH, 0.02, error=lambda index: jump * (120 < index < 200)))
    for scan, true in zip(scans_along(TRUTH), ON_EARTH @ TRUTH, strict=True):
        localizer.add(scan)
        states.append(localizer.state.value)
        errors += [math.dist(one.pose[:3, 3], true[:3, 3]) for one in [localizer.locate(estimate_of(scan))] if one]
    assert max(errors[10:]) < 0.5 and [states[index] for index in (100, 160, 220)] == [
        "believed",
        "doubted",
        "believed",
    ]


def test_a_start_on_wrong_fixes_is_taken_back_and_the_deviation_says_so_until_then():
    errors, deviations = errors_and_deviations(
        fixes_along(TRUTH, 0.02, error=lambda index: 3.0 * (index < 40)), scans_along(TRUTH)
    )
    assert errors[-1] < 0.1 and (errors[42:] < 3 * deviations[42:]).all()


def test_a_slip_that_the_odometry_kept_quiet_about_is_mended():
    truth = path_through([(0, 0), (1500, 0)], step=1.0)
    errors, _ = errors_and_deviations(fixes_along(truth, 0.02), scans_along(truth, slip=100), truth)
    assert errors[-1] < 0.1


def test_through_an_outage_the_deviation_grows_and_fixes_are_taken_again():
    fixes = [replace(one, status=-1) if 50 < index < 175 else one for index, one in enumerate(fixes_along(TRUTH, 0.02))]
    errors, deviations = errors_and_deviations(fixes, scans_along(TRUTH))
    assert deviations[340] > 5 * deviations[100] and errors[340] < 2 * deviations[340] and errors[355:].max() < 0.1


def test_at_rest_there_is_no_heading_and_so_no_pose():
    truth = np.array([np.eye(4)] * 50)
    localizer = fed(GnssLocalizer(WITH_GNSS), fixes_along(truth, 1.0))
    assert not any(located(localizer, scans_along(truth))) and localizer.state.value == "aligning"


def test_late_stamps_are_put_right_by_the_setting():
    fixes = [replace(one, stamp_ns=one.stamp_ns + 230_000_000) for one in fixes_along(TRUTH, 0.02)]
    last = located(fed(GnssLocalizer(replace(WITH_GNSS, gnss_time_offset=-0.23)), fixes), scans_along(TRUTH))[-1]
    assert math.dist(last.pose[:3, 3], (ON_EARTH @ TRUTH[-1])[:3, 3]) < 0.1


def test_without_altitudes_there_is_none_but_the_place_is_right():
    localizer = fed(GnssLocalizer(WITH_GNSS), fixes_along(TRUTH, 0.02, altitude=math.nan))
    pose = localizer.geodetic(located(localizer, scans_along(TRUTH))[-1])
    assert math.isnan(pose.altitude)
    assert math.dist(FRAME.position_of(pose.latitude, pose.longitude, 40.0)[:2], (ON_EARTH @ TRUTH[-1])[:2, 3]) < 0.4


def test_after_a_restart_it_aligns_again_at_the_same_origin():
    localizer, scans = GnssLocalizer(Config(gnss_antenna=WITH_GNSS.gnss_antenna)), scans_along(TRUTH)
    restart = inverse(scans[200].pose)
    scans[200:] = [replace(one, pose=restart @ one.pose) for one in scans[200:]]
    scans[200] = replace(scans[200], step_covariance=FIRST_POSE)
    poses = located(fed(localizer, fixes_along(TRUTH, 0.02)), scans)
    pose = localizer.geodetic(poses[-1])
    assert poses[200] is None and pose.heading == pytest.approx((90 - math.degrees(2.5)) % 360, abs=0.3)
    assert (
        math.dist(FRAME.position_of(pose.latitude, pose.longitude, pose.altitude), (ON_EARTH @ TRUTH[-1])[:3, 3]) < 0.1
    )


@pytest.mark.parametrize("values", [(0.0, 0.0), (math.nan, 5.0), (91.0, 5.0), (5.0, math.inf)])
def test_what_is_no_place_is_no_fix(values):
    assert not GnssFix(0, *values).is_usable


def test_the_frame_agrees_with_the_ellipsoids_radii_and_the_heading_with_the_meridian():
    frame = LocalFrame((0.0, 180.0, 0.0))
    np.testing.assert_allclose(frame.position_of(1e-3, -179.999, 5.0), [111.3196, 110.5744, 4.998], atol=1e-3)
    far_east = pose_from_mount((10_000.0, 0.0, 0.0, 0.0, 0.0, 0.5 * math.pi))
    heading = LocalFrame((45.0, 0.0, 0.0)).geodetic_pose(0, far_east, np.eye(6)).heading
    assert heading == pytest.approx(math.degrees(1e4 / 6.389e6), abs=1e-3)


def test_real_receivers_among_tall_buildings_get_honest_deviations(real_data):
    recorded, ratios = np.load(real_data / "urban_fixes.npz"), []
    track = recorded["track"][:200]
    truth = np.array([pose_from_mount((*row[1:4], 0, 0, 0)) for row in track])
    scans = [replace(one, stamp_ns=int(1e9 * time)) for one, time in zip(scans_along(truth), track[:, 0], strict=True)]
    for name in ("ublox_f9p", "google_pixel4", "samsung_note8", "xiaomi_mi8"):
        fixes = [GnssFix(int(1e9 * row[0]), *FRAME.geodetic_of(row[1:4]), 1.5 * row[5]) for row in recorded[name]]
        poses = located(fed(GnssLocalizer(Config(gnss_origin=FRAME.origin)), fixes), scans)
        pairs = [(one, true) for one, true in zip(poses, truth, strict=True) if one]
        ratios += [
            math.dist(one.pose[:2, 3], true[:2, 3]) / one.covariance[:2, :2].trace() ** 0.5 for one, true in pairs
        ]
    assert len(ratios) > 600 and np.mean(np.array(ratios) < 3.0) > 0.97 and np.median(ratios) > 0.3
