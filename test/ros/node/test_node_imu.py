"""The IMU, predictions, the undistorted scan and the drive's map, over real DDS."""

import subprocess
import sys

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="rclpy is not installed")

from rcl_interfaces.srv import SetParameters
from rclpy.parameter import Parameter
from sensor_msgs.msg import Imu
from std_srvs.srv import Trigger

from steam_dicp_ros import ImuSample, Odometry
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.datasets.cloud_files import read_ply
from steam_dicp_ros.io.streams.stream import SensorMessage
from steam_dicp_ros.ros.messages import sensor_message
from support.clouds import aeva, organised
from support.drives import HIGHWAY, STREETS, scans_of
from support.imu import TURNED, samples_of, write_imu_bag
from support.live import PATIENCE, points_of, pose_of, stamp_of

SCANS = scans_of(STREETS, 25)
CLOUDS = [aeva(scan) for scan in SCANS]


def test_a_played_bag_gives_the_poses_of_run_and_predictions_between_them(start_node, cli, tmp_path):
    bag = write_imu_bag(tmp_path / "bag", STREETS, 25)
    parameters = {"use_imu": True, "imu_mount": list(TURNED), "prediction_rate": 100.0, "use_sim_time": True}
    node = start_node(
        topic=None, parameters=parameters | {"max_queue_delay": 100}, outputs=("odometry", "predicted_odometry")
    ).connect()
    command = [
        sys.executable,
        "-m",
        "steam_dicp_ros",
        "play",
        bag,
        "--rate",
        "0.5",
        "--ros-args",
        "-r",
        f"__ns:={node.namespace}",
    ]
    with subprocess.Popen(command):
        node.wait(lambda: len(node.heard["odometry"]) == 25)
    assert node.status()[1]["imu_state"] == "verified"
    cli("run", bag, "-o", tmp_path / "out", "--set", "use_imu=true")
    live = np.array([pose_of(one)[:3, 3] for one in node.heard["odometry"]])
    np.testing.assert_allclose(live, np.loadtxt(tmp_path / "out/trajectory.tum")[:, 1:4], atol=0.02)
    predicted = node.heard["predicted_odometry"]
    stamps = np.array([stamp_of(one) for one in predicted])
    truth = np.linalg.inv(STREETS.poses(np.array([stamp_of(node.heard["odometry"][0])]))) @ STREETS.poses(stamps)
    assert len(predicted) > 50 and (np.diff(stamps) > 0).all()
    assert np.linalg.norm(np.array([pose_of(one) for one in predicted])[:, :3, 3] - truth[:, :3, 3], axis=1).max() < 0.1


def test_predictions_need_no_common_clock_and_stop_with_the_scans(start_node):
    node = start_node(parameters={"prediction_rate": 50.0}, outputs=("odometry", "predicted_odometry")).connect()
    last, predicted = node.feed(CLOUDS[:5])[-1], node.heard["predicted_odometry"]
    node.status(lambda message, _: "no clouds" in message)
    after = [one for one in predicted if stamp_of(one) > stamp_of(last)]
    assert len(after) > 1 and stamp_of(predicted[-1]) - stamp_of(last) <= 0.55e9
    assert last.pose.covariance[0] < after[0].pose.covariance[0] < after[-1].pose.covariance[0]


def test_an_imu_that_stops_is_reported_and_the_lidar_carries_on(start_node):
    node = start_node(parameters={"use_imu": True}).connect()
    publisher = node.node.create_publisher(Imu, "imu", 1000)
    node.wait(publisher.get_subscription_count)
    node.spin(0.3)
    for sample in samples_of(STREETS, 15):
        publisher.publish(sensor_message(SensorMessage(sample, "lidar", 0)))
    node.spin(0.3)
    node.feed(CLOUDS[:15])
    node.status(lambda _, values: values.get("imu_state") == "verified")
    assert len(node.feed(CLOUDS[15:])) == 10
    status, values = node.status(lambda message, _: "dropped out" in message)
    assert (status.level, values["imu_state"], values["tracking_state"]) == (status.WARN, "absent", "tracking")


def test_undistorted_points_keep_their_layout_and_fields(start_node):
    def cloud_of(scan):
        x = np.where(np.arange(len(scan.points)) == 7, np.nan, scan.points[:, 0])
        return organised(aeva(scan, x=("f4", x), ring=("u2", np.arange(len(x)) % 64)), 4, 10)

    thinned = {"max_points": 12_000}  # yet all points come out
    node, odometry = start_node(parameters=thinned, outputs=("odometry", "undistorted_points")).connect(), Odometry()
    pose = node.feed(map(cloud_of, SCANS[:5]))[-1]
    (message,) = node.wait(lambda: node.heard["undistorted_points"][4:])
    sent, heard = cloud_of(SCANS[4]), Cloud.from_message(message)
    assert (heard.fields, heard.height, heard.row_step, heard.frame_id) == (sent.fields, 4, sent.row_step, "lidar")
    assert heard.stamp_ns == stamp_of(pose)
    assert all(np.array_equal(heard.column(name), sent.column(name)) for name in sent.field_names[3:])
    for scan in SCANS[:5]:
        odometry.process(scan)
    expected = odometry.undistorted_points()[: 4 * sent.width]
    expected[7] = np.nan
    np.testing.assert_allclose(points_of(message), expected, atol=0.05)


def test_the_drives_map_outlasts_the_local_one_and_a_failed_save(start_node, tmp_path):
    (tmp_path / "file").touch()
    parameters = {"drive_map_megabytes": 20, "drive_map_path": tmp_path / "file/map.ply", "map_radius": 20.0}
    node = start_node(parameters=parameters | {"initial_pose": [1000.0, 0.0, 0.0, 0.0, 0.0, 0.0]}).connect()
    assert "empty" in node.call("save_drive_map").message
    end = pose_of(node.feed(map(aeva, scans_of(HIGHWAY, 25)))[-1])
    failed = node.call("save_drive_map")
    assert not failed.success and "cannot write drive_map_path" in failed.message
    better = Parameter("drive_map_path", value=str(tmp_path / "map.ply")).to_parameter_msg()
    node.request(SetParameters, "set_parameters", SetParameters.Request(parameters=[better]))
    assert node.call("save_drive_map").success
    points = read_ply(tmp_path / "map.ply")
    assert 1000.0 < points["x"].min() < 1010.0 < end[0, 3] - 20.0 < points["x"].max()
    node.call("reset")
    assert "empty" in node.call("save_drive_map").message


def test_poses_keep_coming_while_the_drives_map_is_written(start_node, tmp_path):
    prelude = f"""
import os, time
from steam_dicp_ros.ros.node import drive_map_thread as module
def slow(*arguments, write=module.write_map):
    open({str(tmp_path / "writing")!r}, "w").close()
    while not os.path.exists({str(tmp_path / "go")!r}): time.sleep(0.01)
    write(*arguments)
module.write_map = slow
"""
    node = start_node(prelude=prelude, parameters={"drive_map_megabytes": 20, "drive_map_path": tmp_path / "map.pcd"})
    node.connect().feed(CLOUDS[:8])
    client = node.node.create_client(Trigger, "steam_dicp/save_drive_map")
    assert client.wait_for_service(PATIENCE)
    node.spin(0.2)
    answer = client.call_async(Trigger.Request())
    node.wait((tmp_path / "writing").exists)
    assert len(node.feed(CLOUDS[8:12])) == 4 and not answer.done()
    (tmp_path / "go").touch()
    node.wait(answer.done)
    assert answer.result().success


def test_without_memory_for_it_the_drives_map_says_what_to_set(start_node):
    assert "drive_map_megabytes" in start_node().connect().call("save_drive_map").message


def test_a_finished_replay_is_no_cause_for_a_warning(start_node, streets_folder):
    node = start_node(topic=None, parameters={"use_sim_time": True}).connect()
    words = "play", streets_folder, "--stop", "8", "--ros-args", "-r", f"__ns:={node.namespace}"
    subprocess.run([sys.executable, "-m", "steam_dicp_ros", *words], check=True, timeout=PATIENCE)
    node.wait(lambda: "the replay has ended" in node.log)
    assert "nobody publishes" not in node.log.partition("point times")[2]


def test_no_sample_is_lost_while_no_clouds_come(start_node):
    prelude = """
from steam_dicp_ros import Odometry
def add_reading(self, sample, original=Odometry.add_reading):
    original(self, sample), print("sample", flush=True)
Odometry.add_reading = add_reading
"""
    node = start_node(parameters={"use_imu": True}, prelude=prelude).connect()
    publisher = node.node.create_publisher(Imu, "imu", 1000)
    node.wait(publisher.get_subscription_count)
    node.feed(CLOUDS[:3])
    for index in range(1, 1601):  # four seconds at 400 Hz
        sample = ImuSample(SCANS[3].stamp_ns + index * 2_500_000, (1e-5 * index, 0.0, 0.0), (0.0, 0.0, 9.8))
        publisher.publish(sensor_message(SensorMessage(sample, "lidar", 0)))
        if index % 400 == 0:
            node.wait(lambda index=index: node.log.count("sample\n") >= index)
    assert node.log.count("sample\n") == 1600
