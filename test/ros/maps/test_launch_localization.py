"""localization.launch.py under launch_testing."""

import tempfile
import unittest
from pathlib import Path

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

from steam_dicp_ros.core.runtime.shared_files import shared_file
from steam_dicp_ros.ros.messages import pose_matrix
from support.live import Client, stamp_of
from support.live_maps import (
    VISIT,
    assert_in_map,
    feed_in_real_time,
    listen,
    save_survey,
    send_guess,
    truth_in_map,
)

FOLDER = tempfile.TemporaryDirectory()


@pytest.mark.launch_test
def generate_test_description():
    source = PythonLaunchDescriptionSource(str(shared_file("launch/localization.launch.py")))
    arguments = {"namespace": "localization", "map": str(save_survey(Path(FOLDER.name)))}
    include = IncludeLaunchDescription(source, launch_arguments=arguments.items())
    return LaunchDescription([include, launch_testing.actions.ReadyToTest()])


class TestRunning(unittest.TestCase):
    def setUp(self):
        self.context = rclpy.Context()
        rclpy.init(context=self.context)
        self.client, self.buffer = Client(self.context, "/localization"), tf2_ros.Buffer()
        self.listener = tf2_ros.TransformListener(self.buffer, self.client.node)
        self.addCleanup(self.context.try_shutdown)
        self.addCleanup(self.client.close)

    def pose_in_map(self, odometry):
        when = "map", odometry.child_frame_id, Time(nanoseconds=stamp_of(odometry))
        self.client.wait(lambda: self.buffer.can_transform(*when))
        transform = self.buffer.lookup_transform(*when).transform
        return pose_matrix(transform.translation, transform.rotation)

    def test_map_to_odom_the_pose_the_map_and_initialpose(self):
        client = self.client
        listen(client, "steam_dicp_localizer")
        assert client.wait(lambda: client.heard["map"])[0].header.frame_id == "map"
        last = feed_in_real_time(client, VISIT[:22])[-1]
        np.testing.assert_allclose(self.pose_in_map(last), truth_in_map([stamp_of(last)])[0], atol=0.1)
        assert stamp_of(self.buffer.lookup_transform("map", "odom", Time())) > stamp_of(last)
        send_guess(client, "/initialpose", 30.0, 0.0)
        client.status(lambda _, values: values.get("localization_state") == "searching")
        client.feed(VISIT[22:])
        client.status(lambda _, values: values.get("localization_state") == "localized")
        assert_in_map(client.heard["pose"])


@launch_testing.post_shutdown_test()
class TestShutdown(unittest.TestCase):
    def test_both_nodes_exit_with_zero(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
