"""mapping.launch.py under launch_testing."""

import tempfile
import unittest

import numpy as np
import pytest

from support.full_ros import require_full_ros

require_full_ros()
pytest.importorskip("gtsam", reason="the extra `maps` is not installed")

import launch_testing
import rclpy
import tf2_ros
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from rclpy.time import Time

from steam_dicp_ros import Localizer
from steam_dicp_ros.core.runtime.shared_files import shared_file
from steam_dicp_ros.ros.messages import pose_matrix
from support.clouds import aeva
from support.live import Client, stamp_of
from support.live_maps import (
    SURVEY,
    feed_in_real_time,
    listen,
    save,
    truth_in_map,
    wait_for_scans,
)

FOLDER = tempfile.TemporaryDirectory()


@pytest.mark.launch_test
def generate_test_description():
    source = PythonLaunchDescriptionSource(str(shared_file("launch/mapping.launch.py")))
    arguments = {"namespace": "mapping", "map": FOLDER.name}
    include = IncludeLaunchDescription(source, launch_arguments=arguments.items())
    return LaunchDescription([include, launch_testing.actions.ReadyToTest()])


class TestRunning(unittest.TestCase):
    def setUp(self):
        self.context = rclpy.Context()
        rclpy.init(context=self.context)
        self.client, self.buffer = Client(self.context, "/mapping"), tf2_ros.Buffer()
        self.listener = tf2_ros.TransformListener(self.buffer, self.client.node)
        self.addCleanup(self.context.try_shutdown)
        self.addCleanup(self.client.close)

    def pose_in_map(self, odometry):
        when = "map", odometry.child_frame_id, Time(nanoseconds=stamp_of(odometry))
        self.client.wait(lambda: self.buffer.can_transform(*when))
        transform = self.buffer.lookup_transform(*when).transform
        return pose_matrix(transform.translation, transform.rotation)

    def test_the_map_is_shown_is_in_tf_and_is_saved(self):
        client = self.client
        listen(client, "steam_dicp_mapper")
        poses = feed_in_real_time(client, map(aeva, SURVEY))
        wait_for_scans(client, 40)
        np.testing.assert_allclose(self.pose_in_map(poses[-1]), truth_in_map([stamp_of(poses[-1])])[0], atol=0.1)
        assert client.wait(lambda: client.heard["map"])[0].header.frame_id == "map"
        assert save(client).success and len(Localizer(FOLDER.name).map) == 2


@launch_testing.post_shutdown_test()
class TestShutdown(unittest.TestCase):
    def test_both_nodes_exit_with_zero(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
