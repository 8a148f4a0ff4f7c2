"""odometry.launch.py under launch_testing."""

import unittest

import numpy as np
import pytest

from support.full_ros import require_full_ros

require_full_ros()

import launch_testing
import rclpy
import tf2_ros
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from rclpy.time import Time

from steam_dicp_ros.core.numerics import se3
from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.shared_files import shared_file
from steam_dicp_ros.ros.messages import pose_matrix, transform_message
from steam_dicp_ros.tools.evaluation.metrics import from_first_pose
from support.clouds import aeva
from support.drives import STREETS, scans_of
from support.live import Client, points_of, pose_of, stamp_of, twist_of

MOUNT = pose_from_mount((1.4, -0.3, 1.6, 0.05, -0.1, 1.2))
CLOUDS = [aeva(scan, frame="aeva") for scan in scans_of(STREETS, 25)]


@pytest.mark.launch_test
def generate_test_description():
    source = PythonLaunchDescriptionSource(str(shared_file("launch/odometry.launch.py")))
    arguments = {
        "topic": "front",
        "namespace": "car",
        "base_frame": "base_link",
        "odom_frame": "start",
        "config": "aeries_i",
    }
    include = IncludeLaunchDescription(source, launch_arguments=arguments.items())
    return LaunchDescription([include, launch_testing.actions.ReadyToTest()])


class TestRunning(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.context = rclpy.Context()
        rclpy.init(context=cls.context)
        cls.client = client = Client(cls.context, "/car", ("odometry", "twist", "local_map"), "front")
        cls.buffer = tf2_ros.Buffer()
        cls.listener = tf2_ros.TransformListener(cls.buffer, client.node)
        client.connect().send(CLOUDS[0])
        client.status(lambda _, values: "waiting for the mount" in values["last_rejection"])
        cls.before_the_mount = list(client.heard["odometry"])

        cls.static = tf2_ros.StaticTransformBroadcaster(client.node)
        cls.static.sendTransform(transform_message(0, "base_link", "aeva", MOUNT))
        client.spin(2.0)
        cls.poses = client.feed(CLOUDS)
        cls.stamps = [stamp_of(one) for one in cls.poses]
        client.wait(lambda: client.heard["local_map"] and stamp_of(client.heard["local_map"][-1]) == cls.stamps[-1])
        cls.local_map, cls.twists = client.heard["local_map"][-1], list(client.heard["twist"])

    @classmethod
    def tearDownClass(cls):
        cls.client.close()
        cls.context.try_shutdown()

    def test_nothing_is_published_before_the_mount_is_known(self):
        assert self.before_the_mount == []

    def test_odometry_is_that_of_the_base(self):
        poses = np.array([pose_of(one) for one in self.poses])
        assert (self.poses[0].header.frame_id, self.poses[0].child_frame_id) == ("start", "base_link")
        np.testing.assert_allclose(
            poses, from_first_pose(poses, STREETS.poses(self.stamps) @ np.linalg.inv(MOUNT)), atol=0.06
        )

    def test_tf_leads_through_the_mount_to_the_lidar(self):
        transform = self.buffer.lookup_transform("start", "aeva", Time(nanoseconds=self.stamps[-2])).transform
        np.testing.assert_allclose(
            pose_matrix(transform.translation, transform.rotation), pose_of(self.poses[-2]) @ MOUNT, atol=1e-6
        )

    def test_twist_has_the_lever_arm(self):
        assert self.twists[-1].header.frame_id == "base_link"
        expected = STREETS.twists(self.stamps[3:]) @ se3.adjoint(MOUNT).T
        np.testing.assert_allclose([twist_of(one) for one in self.twists[3:]], expected, atol=0.1)

    def test_the_maps_ground_is_where_the_mount_puts_it(self):
        world_odom = STREETS.motion.poses(np.zeros(1))[0] @ STREETS.poses(self.stamps[:1])[0] @ np.linalg.inv(MOUNT)
        assert self.local_map.header.frame_id == "start"
        assert abs(np.percentile(points_of(self.local_map) @ world_odom[2, :3] + world_odom[2, 3], 10)) < 0.1

    def test_a_mount_that_moves_is_reported(self):
        turned = tf2_ros.StaticTransformBroadcaster(self.client.node)
        turned.sendTransform(transform_message(0, "base_link", "aeva", MOUNT @ pose_from_mount((0, 0, 0, 0, 0, 0.1))))
        self.client.status(lambda _, values: "moved in TF by 0.00 m and 5.7 degrees" in values["last_warning"])
        self.static.sendTransform(transform_message(0, "base_link", "aeva", MOUNT))
        self.client.spin(1.0)

    def test_reset_returns_to_the_origin(self):
        assert self.client.call("reset").success
        np.testing.assert_allclose(pose_of(self.client.feed(CLOUDS[20:21])[0]), np.eye(4), atol=1e-6)


@launch_testing.post_shutdown_test()
class TestShutdown(unittest.TestCase):
    def test_the_node_exits_with_zero(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
