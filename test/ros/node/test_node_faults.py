"""The node under faults, over real DDS."""

import threading
import time
from dataclasses import replace

import numpy as np
import pytest

pytest.importorskip("rclpy", reason="rclpy is not installed")

from diagnostic_msgs.msg import DiagnosticStatus
from rosgraph_msgs.msg import Clock

from steam_dicp_ros.io.datasets.cloud_files import read_ply
from steam_dicp_ros.ros.messages import time_message
from steam_dicp_ros.ros.node.scan_queue import ScanQueue
from steam_dicp_ros.tools.evaluation.metrics import evaluate
from support.clock_faults import (
    arrival_delays,
    counter_times,
    follow,
    largest_error,
    shifted,
    stepped,
    timed_cloud,
    wild,
)
from support.clouds import aeva
from support.drives import STREETS, TUNNEL, poses_of, scans_of
from support.live import PATIENCE, pose_of, stamp_of

CLOUDS = [aeva(scan) for scan in scans_of(STREETS, 45)]


def before_each_update(statement):
    """A prelude that runs a statement in the estimator thread."""
    return f"""
import threading, time
from steam_dicp_ros.odometry import Odometry
update = Odometry.update
def hooked(self, *arguments):
    if threading.current_thread().name == "estimator":
        {statement}
    return update(self, *arguments)
Odometry.update = hooked
"""


def final_error(drive, messages):
    return evaluate(np.array(list(map(pose_of, messages))), drive.poses(list(map(stamp_of, messages))))["final_error_m"]


def test_the_queue_drops_the_oldest():
    full, stale = ScanQueue(2, 100.0), ScanQueue(10, -1.0)
    for item in range(5):
        full.put(item)
        stale.put(item)
    assert ([full.get(0.0) for _ in range(3)], full.dropped) == ([3, 4, None], 3)
    assert (stale.get(0.0), stale.dropped) == (4, 4)


def test_only_an_idle_reader_of_the_queue_gets_a_head_start():
    queue, handled = ScanQueue(5, 100.0), []
    queue.put("early", 3600.0)  # nobody reads yet, so this does not wait

    def read():
        while (item := queue.get(PATIENCE)) != "end":
            time.sleep(0.02)
            handled.append(item)

    reader = threading.Thread(target=read)
    reader.start()
    while not queue._is_idle():
        time.sleep(0.001)
    queue.put("awaited", PATIENCE)
    assert handled == ["early", "awaited"]
    queue.put("end")
    reader.join()


def test_overload_drops_the_oldest_counts_it_and_holds_the_track(start_node):
    node, scans = start_node(prelude=before_each_update("time.sleep(0.2)")).connect(), scans_of(TUNNEL, 60)
    for scan in scans:
        node.send(aeva(scan))
        node.spin(0.1)
    poses = node.heard["odometry"]
    node.wait(lambda: poses and stamp_of(poses[-1]) > scans[-1].stamp_ns)
    assert any("overloaded" in status.message for status in node.statuses)
    _, values = node.status(lambda _, values: values["processed_scans"] == str(len(poses)))
    assert int(values["dropped_scans"]) == 60 - len(poses) > 15
    assert final_error(TUNNEL, poses) < 1.0


def test_bad_clouds_are_rejected_with_their_cause_and_change_nothing(start_node):
    node = start_node().connect()
    poses = node.feed(CLOUDS[:5])
    faults = {
        "repeats": CLOUDS[4],
        "s before that of the previous scan": CLOUDS[2],
        "shorter than its header says": replace(CLOUDS[5], data=b"1234"),
        "the cloud is empty": replace(CLOUDS[5], width=0, data=b""),
        "no field 'x'": replace(CLOUDS[5], fields=CLOUDS[5].fields[1:]),
        "frame is 'rear'": replace(CLOUDS[5], frame_id="rear"),
    }
    for count, (cause, cloud) in enumerate(faults.items(), 1):
        node.send(cloud)
        _, values = node.status(lambda _, values, count=count: values["rejected_scans"] == str(count))
        assert cause in values["last_rejection"]
        assert cause in node.log
    poses += node.feed(CLOUDS[5:10])
    assert len(node.heard["odometry"]) == 10
    assert final_error(STREETS, poses) < 0.05


def test_a_gap_and_a_covered_lidar_are_flagged_and_recovered_from(start_node):
    node = start_node().connect()
    poses = node.feed(CLOUDS[:10] + CLOUDS[20:21])
    assert node.status(lambda message, _: "recovering" in message)[0].level == DiagnosticStatus.WARN
    poses += node.feed(
        CLOUDS[21:25] + [aeva(replace(scan, points=scan.points * 1e-3)) for scan in scans_of(STREETS, 32, 25)]
    )
    assert "usable keypoints" in node.status(lambda message, values: values["tracking_state"] == "coasting")[0].message
    assert poses[-1].pose.covariance[0] > 100 * poses[14].pose.covariance[0]
    assert final_error(STREETS, poses + node.feed(CLOUDS[32:])) < 0.3


def test_a_looped_bag_restarts_at_the_origin(start_node):
    node = start_node(outputs=("odometry", "path")).connect()
    poses = node.feed(CLOUDS[:15] + CLOUDS[:3])
    assert [one.pose for one in poses[15:]] == [one.pose for one in poses[:3]]
    node.wait(lambda: "time jumped back" in node.log and node.heard["path"] and len(node.heard["path"][-1].poses) == 3)


def test_flipped_doppler_is_reported(start_node):
    node = start_node().connect()
    node.feed(aeva(scan, velocity=("f4", -scan.doppler)) for scan in scans_of(STREETS, 5))
    assert node.status(lambda message, _: "doppler_sign" in message)[1]["doppler_in_use"] == "false"


def test_reset_and_save_during_processing(start_node, tmp_path):
    slow = before_each_update("time.sleep(0.3)")
    node = start_node(prelude=slow, parameters={"map_path": tmp_path / "map.ply", "max_queue_delay": 100}).connect()
    node.feed(CLOUDS[:2])
    for cloud in CLOUDS[2:10]:
        node.send(cloud)
    assert node.call("save_map").success
    assert len(read_ply(tmp_path / "map.ply")) > 500
    assert node.call("reset").success
    node.spin(1.0)
    assert not node.call("save_map").success
    after = node.feed(CLOUDS[10:13])
    np.testing.assert_allclose(pose_of(after[0]), np.eye(4), atol=1e-6)
    assert stamp_of(after[0]) > CLOUDS[10].stamp_ns
    assert final_error(STREETS, after) < 0.05


def test_an_exception_in_the_estimator_ends_the_node(start_node):
    node = start_node(prelude=before_each_update("raise MemoryError('out of voxels')")).connect()
    node.send(CLOUDS[0])
    assert node.process.wait(PATIENCE) == 1
    assert "MemoryError: out of voxels" in node.log


def test_the_mount_is_waited_for_and_never_assumed(start_node):
    node = start_node(parameters={"base_frame": "base_link"}).connect()
    node.send(CLOUDS[0])
    assert (
        "sensor_mount"
        in node.status(lambda _, values: "waiting for the mount" in values["last_rejection"])[1]["last_rejection"]
    )
    assert node.heard["odometry"] == []


def test_silence_names_the_topics_that_do_exist(start_node):
    node = start_node(topic="aeva/point_cloud")
    status, _ = node.status(lambda message, _: f"{node.namespace}/aeva/point_cloud" in message)
    assert status.level == DiagnosticStatus.ERROR
    assert "nobody publishes it" in status.message
    assert "local_map" not in status.message


def test_silence_names_a_forced_qos_that_does_not_match(start_node):
    node = start_node(parameters={"input_reliability": "reliable"}, reliable=False)
    assert "input_reliability" in node.status(lambda message, _: "best effort" in message)[0].message


SCANS = scans_of(STREETS, 20)
CLOCK_FAULTS = {
    "stamped on arrival": lambda: shifted(SCANS, arrival_delays(np.random.default_rng(1), 20)),
    "stepped by +37.000 s": lambda: stepped(SCANS, 10, 37.0),
    "stepped by -37.000 s": lambda: stepped(SCANS, 10, -37.0),
    "one stamp is +3600.000 s off": lambda: wild(SCANS, 10, 3600.0),
    "stamp of the scan before was zero": lambda: [timed_cloud(one, 0 if one is SCANS[0] else None) for one in SCANS],
    "wrap around": lambda: [timed_cloud(one, times=counter_times(one, n, 0.05, 1.0)) for n, one in enumerate(SCANS)],
    "scaled to 0..1": lambda: [timed_cloud(one, times=one.time_offsets / 0.096) for one in SCANS],
    "partly zero": lambda: [
        timed_cloud(one, times=(one.stamp_ns * 1e-9 + one.time_offsets.astype(float)) * (one.doppler % 0.01 > 0.001))
        for one in SCANS
    ],
}


@pytest.mark.parametrize("cause", CLOCK_FAULTS)
def test_clock_faults_give_the_same_path_live_and_offline(start_node, cause):
    clouds, node = CLOCK_FAULTS[cause](), start_node(parameters={"max_queue_delay": 100, "queue_size": 100}).connect()
    expected, poses = follow(clouds)[0], node.heard["odometry"]
    for index, cloud in enumerate(clouds):
        node.send(cloud)
        node.wait(lambda index=index: len(poses) >= sum(one < index for one in expected))
    node.wait(lambda: len(poses) == len(expected) and cause in node.log)
    assert [stamp_of(one) for one in poses] == [one.stamp_ns for one in expected.values()]
    np.testing.assert_allclose([pose_of(one) for one in poses], poses_of(expected.values()), atol=1e-6)
    assert largest_error(STREETS, SCANS, expected) < 0.1
    assert node.status()[1]["last_warning"]


def test_without_stamps_the_nodes_clock_serves(start_node):
    node = start_node(parameters={"use_sim_time": True}).connect()
    clock, poses = node.node.create_publisher(Clock, "/clock", 10), []
    node.wait(clock.get_subscription_count)
    for scan in SCANS[:6]:
        tick = Clock(clock=time_message(scan.stamp_ns))
        node.wait(lambda tick=tick, scan=scan: clock.publish(tick) or node.diagnosed_ns == scan.stamp_ns)
        poses += node.feed([timed_cloud(scan, 0)])
    assert "the header stamps are zero" in node.log
    assert 0 < stamp_of(poses[-1]) - SCANS[5].stamp_ns < 1e8
    assert largest_error(STREETS, SCANS, dict(enumerate(map(pose_of, poses)))) < 0.1


def test_a_file_keyed_by_the_bare_name_applies_in_a_namespace(start_node, tmp_path):
    (tmp_path / "a.yaml").write_text(
        "/**:\n  ros__parameters: {odom_frame: general, max_range: 90.0}\n"
        "steam_dicp:\n  ros__parameters: {odom_frame: '007', base_frame: first, convergence: 1e-3}\n"
    )
    node = start_node(arguments=["--params-file", tmp_path / "a.yaml"], parameters={"base_frame": "last"}).connect()
    (pose,) = node.feed([aeva(SCANS[0], frame="last")])
    assert (pose.header.frame_id, pose.child_frame_id) == ("007", "last")
