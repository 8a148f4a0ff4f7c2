"""The node on a robot whose TF tree has base_link at its root, with no base_frame set."""

import numpy as np
import pytest

from support.full_ros import require_full_ros

require_full_ros()

import tf2_ros
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import Imu, PointCloud2
from tf2_msgs.msg import TFMessage

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.io.streams.stream import SensorMessage
from steam_dicp_ros.ros.messages import sensor_message, transform_message
from support.clouds import aeva
from support.drives import STREETS, scans_of
from support.imu import TURNED, mounted, samples_of
from support.live import stamp_of, to_message
from support.rigs import NAMES, mounts_of, rig_scans

BASE_FRONT = pose_from_mount((1.4, -0.3, 1.6, 0.0, 0.0, 0.2))
CLOUDS = [aeva(scan, frame="front") for scan in scans_of(STREETS, 45)]


def publish_tree(node):
    rear, imu = pose_from_mount(mounts_of(2)[6:]), pose_from_mount(TURNED)
    links = [("base_link", "front", BASE_FRONT), ("base_link", "rear", BASE_FRONT @ rear)]
    links += [("base_link", "body", np.eye(4)), ("body", "imu", BASE_FRONT @ imu)]
    broadcaster = tf2_ros.StaticTransformBroadcaster(node.node)
    broadcaster.sendTransform([transform_message(0, *link) for link in links])
    node.spin(1.0)
    return broadcaster


def test_a_second_lidar_finds_its_mount_and_the_cure_is_named(start_node):
    node = start_node(topic=None, parameters={"lidars": list(NAMES[:2]), "max_queue_delay": 100, "queue_size": 100})
    publishers = {name: node.node.create_publisher(PointCloud2, name, 50) for name in NAMES[:2]}
    node.wait(lambda: all(one.get_subscription_count() for one in publishers.values()))
    _tree = publish_tree(node.connect())
    for index, scan in enumerate(rig_scans(25)):
        if index > 10 or scan.sensor == NAMES[0]:  # by then the node has broadcast
            publishers[scan.sensor].publish(to_message(aeva(scan, "front" if scan.sensor == NAMES[0] else "rear")))
        node.spin(0.05)
    status, values = node.status(lambda _, values: values["processed_scans"] == "25")
    assert (values["rejected_scans"], values[f"lidar_state {NAMES[1]}"]) == ("0", "active")
    assert "Set base_frame to the root of the robot's tree, 'base_link'" in status.message
    assert node.log.count("'front' has the parent 'base_link'") == 1


def test_an_imu_that_starts_late_finds_its_mount(start_node):
    node = start_node(parameters={"use_imu": True})
    imu = node.node.create_publisher(Imu, "imu", 1000)
    node.wait(imu.get_subscription_count)
    _tree = publish_tree(node.connect())
    node.feed(CLOUDS[:5])
    waiting = [one for one in mounted(samples_of(STREETS, 45), TURNED) if one.stamp_ns > CLOUDS[5].stamp_ns]
    for cloud in CLOUDS[5:]:
        while waiting and waiting[0].stamp_ns < cloud.stamp_ns + 11 * 10**7:
            imu.publish(sensor_message(SensorMessage(waiting.pop(0), "imu", 0)))
        node.spin(0.02)
        node.feed([cloud])
    assert node.status()[1]["imu_state"] == "verified" and "does not link" not in node.log


@pytest.mark.parametrize("has_rival", [False, True])
def test_with_the_root_as_base_only_another_broadcaster_is_warned_of(start_node, has_rival):
    node = start_node(parameters={"base_frame": "base_link", "odom_frame": f"odom_{has_rival}"})
    rival = tf2_ros.TransformBroadcaster(node.node)
    _tree = publish_tree(node.connect())
    for pose in node.feed(CLOUDS[:5]) if has_rival else node.feed(CLOUDS[:5])[:0]:
        rival.sendTransform(transform_message(stamp_of(pose) + 1, "wheel_odom", "base_link", np.eye(4)))
    node.status(), node.status()
    assert ("has the parent" in node.log, "Set publish_tf to false" in node.log) == (has_rival, has_rival)


def test_links_that_tf2_rejects_do_not_replace_a_good_mount(start_node):
    node = start_node(parameters={"base_frame": "base_link", "publish_tf": False})
    _tree = publish_tree(node.connect())
    wrong = [transform_message(0, parent, "front", np.eye(4)) for parent in ("front", "", "base_link", "base_link")]
    wrong[2].transform.translation.x, wrong[3].transform.rotation.w = np.nan, 0.7
    latched = QoSProfile(depth=10, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    publisher = node.node.create_publisher(TFMessage, "/tf_static", latched)
    publisher.publish(TFMessage(transforms=wrong))
    node.wait(lambda: "its quaternion is not valid" in node.log)
    assert len(node.feed(CLOUDS[:2])) == 2 and "= [1.4, -0.3, 1.6," in node.log


def test_a_moving_frame_of_a_looped_bag_is_followed(start_node):
    node = start_node(parameters={"base_frame": "base_link", "publish_tf": False})
    moving = tf2_ros.TransformBroadcaster(node.connect().node)
    for seconds, x in ((100, 5.0), (1, 2.0)):
        moving.sendTransform(
            transform_message(seconds * 10**9, "base_link", "arm", pose_from_mount((x, 0, 0, 0, 0, 0)))
        )
        node.spin(1.0)
    node.feed(aeva(scan, frame="arm") for scan in scans_of(STREETS, 2))
    assert "= [2.0, 0.0, 0.0," in node.log and "TF_OLD_DATA" not in node.log
