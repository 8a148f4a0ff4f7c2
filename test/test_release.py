"""Programs written against a release keep working, and the files that it wrote keep opening.

In each release's folder, `api.json` lists its names. It wrote the other files itself, from a few simulated scans.
Never edit them.
"""

import argparse
import json
import re
import shutil
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
import pytest
import yaml

import steam_dicp_ros
from steam_dicp_ros import Config, Localizer, Mapper, Odometry, SettledScan
from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.io.datasets.cloud_files import read_pcd, read_ply
from steam_dicp_ros.io.trajectories import read_trajectory
from steam_dicp_ros.tools.cli.arguments import build_parser
from support.clouds import aeva
from support.drives import STREETS, scans_of
from support.imu import samples_of
from support.rigs import NAMES, mounts_of, rig_scans

ROOT = Path(__file__).parent.parent
RELEASES = [ROOT / f"test/support/release_{commit}" for commit in ("3018b1d", "5df6ae8", "d52212f")]
FIRST, SECOND, THIRD = RELEASES
each_api = pytest.mark.parametrize(
    "api", [pytest.param(json.loads((one / "api.json").read_text()), id=one.name) for one in RELEASES]
)
TOPICS = {
    "points": "sensor_msgs/msg/PointCloud2",
    "steam_dicp/odometry": "nav_msgs/msg/Odometry",
    "steam_dicp/twist": "geometry_msgs/msg/TwistWithCovarianceStamped",
    "steam_dicp/path": "nav_msgs/msg/Path",
    "steam_dicp/predicted_odometry": "nav_msgs/msg/Odometry",
    "steam_dicp/settled_odometry": "nav_msgs/msg/Odometry",
    "steam_dicp/up": "geometry_msgs/msg/Vector3Stamped",
    **{
        f"steam_dicp/{name}": "sensor_msgs/msg/PointCloud2"
        for name in ("local_map", "keypoints", "moving_points", "undistorted_points", "settled_points")
    },
}
MAP_NODES = {  # topics and services, then diagnostics
    "mapper": ("steam_dicp_mapper/map steam_dicp_mapper/path steam_dicp_mapper/save_map", "submaps loops"),
    "localizer": (
        "steam_dicp_localizer/map steam_dicp_localizer/pose initialpose",
        "localization_state position_deviation",
    ),
}
DIAGNOSTICS = """input_rate_hz received_scans processed_scans dropped_scans rejected_scans last_rejection tracking_state
    processing_time_ms delay_ms keypoints inliers doppler_in_use doppler_state doppler_noise unconstrained_directions
    imu_state last_warning"""


def starts_with(now, released):
    return list(now)[: len(released)] == list(released)


@each_api
def test_the_library_keeps_its_names_and_the_order_of_its_fields(api):
    assert all(getattr(steam_dicp_ros, name) for name in api["names"])
    for name, released in (api["fields"] | {"Config": api["parameters"]}).items():
        assert starts_with((one.name for one in fields(getattr(steam_dicp_ros, name))), released)
    for name, members in api["enums"].items():
        assert {member: getattr(steam_dicp_ros, name)[member].value for member in members} == members


def test_a_program_that_uses_every_method():
    odometry = Odometry(Config(max_range=80.0).updated({"window_size": 3}))
    for scan in scans_of(STREETS, 5):
        estimate = odometry.process(steam_dicp_ros.Scan(scan.stamp_ns, scan.points, scan.time_offsets, scan.doppler))
    (settled,), newest = odometry.settled(), odometry.window()[-1]
    assert estimate.health.doppler_used and settled.start_ns < settled.end_ns < newest.end_ns == estimate.stamp_ns
    for holder in (odometry, newest):
        np.testing.assert_allclose(holder.state_at(estimate.stamp_ns)[0], estimate.pose, atol=1e-6)
    assert {points.shape[1] for points in (settled.points(), odometry.local_map(), odometry.keypoints())} == {3}
    assert odometry.moving_mask().shape == (len(scan.points),)
    odometry.reset()
    assert odometry.config.max_range == 80.0 and not odometry.window()


def test_a_program_with_an_imu_and_two_lidars():
    config = Config(use_imu=True, lidars=NAMES[:2], lidar_mounts=mounts_of(2))
    odometry = Odometry(config)
    for one in samples_of(STREETS, 5):
        odometry.add_imu(steam_dicp_ros.ImuSample(one.stamp_ns, one.angular_velocity, one.linear_acceleration))
    scans = rig_scans(5)[:-1]
    estimates = [odometry.process(scan) for scan in scans]
    assert [one is not None for one in estimates] == [scan.sensor == NAMES[0] for scan in scans]
    health = estimates[-1].health
    assert not (health.stamp_in_doubt or health.doppler.is_rejection) and health.imu in steam_dicp_ros.ImuState
    assert [(one.name, one.state in steam_dicp_ros.LidarState) for one in health.lidars] == [
        (n, True) for n in NAMES[:2]
    ]
    assert odometry.undistorted_points().shape == scans[-1].points.shape
    assert odometry.predict(estimates[-1].stamp_ns + 10**7).stamp_ns == estimates[-1].stamp_ns + 10**7


@each_api
def test_every_parameter_takes_its_released_default_and_choices(api):
    for name, values in api["parameters"].items():
        for value in values:
            assert json.dumps(getattr(Config().updated({name: value}), name)) == json.dumps(value)
    assert all(load_config(preset) for preset in api["presets"])


@each_api
def test_every_command_keeps_its_arguments_and_their_choices(api):
    commands = next(one for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction)).choices
    for name, released in api["commands"].items():
        now = {word: one for one in commands[name]._actions for word in one.option_strings or [one.dest]}
        assert all(set(choices) <= set(now[word].choices or ()) for word, choices in released.items())
        assert {word for word, one in now.items() if one.required} <= set(released)


def test_the_launch_files_keep_their_arguments():
    common = {"config", "base_frame", "odom_frame", "namespace", "rviz", "topic", "imu_topic", "use_imu"}
    launches = {"odometry": {"use_sim_time"}, "replay": {"input", "rate", "loop", "format"}}
    launches |= dict.fromkeys(("mapping", "localization"), frozenset({"use_sim_time", "map", "map_frame"}))
    for name, own in launches.items():
        text = (ROOT / f"launch/{name}.launch.py").read_text() + (
            ROOT / "steam_dicp_ros/ros/launching/arguments.py"
        ).read_text()
        assert common | own <= set(re.findall(r'DeclareLaunchArgument\(\s*"(\w+)"', text))


def test_the_node_keeps_its_topics_services_and_diagnostics(start_node):
    live = start_node(arguments=["--params-file", str(FIRST / "run/config.yaml")], topic="points").connect()
    live.feed(map(aeva, scans_of(STREETS, 2)))
    graph, own = live.node, ("steam_dicp", live.namespace)
    offered = graph.get_publisher_names_and_types_by_node(*own) + graph.get_subscriber_names_and_types_by_node(*own)
    assert all((f"{live.namespace}/{name}", [kind]) in offered for name, kind in TOPICS.items())
    for name in ("reset", "save_map", "save_drive_map", "save_calibration"):
        service = f"{live.namespace}/steam_dicp/{name}", ["std_srvs/srv/Trigger"]
        assert service in graph.get_service_names_and_types_by_node(*own)
    assert set(DIAGNOSTICS.split()) <= set(live.status(lambda _, values: "inliers" in values)[1])


def test_the_node_takes_a_stored_rig(start_node):
    live = start_node(arguments=["--params-file", str(SECOND / "run/config.yaml")], topic=None).connect()
    subscribed = dict(live.node.get_subscriber_names_and_types_by_node("steam_dicp", live.namespace))
    assert subscribed[f"{live.namespace}/imu"] == ["sensor_msgs/msg/Imu"]
    assert subscribed["/front/points"] == subscribed["/rear/points"] == ["sensor_msgs/msg/PointCloud2"]


@pytest.mark.parametrize(("release", "smoothed", "points"), [(FIRST, 4, (714, 731)), (SECOND, 7, (850, 837))])
def test_its_configuration_trajectories_and_maps_open_whole(release, smoothed, points):
    run = release / "run"
    stored = yaml.safe_load((run / "config.yaml").read_text())["/**"]["ros__parameters"]
    loaded = json.loads(json.dumps(asdict(load_config(run / "config.yaml"))))
    assert len(stored) > 50 and stored.items() <= loaded.items()
    tum, kitti = (read_trajectory(run / name) for name in ("trajectory.tum", "trajectory_kitti.txt"))
    np.testing.assert_allclose(tum.poses, kitti.poses, atol=1e-5)
    assert (len(tum.poses), len(read_trajectory(run / "trajectory_smoothed.tum").poses)) == (4, smoothed)
    ply, pcd = read_ply(run / "map.ply"), read_pcd(run / "map.pcd")
    assert (len(ply), len(pcd)) == points and ply.dtype.names == pcd.dtype.names == ("x", "y", "z")


@pytest.mark.parametrize(("bag", "scans"), [(FIRST / "bag", 4), (FIRST / "bag_sqlite3", 2), (SECOND / "bag", 4)])
def test_its_bags_give_its_path_in_files_that_only_grew_at_the_end(cli, tmp_path, bag, scans):
    old = bag.parent / "run"
    assert cli("run", bag, "--config", old / "config.yaml", "--output", tmp_path)[0] == 0
    for name, tolerance in (("trajectory.tum", 0.03), ("trajectory_kitti.txt", 0.03), ("twists.txt", 0.2)):
        np.testing.assert_allclose(np.loadtxt(tmp_path / name), np.loadtxt(old / name)[:scans], rtol=0, atol=tolerance)
    assert starts_with(*((one / "health.csv").read_text().split()[0].split(",") for one in (tmp_path, old)))
    now, then = (json.loads((one / "summary.json").read_text()) for one in (tmp_path, old))
    assert now["format_version"] == 1 and starts_with(now, then) and starts_with(now["config"], then["config"])


def test_its_batch_goes_on_with_its_settings(cli, tmp_path):
    shutil.copytree(SECOND / "batch", tmp_path, dirs_exist_ok=True)
    stored = tmp_path / "batch.yaml"
    assert cli("batch", SECOND / "bag", "--topic", "/front/points", "--config", stored, "--output", tmp_path)[0] == 0
    assert stored.read_text() == (SECOND / "batch/batch.yaml").read_text()


def test_its_calibration_opens_whole_and_later_ones_only_grew_at_the_end(cli, two_lidar_bag, tmp_path):
    for name in ("calibration.yaml", "config.yaml"):
        stored = yaml.safe_load((THIRD / "run" / name).read_text())["/**"]["ros__parameters"]
        assert stored.items() <= json.loads(json.dumps(asdict(load_config(THIRD / "run" / name)))).items()
    assert cli("run", two_lidar_bag, "--config", THIRD / "run/calibration.yaml", "--output", tmp_path)[0] == 0
    now, then = (yaml.safe_load((one / "calibration.yaml").read_text()) for one in (tmp_path, THIRD / "run"))
    notes, old_notes = (one["/steam_dicp_calibration"]["ros__parameters"] for one in (now, then))
    assert notes["format_version"] == 1 and starts_with(notes, old_notes)
    assert set(then["/**"]["ros__parameters"]) <= set(now["/**"]["ros__parameters"])
    assert starts_with(*((one / "health.csv").read_text().split()[0].split(",") for one in (tmp_path, THIRD / "run")))


def stored_scans():
    """The stored map's own cloud, as seen from each pose of its drive."""
    cloud, poses = read_ply(THIRD / "map/map.ply"), read_trajectory(THIRD / "map/trajectory.tum").poses
    points = np.column_stack([cloud[axis] for axis in "xyz"]).astype(float)
    seen = [(points[index % 3 :: 3] - pose[:3, 3]) @ pose[:3, :3] for index, pose in enumerate(poses)]
    return [SettledScan(index * 10**8, pose, seen[index], 1e-6 * np.eye(6)) for index, pose in enumerate(poses)]


def test_its_map_opens_whole_and_is_found():
    localizer, stored = Localizer(THIRD / "map"), np.load(THIRD / "map/submaps.npz")
    np.testing.assert_array_equal(localizer.map[0].steps, stored["points_0"])
    np.testing.assert_array_equal(localizer.map.atlas.places[0].feet, stored["landmarks"])
    localizer.guess(0.5, -0.5, 0.02, deviation=1.0)
    for scan in stored_scans():
        localizer.add(scan)
    assert localizer.state is steam_dicp_ros.LocalizationState.LOCALIZED
    np.testing.assert_allclose(localizer.map_from_odom, np.eye(4), atol=0.05)


def test_its_map_can_be_extended_and_exported(cli, tmp_path):
    pytest.importorskip("gtsam", reason="the extra `maps` is not installed")
    extender = steam_dicp_ros.Extender(THIRD / "map")
    extender.localizer.guess(0.5, -0.5, 0.02, deviation=1.0)
    for scan in (scans := stored_scans()):
        extender.add(scan)
    (closed := extender.close_loops()).save(tmp_path)
    np.testing.assert_allclose(closed.poses, [scan.pose for scan in scans], atol=0.05)
    np.testing.assert_array_equal(Localizer(tmp_path).map.atlas.poses, np.load(THIRD / "map/submaps.npz")["poses"])
    assert cli("export-map", THIRD / "map", "--output", tmp_path / "export")[0] == 0


def test_a_program_that_makes_a_map_and_finds_itself(tmp_path):
    pytest.importorskip("gtsam", reason="the extra `maps` is not installed")
    odometry, mapper = Odometry(), Mapper()
    for scan in scans_of(STREETS, 25):
        odometry.process(scan)
        for piece in odometry.settled():
            mapper.add(piece.scan())
    closed = mapper.close_loops()
    closed.save(tmp_path)
    assert (mapper.counts, closed.loops, closed.loose_pieces) == ((20, 1, 0), [], 0)
    assert closed.poses.shape == (len(closed.stamps_ns), 4, 4) and closed.points(0.5).shape[1] == 3
    odometry, localizer = Odometry(), Localizer(str(tmp_path))
    for scan in scans_of(STREETS, 25, 5):
        estimate = odometry.process(scan)
        for piece in odometry.settled():
            localizer.add(piece.scan())
    located = localizer.locate(estimate)
    assert (located.stamp_ns, located.pose.shape, located.covariance.shape) == (estimate.stamp_ns, (4, 4), (6, 6))
    assert not odometry.calibration().sensors


def test_the_commands_for_maps_keep_their_files_and_keys(cli, streets_folder, tmp_path):
    pytest.importorskip("gtsam", reason="the extra `maps` is not installed")
    assert cli("map", streets_folder, "--output", tmp_path / "mapping")[0] == 0
    assert cli("run", streets_folder, "--in-map", THIRD / "map", "--output", tmp_path / "localization")[0] == 0
    assert all((tmp_path / "mapping" / file.name).is_file() for file in (THIRD / "map").iterdir())
    assert (tmp_path / "localization/trajectory_in_map.tum").is_file()
    for key, released in json.loads((THIRD / "api.json").read_text())["summary"].items():
        assert starts_with(json.loads((tmp_path / key / "summary.json").read_text())[key], released)


@pytest.mark.parametrize("kind", MAP_NODES)
def test_the_nodes_for_maps_keep_their_names(start_node, tmp_path, kind):
    pytest.importorskip("gtsam", reason="the extra `maps` is not installed")
    parameters = {"map": shutil.copytree(THIRD / "map", tmp_path / "map"), "map_frame": "site", "publish_tf": False}
    parameters |= {"transform_tolerance": 0.1, "odometry_node": "other"}
    live, (names, diagnostics) = start_node(executable=kind, parameters=parameters, topic=None), MAP_NODES[kind]
    assert {"received_scans", "incomplete_scans", *diagnostics.split()} <= set(live.status()[1])
    wanted = {f"{live.namespace}/{name}" for name in (*names.split(), "other/settled_points", "other/odometry")}
    live.wait(
        lambda: wanted <= set(dict(live.node.get_topic_names_and_types() + live.node.get_service_names_and_types()))
    )
