"""Clouds in the wrong frame or unit, and settings that leave little of them."""

import json
import re
from dataclasses import replace

import numpy as np
import pytest

from steam_dicp_ros import Config, DopplerState, Odometry
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.tools.simulation.drive import Drive
from support.clock_faults import follow, largest_error, timed_cloud
from support.clouds import aeva
from support.drives import HIGHWAY, REALISTIC, STREETS, TUNNEL, poses_of, scans_of, track
from support.recordings import write_ros2

SCANS = scans_of(STREETS, 20)
DRIVES = [STREETS, HIGHWAY, TUNNEL, *REALISTIC.values()]


def moved(scans, origin):
    return [replace(scan, points=scan.points + origin) for scan in scans]


@pytest.mark.parametrize("origin", [(1.4, 0.2, 1.4), (-2.0, 0.5, 0.0)])
@pytest.mark.parametrize("drive", DRIVES, ids=lambda drive: f"{drive.scene}-{drive.lidar}")
def test_a_cloud_moved_into_the_base_frame_is_detected_and_the_lidar_found(drive, origin):
    health = track(moved(scans_of(drive, 10), origin))[-1].health
    assert (health.doppler, health.doppler_used) == (DopplerState.DISPLACED, False)
    named = json.loads(re.search(r"ray_origin .* near (\[.*\])", health.message)[1])
    np.testing.assert_allclose(named[:2], origin[:2], atol=0.7 if drive.lidar == "realistic" else 0.1)


@pytest.mark.parametrize("seed", range(3))
def test_an_origin_on_the_road_of_a_bare_highway_is_found(seed):
    health = track(moved(Drive("highway", seed, 30_000).scans(10), (1.42, 0.24, 1.37)))[-1].health
    named = json.loads(re.search(r"ray_origin .* near (\[.*\])", health.message)[1])
    np.testing.assert_allclose(named, (1.42, 0.24, 1.37), atol=0.15)


def test_with_ray_origin_the_path_is_that_of_the_clouds_frame():
    origin, mount = (1.4, 0.2, 1.4), (0.5, 0.0, 0.1, 0.0, 0.1, 0.3)
    odometry = Odometry(Config(ray_origin=origin, sensor_mount=mount))
    estimates = [odometry.process(scan) for scan in moved(SCANS, origin)]
    lidar = pose_from_mount(mount) @ pose_from_mount((*origin, 0.0, 0.0, 0.0))
    unmoved = track(SCANS, sensor_mount=(*lidar[:3, 3], *mount[3:]))
    assert estimates[-1].health.doppler is DopplerState.VERIFIED
    np.testing.assert_allclose(poses_of(estimates), poses_of(unmoved), atol=2e-3)


@pytest.mark.parametrize("scale", [0.3, 1.2, 3.6, 100.0, 1000.0])
def test_doppler_in_another_unit_is_named_and_its_cure_works(logged, scale):
    clouds = [timed_cloud(replace(scan, doppler=scan.doppler * scale)) for scan in scans_of(STREETS, 40)]
    estimates, _ = follow(clouds)
    assert "doppler_scale" in estimates[39].health.message
    assert not estimates[39].health.doppler_used
    cured, _ = follow(clouds[:20], doppler_scale=1.0 / scale)
    assert cured[19].health.doppler is DopplerState.VERIFIED
    assert largest_error(STREETS, SCANS, cured) < 0.05


@pytest.mark.parametrize("scale", [100.0, 1000.0])
def test_points_in_a_finer_unit_are_named_and_the_cure_works(logged, scale):
    clouds = [timed_cloud(replace(scan, points=scan.points * scale)) for scan in SCANS]
    assert "millimetres, set point_scale to 0.001" in follow(clouds)[0][19].health.message
    assert sum("millimetres" in line for line in logged) == 1
    assert largest_error(STREETS, SCANS, follow(clouds, point_scale=1.0 / scale)[0]) < 0.05


@pytest.mark.parametrize("settings", [{"min_range": 30.0}, {"max_range": 8.0}])
def test_a_range_limit_that_drops_most_points_is_named(logged, settings):
    (name,) = settings
    assert name in track(SCANS[:3], **settings)[-1].health.message
    assert sum(bool(re.match(rf"{name} .* drops \d+% of the points", line)) for line in logged) == 1


def test_run_keeps_to_the_first_frame_on_a_topic(cli, tmp_path):
    turned = [aeva(replace(scan, points=scan.points[:, [1, 0, 2]]), frame="right") for scan in SCANS]
    clouds = [turned[n] if n % 2 else aeva(scan, frame="left") for n, scan in enumerate(SCANS)]
    code, _, errors = cli("run", write_ros2(tmp_path / "bag", {"/points": clouds}), "-o", tmp_path / "out")
    assert (code, "frame is 'right', not 'left'" in errors) == (0, True)
    positions = np.loadtxt(tmp_path / "out/trajectory.tum")[:, 1:4]
    np.testing.assert_allclose(positions, poses_of(track(SCANS))[::2, :3, 3], atol=0.1)


@pytest.mark.parametrize(
    ("clouds", "cause"),
    [
        ([aeva(replace(scan, stamp_ns=5)) for scan in SCANS], "only 1 of 20 scans could be used: the stamp repeats"),
        ([aeva(replace(scan, points=scan.points * 1e3)) for scan in SCANS], "only 0 of 20 .*millimetres"),
    ],
    ids=["skipped", "coasted"],
)
def test_using_almost_nothing_is_an_error_that_keeps_the_files(cli, tmp_path, clouds, cause):
    code, _, errors = cli("run", write_ros2(tmp_path / "bag", {"/points": clouds}), "-o", tmp_path / "out")
    assert (code, bool(re.search(f"error: {cause}", errors))) == (1, True)
    assert (tmp_path / "out/summary.json").exists()


def test_run_writes_no_wild_stamp_and_counts_it(cli, tmp_path):
    late = {8: 10**12, 19: 10**12}
    clouds = [aeva(replace(scan, stamp_ns=scan.stamp_ns + late.get(n, 0))) for n, scan in enumerate(SCANS)]
    assert cli("run", write_ros2(tmp_path / "bag", {"/points": clouds}), "-o", tmp_path / "out")[0] == 0
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert (summary["frames"], summary["skipped"]) == (18, 2)
    for name in ("trajectory.tum", "trajectory_smoothed.tum"):
        assert np.ptp(np.loadtxt(tmp_path / "out" / name)[:, 0]) == pytest.approx(1.8, abs=1e-3)
