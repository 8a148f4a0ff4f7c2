"""The presets for Nav2 and for Autoware, and extending a map, under launch_testing."""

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
from geometry_msgs.msg import TransformStamped, TwistWithCovarianceStamped
from launch import LaunchDescription
from launch.actions import IncludeLaunchDescription
from launch.launch_description_sources import PythonLaunchDescriptionSource
from nav_msgs.msg import OccupancyGrid
from rclpy.time import Time

from steam_dicp_ros.core.runtime.shared_files import shared_file
from steam_dicp_ros.ros.messages import pose_matrix
from steam_dicp_ros.ros.settled_topics import LATCHED
from support.live import Client, stamp_of
from support.live_maps import VISIT, assert_in_map, feed_in_real_time, listen, save, save_survey, truth_in_map

FOLDER = tempfile.TemporaryDirectory()


@pytest.mark.launch_test
@launch_testing.parametrize("use", ["nav2", "autoware", "extend"])
def generate_test_description(use):
    saved = str(save_survey(Path(FOLDER.name, use)))
    file, arguments = "localization", {"config": use, "map": saved}
    if use == "extend":
        file, arguments = "mapping", {"extend": saved, "map": f"{saved}_2", "base_frame": "base_link"}
    source = PythonLaunchDescriptionSource(str(shared_file(f"launch/{file}.launch.py")))
    include = IncludeLaunchDescription(source, launch_arguments=(arguments | {"namespace": use}).items())
    return LaunchDescription([include, launch_testing.actions.ReadyToTest()])


class TestRunning(unittest.TestCase):
    def test_it_gives_what_that_stack_takes(self, use):
        context = rclpy.Context()
        rclpy.init(context=context)
        client, buffer = Client(context, f"/{use}"), tf2_ros.Buffer()
        self.addCleanup(context.try_shutdown)
        self.addCleanup(client.close)
        self.listener = tf2_ros.TransformListener(buffer, client.node)
        self.urdf, mount = tf2_ros.StaticTransformBroadcaster(client.node), TransformStamped()
        mount.header.frame_id, mount.child_frame_id = "base_link", VISIT[0].frame_id
        self.urdf.sendTransform(mount)
        client.node.create_subscription(OccupancyGrid, "map", client.heard["grid"].append, LATCHED)
        client.node.create_subscription(TwistWithCovarianceStamped, "steam_dicp/twist", client.heard["twist"].append, 9)
        listen(client, "steam_dicp_mapper" if use == "extend" else "steam_dicp_localizer")
        client.spin(1.0)
        last_ns = stamp_of(feed_in_real_time(client, VISIT)[-1])
        if use == "autoware":
            assert_in_map(client.wait(lambda: client.heard["pose"]))
            assert client.heard["twist"][-1].header.frame_id == "base_link" and not client.heard["grid"]
            assert "odom" not in buffer.all_frames_as_string()
            return
        when_ns = last_ns + 5 * 10**7 * (use == "nav2")  # between two scans, which only a prediction covers
        client.wait(lambda: buffer.can_transform("map", "base_link", Time(nanoseconds=when_ns)))
        transform = buffer.lookup_transform("map", "base_link", Time(nanoseconds=when_ns)).transform
        pose = pose_matrix(transform.translation, transform.rotation)
        np.testing.assert_allclose(pose, truth_in_map([when_ns])[0], atol=0.1)
        if use == "nav2":
            assert client.wait(lambda: client.heard["grid"])[0].header.frame_id == "map"
        else:
            assert "submaps added" in save(client).message
