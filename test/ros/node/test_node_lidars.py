"""Several lidars over real DDS."""

import json
import subprocess
import sys

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="rclpy is not installed")

from rcl_interfaces.srv import GetParameters
from sensor_msgs.msg import PointCloud2

from steam_dicp_ros.io.config_file import load_config
from steam_dicp_ros.tools.evaluation.metrics import step_errors
from support.clouds import aeva
from support.drives import STREETS, poses_of, stamps_of
from support.live import pose_of, stamp_of, to_message
from support.rigs import NAMES, late_by, mounts_of, rig_scans, track_rig, while_

PARAMETERS = {"lidars": list(NAMES[:2]), "lidar_mounts": mounts_of(2), "max_queue_delay": 100, "queue_size": 100}


class Rig:
    """Sends each scan once the node has taken the one before, so that a slow machine keeps their order.

    Times of arrival are evidence on the lidars' clocks. So the node is told each scan's own, whatever the pace.
    """

    def __init__(self, start_node, folder, **parameters):
        self._arrival = folder / "arrival_ns"
        prelude = f"""
from pathlib import Path
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.ros.node.node import SteamDicpNode as Node
def on_cloud(self, *arguments, original=Node._on_cloud):
    original(self, *arguments), print("taken", flush=True)
def from_cdr(message, _, original=Cloud.from_cdr):
    return original(message, int(Path({str(self._arrival)!r}).read_text()))
Node._on_cloud, Cloud.from_cdr = on_cloud, from_cdr
"""
        self.live, self.sent = start_node(topic=None, parameters=PARAMETERS | parameters, prelude=prelude), 0
        self.publishers = {name: self.live.node.create_publisher(PointCloud2, name, 50) for name in NAMES[:2]}
        self.live.wait(lambda: all(one.get_subscription_count() for one in self.publishers.values()))
        self.live.connect()

    def send(self, scans):
        for scan in scans:
            self._arrival.write_text(str(scan.arrival_ns))
            self.publishers[scan.sensor].publish(to_message(aeva(scan, scan.sensor)))
            self.sent += 1
            self.live.wait(lambda: self.live.log.count("taken") >= self.sent)

    def assert_as_offline(self, scans, **settings):
        expected, heard = track_rig(scans, **settings), self.live.heard["odometry"]
        self.live.wait(lambda: len(heard) >= len(expected))
        stamps, poses = np.array([stamp_of(one) for one in heard]), np.array([pose_of(one) for one in heard])
        assert stamps.tolist() == stamps_of(expected).tolist() and np.diff(stamps).max() < 0.16e9
        np.testing.assert_allclose(poses, poses_of(expected), atol=1e-3)
        assert step_errors(poses, STREETS.poses(stamps))[0].max() < 0.03

    def says(self, lidar, state):
        return self.live.status(lambda _, values: values.get(f"lidar_state {lidar}") == state)[0]


@pytest.mark.parametrize("lidar", NAMES[:2])
def test_either_lidar_stops_and_returns(start_node, tmp_path, lidar):
    rig, scans = Rig(start_node, tmp_path), rig_scans(60, change=while_(lidar, 3.5, 5.0, lambda _: None))
    rig.send(scans[:80])
    assert f"the lidar {lidar} is silent" in rig.says(lidar, "silent").message
    rig.send(scans[80:])
    rig.says(lidar, "active")
    rig.assert_as_offline(scans)


def test_a_lidar_that_is_150_ms_late(start_node, tmp_path):
    rig, scans = Rig(start_node, tmp_path), rig_scans(45, change=while_("rear", 0, 9, late_by(0.15)))
    rig.send(scans)
    rig.says("rear", "late")
    rig.assert_as_offline(scans)


def test_a_held_mount_that_is_five_degrees_off(start_node, tmp_path):
    settings = {"lidar_mounts": mounts_of(2, np.radians([0, 0, 0, 0, 0, 5])), "calibrate": False}
    rig, scans = Rig(start_node, tmp_path, **settings), rig_scans(20)
    rig.send(scans)
    status = rig.says("rear", "misaligned")
    assert status.level == status.WARN and "Check its mount" in status.message
    rig.assert_as_offline(scans, **settings)


def test_a_mount_is_found_shown_and_saved_for_the_next_start(start_node, tmp_path):
    mounts, file = mounts_of(2, np.radians([0, 0, 0, 0, 0, 5])), tmp_path / "new/rig.yaml"
    rig = Rig(start_node, tmp_path, lidar_mounts=mounts, calibration_path=str(file))
    assert "no calibration yet" in rig.live.call("save_calibration").message
    rig.send(rig_scans(30))
    values = rig.live.status(lambda _, values: values["processed_scans"] == "30")[1]
    assert abs(json.loads(values["mount rear"])[5] - mounts_of(2)[11]) < 0.01
    assert "yaw -" in values["correction rear"] and "time" in values["unobserved rear"]
    assert rig.live.call("save_calibration").success

    again = start_node(topic=None, arguments=("--params-file", str(file)))
    again.wait(lambda: "ready: listening" in again.log)
    given = again.request(GetParameters, "get_parameters", GetParameters.Request(names=["lidar_mounts"])).values[0]
    np.testing.assert_allclose(given.double_array_value, load_config(file).lidar_mounts)


def test_a_played_bag_gives_the_poses_of_run(start_node, cli, two_lidar_bag, tmp_path):
    topics = ["front/points", "rear/points"]
    node = start_node(topic=None, parameters=PARAMETERS | {"lidars": topics}).connect()
    words = [word for topic in topics for word in ("--topic", topic)]
    command = [sys.executable, "-m", "steam_dicp_ros", "play", two_lidar_bag, *words, "--rate", "0.5"]
    with subprocess.Popen([*command, "--ros-args", "-r", f"__ns:={node.namespace}"]):
        node.wait(lambda: len(node.heard["odometry"]) == 45)
    cli("run", two_lidar_bag, *words, "-o", tmp_path / "out")
    live = [pose_of(one)[:3, 3] for one in node.heard["odometry"]]
    np.testing.assert_allclose(live, np.loadtxt(tmp_path / "out/trajectory.tum")[:, 1:4], atol=5e-3)
