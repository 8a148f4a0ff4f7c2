"""Programs written against release 3018b1d keep working, and the files that it wrote keep opening.

`api.json` lists that release's names. It wrote the other files itself, from four simulated scans. Never edit them.
"""

import argparse
import json
import re
from dataclasses import asdict, fields
from pathlib import Path

import numpy as np
import pytest
import yaml

import steam_dicp_ros
from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.cli.arguments import build_parser
from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.io.datasets.cloud_files import read_pcd, read_ply
from steam_dicp_ros.io.trajectories import read_trajectory
from support.clouds import aeva
from support.drives import STREETS, scans_of

ROOT = Path(__file__).parent.parent
RELEASE = ROOT / "test/support/release_3018b1d"
API = json.loads((RELEASE / "api.json").read_text())
TOPICS = {
    "points": "sensor_msgs/msg/PointCloud2",
    "steam_dicp/odometry": "nav_msgs/msg/Odometry",
    "steam_dicp/twist": "geometry_msgs/msg/TwistWithCovarianceStamped",
    "steam_dicp/path": "nav_msgs/msg/Path",
    **{f"steam_dicp/{name}": "sensor_msgs/msg/PointCloud2" for name in ("local_map", "keypoints", "moving_points")},
}
DIAGNOSTICS = """input_rate_hz received_scans processed_scans dropped_scans rejected_scans last_rejection tracking_state
    processing_time_ms delay_ms keypoints inliers doppler_in_use doppler_state doppler_noise unconstrained_directions"""


def starts_with(now, released):
    return list(now)[: len(released)] == list(released)


def test_the_library_keeps_its_names_and_the_order_of_its_fields():
    assert all(getattr(steam_dicp_ros, name) for name in API["names"])
    for name, released in (API["fields"] | {"Config": API["parameters"]}).items():
        assert starts_with((one.name for one in fields(getattr(steam_dicp_ros, name))), released)
    for name, members in API["enums"].items():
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


def test_every_parameter_takes_its_released_default_and_choices():
    for name, values in API["parameters"].items():
        for value in values:
            assert json.dumps(getattr(Config().updated({name: value}), name)) == json.dumps(value)
    assert all(load_config(preset) for preset in API["presets"])


def test_every_command_keeps_its_arguments_and_their_choices():
    commands = next(one for one in build_parser()._actions if isinstance(one, argparse._SubParsersAction)).choices
    for name, released in API["commands"].items():
        now = {word: one for one in commands[name]._actions for word in one.option_strings or [one.dest]}
        assert all(set(choices) <= set(now[word].choices or ()) for word, choices in released.items())
        assert {word for word, one in now.items() if one.required} <= set(released)


def test_the_launch_files_keep_their_arguments():
    common = {"config", "base_frame", "odom_frame", "namespace", "rviz", "topic"}
    for name, own in {"odometry": {"use_sim_time"}, "replay": {"input", "rate", "loop", "format"}}.items():
        text = (ROOT / f"launch/{name}.launch.py").read_text() + (ROOT / "steam_dicp_ros/ros/launching.py").read_text()
        assert common | own <= set(re.findall(r'DeclareLaunchArgument\(\s*"(\w+)"', text))


def test_the_node_keeps_its_topics_services_and_diagnostics(start_node):
    live = start_node(arguments=["--params-file", str(RELEASE / "run/config.yaml")], topic="points").connect()
    live.feed(map(aeva, scans_of(STREETS, 2)))
    graph, own = live.node, ("steam_dicp", live.namespace)
    offered = graph.get_publisher_names_and_types_by_node(*own) + graph.get_subscriber_names_and_types_by_node(*own)
    assert all((f"{live.namespace}/{name}", [kind]) in offered for name, kind in TOPICS.items())
    for name in ("reset", "save_map"):
        service = f"{live.namespace}/steam_dicp/{name}", ["std_srvs/srv/Trigger"]
        assert service in graph.get_service_names_and_types_by_node(*own)
    assert set(DIAGNOSTICS.split()) <= set(live.status(lambda _, values: "inliers" in values)[1])


def test_its_configuration_trajectories_and_maps_open_whole():
    stored = yaml.safe_load((RELEASE / "run/config.yaml").read_text())["/**"]["ros__parameters"]
    loaded = json.loads(json.dumps(asdict(load_config(RELEASE / "run/config.yaml"))))
    assert stored.items() <= loaded.items() and loaded["max_range"] == 80.0
    tum, kitti = (read_trajectory(RELEASE / "run" / name) for name in ("trajectory.tum", "trajectory_kitti.txt"))
    np.testing.assert_allclose(tum.poses, kitti.poses, atol=1e-5)
    assert len(tum.poses) == len(read_trajectory(RELEASE / "run/trajectory_smoothed.tum").poses) == 4
    ply, pcd = read_ply(RELEASE / "run/map.ply"), read_pcd(RELEASE / "run/map.pcd")
    assert (len(ply), len(pcd)) == (714, 731) and ply.dtype.names == pcd.dtype.names == ("x", "y", "z")


@pytest.mark.parametrize(("bag", "scans"), [("bag", 4), ("bag_sqlite3", 2)])
def test_its_bags_give_its_path_in_files_that_only_grew_at_the_end(cli, tmp_path, bag, scans):
    old = RELEASE / "run"
    assert cli("run", RELEASE / bag, "--config", old / "config.yaml", "--output", tmp_path)[0] == 0
    for name, tolerance in (("trajectory.tum", 0.03), ("trajectory_kitti.txt", 0.03), ("twists.txt", 0.2)):
        np.testing.assert_allclose(np.loadtxt(tmp_path / name), np.loadtxt(old / name)[:scans], rtol=0, atol=tolerance)
    assert starts_with(*((one / "health.csv").read_text().split()[0].split(",") for one in (tmp_path, old)))
    now, then = (json.loads((one / "summary.json").read_text()) for one in (tmp_path, old))
    assert now["format_version"] == 1 and starts_with(now, then) and starts_with(now["config"], then["config"])
