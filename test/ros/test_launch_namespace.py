"""odometry.launch.py in a namespace, with a file keyed by the bare node name and the mount as a parameter."""

import tempfile
import unittest
from pathlib import Path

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

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.shared_files import shared_file
from steam_dicp_ros.ros.messages import pose_matrix
from support.clouds import aeva
from support.drives import STREETS, scans_of
from support.live import Client, pose_of, stamp_of

MOUNT = [1.4, -0.3, 1.6, 0.0, 0.0, 0.5]
FOLDER = tempfile.TemporaryDirectory()


@pytest.mark.launch_test
def generate_test_description():
    config = Path(FOLDER.name, "car.yaml")
    config.write_text(
        "steam_dicp:\n  ros__parameters:\n    odom_frame: overridden\n    base_frame: chassis\n"
        f"    view_frame: steam_dicp_view\n    sensor_mount: {MOUNT}\n"
    )
    source = PythonLaunchDescriptionSource(str(shared_file("launch/odometry.launch.py")))
    arguments = {"namespace": "truck", "config": str(config), "odom_frame": "depot"}
    include = IncludeLaunchDescription(source, launch_arguments=arguments.items())
    return LaunchDescription([include, launch_testing.actions.ReadyToTest()])


class TestRunning(unittest.TestCase):
    @classmethod
    def setUpClass(cls):
        cls.context = rclpy.Context()
        rclpy.init(context=cls.context)
        cls.client = Client(cls.context, "/truck")
        cls.buffer = tf2_ros.Buffer()
        cls.listener = tf2_ros.TransformListener(cls.buffer, cls.client.node)
        cls.poses = cls.client.connect().feed(aeva(scan, frame="roof") for scan in scans_of(STREETS, 5))

    @classmethod
    def tearDownClass(cls):
        cls.client.close()
        cls.context.try_shutdown()

    def pose_in_tf(self, frame):
        when = "depot", frame, Time(nanoseconds=stamp_of(self.poses[-1]))
        self.client.wait(lambda: self.buffer.can_transform(*when))
        transform = self.buffer.lookup_transform(*when).transform
        return pose_matrix(transform.translation, transform.rotation)

    def test_the_file_applies_and_a_launch_argument_wins(self):
        assert (self.poses[0].header.frame_id, self.poses[0].child_frame_id) == ("depot", "chassis")

    def test_tf_places_the_scan(self):
        np.testing.assert_allclose(self.pose_in_tf("roof"), pose_of(self.poses[-1]) @ pose_from_mount(MOUNT), atol=1e-6)

    def test_the_frame_that_rviz_follows_moves_with_the_base(self):
        assert "Target Frame: steam_dicp_view" in shared_file("rviz/steam_dicp.rviz").read_text()
        np.testing.assert_allclose(self.pose_in_tf("steam_dicp_view"), pose_of(self.poses[-1]), atol=1e-6)


@launch_testing.post_shutdown_test()
class TestShutdown(unittest.TestCase):
    def test_the_node_exits_with_zero(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
