"""replay.launch.py through the ros2 command, and the TF options."""

import os
import re
import signal

import numpy as np
import pytest

from support.full_ros import require_full_ros

require_full_ros()

from ament_index_python import get_packages_with_prefixes
from tf2_msgs.msg import TFMessage

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.io.bags.writer import write_bag
from steam_dicp_ros.ros.messages import pose_matrix
from support.clouds import aeva
from support.drives import STREETS, scans_of
from support.imu import write_imu_bag
from support.launches import launch, replay
from support.live import PATIENCE, Client, pose_of, stamp_of

CLOUDS = [aeva(scan) for scan in scans_of(STREETS, 20)]


def test_a_bag_is_played_with_its_mount_and_the_launch_ends(ros, cli, tmp_path):
    write_bag(
        tmp_path / "bag",
        [(one.stamp_ns, one) for one in CLOUDS],
        ("/front", "/imu"),
        "mcap",
        {"lidar": ("base_link", pose_from_mount((1, 0, 2, 0, 0, 0.5)))},
    )
    (tmp_path / "mine.yaml").write_text(
        "/**:\n  ros__parameters:\n    base_frame: base_link\n    max_queue_delay: 100\n"
    )
    client = Client(ros, "/replay", topic=None)
    status, output = replay(client, f"input:={tmp_path}/bag", f"config:={tmp_path}/mine.yaml", "namespace:=replay")
    assert (status, output.count("process has finished cleanly")) == (0, 2), output
    cli("run", tmp_path / "bag", "-o", tmp_path / "out", "--config", tmp_path / "mine.yaml")
    np.testing.assert_allclose(
        pose_of(client.heard["odometry"][-1])[:3, 3], np.loadtxt(tmp_path / "out/trajectory.tum")[-1, 1:4], atol=1e-3
    )


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("replay.launch.py", "input:=nowhere"), "nowhere does not exist"),
        (("odometry.launch.py", "config:=nope"), "neither a file nor a preset"),
        (("localization.launch.py",), "map:=FOLDER"),
        (("localization.launch.py", "map:=nowhere"), "there is no map at nowhere"),
        (("mapping.launch.py", f"map:={__file__}/map"), "cannot write in the folder"),
    ],
)
def test_a_wrong_argument_ends_the_launch_with_its_cause(ros, words, cause):
    with launch(*words) as process:
        try:
            assert cause in process.communicate(timeout=PATIENCE)[0] and process.returncode == 1
        finally:
            process.terminate()


@pytest.mark.parametrize("parameters", [{"invert_tf": True}, {"publish_tf": False}])
def test_tf_can_be_inverted_or_turned_off(start_node, parameters):
    node, heard = start_node(parameters=parameters), []
    node.node.create_subscription(TFMessage, "/tf", lambda message: heard.extend(message.transforms), 100)
    poses = node.connect().feed(CLOUDS[:4])
    node.spin(0.5)
    assert [(one.header.frame_id, one.child_frame_id) for one in heard] == [("lidar", "odom")] * 4 * (
        "invert_tf" in parameters
    )
    for one, pose in zip(heard, poses, strict=False):
        np.testing.assert_allclose(
            pose_matrix(one.transform.translation, one.transform.rotation) @ pose_of(pose), np.eye(4), atol=1e-9
        )


def test_a_turned_imu_is_found_in_tf_and_gives_the_poses_of_run(ros, cli, tmp_path):
    bag, client = write_imu_bag(tmp_path / "bag", STREETS, 25), Client(ros, "/replay_imu", topic=None)
    (tmp_path / "mine.yaml").write_text("/**:\n  ros__parameters:\n    max_queue_delay: 100\n")
    words = f"input:={bag}", f"config:={tmp_path}/mine.yaml", "namespace:=replay_imu", "imu_topic:=/front/imu"
    replay(client, *words)
    assert "verified" in cli("run", bag, "-o", tmp_path / "out", "--imu-topic", "/front/imu")[1].split("IMU:")[1]
    live = [pose_of(one)[:3, 3] for one in client.heard["odometry"]]
    np.testing.assert_allclose(live, np.loadtxt(tmp_path / "out/trajectory.tum")[:, 1:4], atol=1e-5)


def test_tf_can_follow_the_predictions(start_node):
    node = start_node(
        parameters={"prediction_rate": 50.0, "predict_tf": True}, outputs=("odometry", "predicted_odometry")
    )
    heard, predicted = [], node.heard["predicted_odometry"]
    node.node.create_subscription(TFMessage, "/tf", lambda message: heard.extend(message.transforms), 100)
    node.connect().feed(CLOUDS[:4])
    node.spin(1.0)
    assert len(heard) > 4 and list(map(stamp_of, heard)) == list(map(stamp_of, predicted))


def test_two_lidars_take_their_mounts_from_tf(ros, cli, two_lidar_bag, tmp_path):
    client = Client(ros, "/replay_rig", topic=None)
    words = f"input:={two_lidar_bag}", "namespace:=replay_rig", "topic:=/front/points,/rear/points", "rate:=0.5"
    replay(client, *words)
    cli("run", two_lidar_bag, "-o", tmp_path / "out", "--topic", "/front/points", "--topic", "/rear/points")
    live = [pose_of(one)[:3, 3] for one in client.heard["odometry"]]
    np.testing.assert_allclose(live, np.loadtxt(tmp_path / "out/trajectory.tum")[:, 1:4], atol=1e-5)


def test_a_looped_replay_does_not_upset_tf(ros, tmp_path):
    bag, client = write_imu_bag(tmp_path / "bag", STREETS, 125), Client(ros, "/loop", topic=None)
    words = f"input:={bag}", "namespace:=loop", "imu_topic:=/front/imu", "loop:=true", "rate:=2"
    with launch("replay.launch.py", *words) as process:
        try:  # longer than the ten seconds that a tf2 buffer keeps
            client.wait(lambda: (np.diff([stamp_of(one) for one in client.heard["odometry"]][:-20]) < 0).any())
        finally:
            process.send_signal(signal.SIGINT)
            client.close()
        output = process.stdout.read()
    assert "TF_OLD_DATA" not in output and "has the parent" not in output


def test_rviz_stays_after_a_replay_and_closing_it_ends_the_launch(ros, tmp_path):
    if "rviz2" not in get_packages_with_prefixes() or not os.environ.get("DISPLAY"):
        pytest.skip("needs RViz 2 and a display")
    bag, client = write_imu_bag(tmp_path / "bag", STREETS, 10), Client(ros, "/shown", topic=None)
    with launch("replay.launch.py", f"input:={bag}", "namespace:=shown", "rviz:=true") as process:
        try:
            started = next(line for line in process.stdout if "rviz2" in line and "process started" in line)
            client.status(lambda message, _: message == "the replay has ended")
            os.kill(int(re.findall(r"\d+", started)[-1]), signal.SIGINT)
            assert "nobody publishes" not in process.communicate(timeout=PATIENCE)[0]
        finally:
            process.terminate()
            client.close()


def test_a_calibration_serves_with_another_lidar_first(ros, cli, two_lidar_bag, tmp_path):
    cli("run", two_lidar_bag, "-o", tmp_path, "--topic=/front/points", "--topic=/rear/points", "--set", "use_imu=true")
    file, client = tmp_path / "calibration.yaml", Client(ros, "/rear_first", topic=None)
    file.write_text(file.read_text().replace("calibrate: true", "calibrate: false\n    max_queue_delay: 100.0"))
    words = f"input:={two_lidar_bag}", f"config:={file}", "topic:=/rear/points", "namespace:=rear_first"
    assert replay(client, *words, "odom_frame:=y", "base_frame:=123")[0] == 0
    assert (client.heard["odometry"][-1].header.frame_id, client.heard["odometry"][-1].child_frame_id) == ("y", "123")
    states = {one.value for status in client.statuses for one in status.values if one.key == "imu_state"}
    assert "verified" in states and "misaligned" not in states
