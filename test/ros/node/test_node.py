"""The node's interface, over real DDS."""

import signal
import subprocess
import sys
from dataclasses import fields
from pathlib import Path

import numpy as np
import pytest
import yaml

pytest.importorskip("rclpy", reason="rclpy is not installed")

from rcl_interfaces.srv import DescribeParameters, SetParameters
from rclpy.parameter import Parameter
from rclpy.qos import DurabilityPolicy, ReliabilityPolicy
from rosgraph_msgs.msg import Clock

from steam_dicp_ros import Config, Odometry
from steam_dicp_ros.io.datasets.cloud_files import read_ply
from steam_dicp_ros.io.decoder import Decoder
from steam_dicp_ros.ros.environment import profile_environment
from steam_dicp_ros.ros.full_ros import tf2_ros
from steam_dicp_ros.tools.simulation.drive import Drive
from support.clouds import aeva
from support.drives import HIGHWAY, STREETS, TUNNEL, scans_of
from support.live import OUTPUTS, PATIENCE, points_of, pose_of, stamp_of, twist_of

MOUNT = [1.4, -0.3, 1.6, 0.05, -0.1, 1.2]


def test_every_topic_agrees_with_the_library(start_node):
    settings = {
        "base_frame": "base_link",
        "odom_frame": "world",
        "sensor_mount": MOUNT,
        "path_length": 10,
        "max_range": 90,
    }
    node, clouds = (
        start_node(parameters=settings, outputs=OUTPUTS).connect(),
        [aeva(scan) for scan in scans_of(HIGHWAY, 15)],
    )
    odometry, decoder = Odometry(Config(**settings)), Decoder(Config())
    for cloud, message in zip(clouds, node.feed(clouds), strict=True):
        estimate = odometry.process(decoder.decode(cloud))
        assert (stamp_of(message), message.header.frame_id, message.child_frame_id) == (
            estimate.stamp_ns,
            "world",
            "base_link",
        )
        np.testing.assert_allclose(pose_of(message), estimate.pose, atol=1e-9)
        np.testing.assert_allclose(twist_of(message), estimate.twist, atol=1e-9)
        np.testing.assert_allclose(message.pose.covariance, estimate.pose_covariance.ravel(), rtol=1e-6, atol=1e-14)
        np.testing.assert_allclose(message.twist.covariance, estimate.twist_covariance.ravel(), rtol=1e-6, atol=1e-14)

    def newest(name, frame, stamp_ns=estimate.stamp_ns):
        found = node.wait(lambda: [one for one in node.heard[name] if stamp_of(one) == stamp_ns])[0]
        assert found.header.frame_id == frame
        return found

    assert newest("twist", "base_link").twist == message.twist
    assert [one.pose for one in newest("path", "world").poses] == [
        one.pose.pose for one in node.heard["odometry"][-10:]
    ]
    np.testing.assert_allclose(points_of(newest("local_map", "world")), odometry.local_map(), atol=1e-4)
    np.testing.assert_allclose(points_of(newest("keypoints", "world")), odometry.keypoints(), atol=1e-4)
    moving = points_of(newest("moving_points", "lidar", cloud.stamp_ns))
    np.testing.assert_array_equal(moving, decoder.decode(cloud).points[odometry.moving_mask()])
    assert node.log.count("TF is off") == (tf2_ros is None)
    assert node.interrupt() == 0
    assert "Traceback" not in node.log


@pytest.mark.parametrize("reliable", [True, False])
def test_full_size_clouds_from_either_kind_of_publisher(start_node, reliable):
    node = start_node(reliable=reliable).connect()
    padding = dict.fromkeys(("signal_quality", "reflectivity", "point_flags_lsb"), ("f4", 0))
    assert len(node.feed(aeva(scan, **padding) for scan in Drive("tunnel").scans(20))) == 20
    (subscription,) = node.node.get_subscriptions_info_by_topic(node.points.topic_name)
    assert (subscription.qos_profile.reliability == ReliabilityPolicy.RELIABLE) == reliable
    assert node.heard["odometry"][0].child_frame_id == "lidar"


def test_diagnostics(start_node):
    node = start_node().connect()
    node.feed(map(aeva, scans_of(TUNNEL, 80, 60)))
    _, values = node.status(lambda _, values: values["processed_scans"] == "20")
    expected = {
        "tracking_state": "tracking",
        "doppler_in_use": "true",
        "unconstrained_directions": "x",
        "dropped_scans": "0",
    }
    assert expected.items() <= values.items()
    assert all(float(values[key]) > 0 for key in ("input_rate_hz", "processing_time_ms", "delay_ms", "inliers"))


def test_parameters_are_described_and_only_the_map_path_can_change(start_node, tmp_path):
    node, names = start_node().connect(), [spec.name for spec in fields(Config)]
    described = node.request(
        DescribeParameters, "describe_parameters", DescribeParameters.Request(names=names)
    ).descriptors
    assert [one.name for one in described if one.description] == names
    assert described[names.index("max_range")].floating_point_range[0].to_value == 1000.0

    def accepted(name, value):
        request = SetParameters.Request(parameters=[Parameter(name, value=value).to_parameter_msg()])
        return node.request(SetParameters, "set_parameters", request).results[0].successful

    assert [
        accepted("max_range", 50.0),
        accepted("map_path", "a.txt"),
        accepted("map_path", f"{tmp_path}/new/a.ply"),
    ] == [False, False, True]
    assert "empty" in node.call("save_map").message
    node.feed(map(aeva, scans_of(STREETS, 3)))
    assert (
        f"wrote {len(read_ply(tmp_path / 'new/a.ply')) if node.call('save_map').success else 0} points"
        in node.call("save_map").message
    )
    accepted("map_path", f"{tmp_path}/new/a.ply/b.pcd")
    assert "cannot write map_path" in node.call("save_map").message


@pytest.mark.parametrize(
    ("parameters", "cause"),
    [
        ({"max_rnge": 50.0}, "unknown parameter 'max_rnge'; did you mean 'max_range'"),
        ({"max_range": -5}, "max_range must be between"),
        ({"use_doppler": "maybe"}, "use_doppler must be true or false"),
    ],
)
def test_a_wrong_parameter_stops_start_up(start_node, parameters, cause):
    node = start_node(parameters=parameters)
    assert node.process.wait(PATIENCE) == 1
    assert cause in node.log
    assert "Traceback" not in node.log


def test_ctrl_c_during_start_up_exits_with_zero(start_node):
    prelude = "import os, steam_dicp_ros.startup.warmup as w\nw.warm_up = lambda _: os.kill(os.getpid(), 2)"
    assert start_node(prelude=prelude).process.wait(PATIENCE) == 0


def test_play_waits_for_the_node_and_gives_the_poses_of_run(start_node, cli, streets_folder, tmp_path):
    node, clock = start_node(topic=None, parameters={"max_queue_delay": 100, "queue_size": 50}).connect(), []
    node.node.create_subscription(
        Clock, "/clock", lambda tick: clock.append(tick.clock.sec + 1e-9 * tick.clock.nanosec), 500
    )
    command = [
        sys.executable,
        "-m",
        "steam_dicp_ros",
        "play",
        streets_folder,
        "--loop",
        "--ros-args",
        "-r",
        f"__ns:={node.namespace}",
    ]
    with subprocess.Popen(command) as player:
        try:
            node.wait(lambda: len(node.heard["odometry"]) >= 28)
        finally:
            player.send_signal(signal.SIGINT)
    cli("run", streets_folder, "-o", tmp_path / "out")
    offline = np.loadtxt(tmp_path / "out/trajectory.tum")
    live = np.array([pose_of(message)[:3, 3] for message in node.heard["odometry"][:28]])
    np.testing.assert_allclose(live, np.vstack([offline, offline[:3]])[:, 1:4], atol=1e-6)
    assert player.returncode == 0
    assert offline[0, 0] - 0.3 < min(clock) < max(clock) < offline[-1, 0] + 1e-3


def test_the_demo_prints_drift_and_delay(ros):
    command = [sys.executable, "-m", "steam_dicp_ros", "demo", "--frames", "12", "--rays", "20000"]
    output = subprocess.run(command, capture_output=True, text=True, check=True).stdout
    assert (
        all(text in output for text in ("simulated tunnel", "KITTI drift", "bare node"))
        and output.count("ms median") == 2
    )


def test_the_rviz_configuration_matches_the_node(start_node):
    node = start_node(outputs=set(OUTPUTS) - {"predicted_odometry"}).connect()
    manager = yaml.safe_load((Path(__file__).parents[3] / "rviz/steam_dicp.rviz").read_text())["Visualization Manager"]
    assert manager["Global Options"]["Fixed Frame"] == node.feed([aeva(scans_of(STREETS, 1)[0])])[0].header.frame_id
    further = [one for one in manager["Displays"] if one["Name"].startswith("Lidar ")]
    assert [one["Topic"]["Value"] for one in further] == [f"points_{number}" for number in range(2, 7)]
    for display in (one for one in manager["Displays"] if one not in further):
        topic = display["Topic"]
        (publisher,) = node.node.get_publishers_info_by_topic(f"{node.namespace}/{topic['Value']}")
        assert publisher.topic_type.split("/")[-1] == display["Class"].split("/")[-1]
        assert (topic["Durability Policy"], publisher.qos_profile.durability) == ("Volatile", DurabilityPolicy.VOLATILE)
        assert publisher.qos_profile.reliability == ReliabilityPolicy.RELIABLE
        assert topic["Reliability Policy"] == "Reliable"
    for display in further:  # the rainbow of Doppler has only saturated colours
        channels = [int(part) for part in display["Color"].split(";")]
        assert min(channels) > 0.5 * max(channels)
    assert [one["Channel Name"] for one in manager["Displays"] if "Channel Name" in one] == ["velocity"]


def test_the_users_own_dds_profile_wins():
    assert profile_environment({"FASTRTPS_DEFAULT_PROFILES_FILE": "mine.xml"}) == {}
    assert profile_environment({"FASTDDS_BUILTIN_TRANSPORTS": "LARGE_DATA"}) == {}
    assert profile_environment({"ROS_LOCALHOST_ONLY": "1"}) == {} != profile_environment({"ROS_LOCALHOST_ONLY": "0"})
    assert list(profile_environment({"ROS_DISTRO": "kilted"})) == ["FASTDDS_DEFAULT_PROFILES_FILE"]
    assert Path(profile_environment({"ROS_DISTRO": "humble"})["FASTRTPS_DEFAULT_PROFILES_FILE"]).is_file()


@pytest.mark.parametrize("name", ["config.yaml", "calibration.yaml"])
def test_it_takes_what_a_run_wrote_with_a_mount_and_with_text_that_looks_like_none(
    start_node, cli, streets_folder, tmp_path, name
):
    settings = f"sensor_mount={MOUNT}", "odom_frame=y", "view_frame=1e3"
    cli("run", streets_folder, "--stop", 3, "-o", tmp_path, "--set", *settings)
    with_file = start_node(arguments=["--params-file", str(tmp_path / name)])
    (pose,) = with_file.connect().feed([aeva(scans_of(STREETS, 1)[0])])
    assert (pose.header.frame_id, pose.child_frame_id) == ("y", "base_link")
