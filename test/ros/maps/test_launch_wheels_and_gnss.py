"""localization.launch.py with no map, under launch_testing."""

import math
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
from nav_msgs.msg import Odometry
from rclpy.time import Time
from sensor_msgs.msg import NavSatFix

from steam_dicp_ros.core.numerics.rotations import pose_from_mount
from steam_dicp_ros.core.runtime.shared_files import shared_file
from steam_dicp_ros.maps.earth.geodesy import LocalFrame
from steam_dicp_ros.ros.messages import pose_matrix, transform_message
from steam_dicp_ros.tools.simulation.aids import ORIGIN, on_earth
from support.clouds import aeva
from support.drives import STREETS, scans_of
from support.live import Client, stamp_of
from support.live_aids import connected, fix_messages, listen_to_fixes, wheel_messages
from support.live_maps import feed_in_real_time, listen

MOUNT = pose_from_mount((1.5, 0.0, 1.8, 0.0, 0.0, 0.0))  # of the lidar, and of the antenna and the wheels' frame


@pytest.mark.launch_test
def generate_test_description():
    source = PythonLaunchDescriptionSource(str(shared_file("launch/localization.launch.py")))
    arguments = {"namespace": "on_earth", "base_frame": "base_link", "wheel_topic": "can/odom", "gnss_topic": "gps/fix"}
    include = IncludeLaunchDescription(source, launch_arguments=arguments.items())
    return LaunchDescription([include, launch_testing.actions.ReadyToTest()])


class TestRunning(unittest.TestCase):
    def test_the_base_is_on_the_earth_also_through_a_blackout(self):
        context = rclpy.Context()
        rclpy.init(context=context)
        client, buffer = Client(context, "/on_earth"), tf2_ros.Buffer()
        self.addCleanup(context.try_shutdown)
        self.addCleanup(client.close)
        self.listener, static = (
            tf2_ros.TransformListener(buffer, client.node),
            tf2_ros.StaticTransformBroadcaster(client.node),
        )
        static.sendTransform([transform_message(0, "base_link", name, MOUNT) for name in ("lidar", "antenna", "axle")])
        listen_to_fixes(client, "steam_dicp_localizer")
        listen(client, "steam_dicp_localizer")
        receiver, wheels = connected(client, NavSatFix, "gps/fix"), connected(client, Odometry, "can/odom")
        readings = list(wheel_messages(Odometry, 5.5, "axle"))
        for publisher, messages in ((receiver, fix_messages(4.0, "antenna")), (wheels, readings[:205])):
            for message in messages:
                publisher.publish(message)
        feed_in_real_time(client, [aeva(scan) for scan in scans_of(STREETS, 40)])
        for message in readings[205:]:
            wheels.publish(message)
            client.spin(0.025)

        client.wait(lambda: client.heard["fix"] and stamp_of(client.heard["fix"][-1]) == stamp_of(readings[-1]))
        fix, when = client.heard["fix"][-1], ("map", "base_link", Time(nanoseconds=stamp_of(readings[-1])))
        true = (on_earth(STREETS, np.array([stamp_of(fix)]))[0] @ np.linalg.inv(MOUNT))[:3, 3]
        place = fix.latitude, fix.longitude, fix.altitude
        assert fix.header.frame_id == "base_link" and math.dist(LocalFrame(ORIGIN).position_of(*place), true) < 0.6
        _, values = client.status(lambda _, values: values.get("gnss_state") == "believed")
        client.wait(lambda: buffer.can_transform(*when))
        transform, frame = (
            buffer.lookup_transform(*when).transform,
            LocalFrame(values["gnss_origin"].strip("[]").split(",")),
        )
        assert (
            math.dist(pose_matrix(transform.translation, transform.rotation)[:3, 3], frame.position_of(*place)) < 0.01
        )


@launch_testing.post_shutdown_test()
class TestShutdown(unittest.TestCase):
    def test_exit_codes(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
