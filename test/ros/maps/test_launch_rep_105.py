"""`map` to `odom` under launch_testing: against another node's `odom`, with `invert_tf`, and over a reset."""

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

from steam_dicp_ros.core.numerics.se3 import exp
from steam_dicp_ros.core.runtime.shared_files import shared_file
from steam_dicp_ros.ros.messages import pose_matrix, transform_message
from support.clouds import aeva
from support.drives import STREETS, scans_of
from support.live import Client, pose_of, stamp_of
from support.live_maps import SURVEY, VISIT, listen, save_survey, truth_in_map

FOLDER = tempfile.TemporaryDirectory()
CASES = {  # the odometry's parameters, and whether another node publishes odom
    "own": ("{publish_tf: true}", False),
    "filter": ("{publish_tf: false}", True),
    "inverted": ("{invert_tf: true}", False),
    "inverted_beside_a_filter": ("{invert_tf: true, odom_frame: odom_lidar}", True),
}


@pytest.mark.launch_test
@launch_testing.parametrize(
    "kind, case", [*(("localization", case) for case in CASES), ("mapping", "own"), ("mapping", "filter")]
)
def generate_test_description(kind, case):
    folder = Path(FOLDER.name) / f"{kind}_{case}"
    folder.mkdir()
    (folder / "config.yaml").write_text(f"/**:\n  ros__parameters: {CASES[case][0]}\n")
    saved = save_survey(folder) if kind == "localization" else folder
    arguments = {"namespace": folder.name, "map": str(saved), "config": str(folder / "config.yaml")}
    source = PythonLaunchDescriptionSource(str(shared_file(f"launch/{kind}.launch.py")))
    include = IncludeLaunchDescription(source, launch_arguments=arguments.items())
    return LaunchDescription([include, launch_testing.actions.ReadyToTest()])


class TestRunning(unittest.TestCase):
    def start(self, kind, case):
        context = rclpy.Context()
        rclpy.init(context=context)
        self.client, self.buffer = Client(context, f"/{kind}_{case}"), tf2_ros.Buffer()
        self.listener = tf2_ros.TransformListener(self.buffer, self.client.node)
        self.filter = tf2_ros.TransformBroadcaster(self.client.node) if CASES[case][1] else None
        self.addCleanup(context.try_shutdown)
        self.addCleanup(self.client.close)
        listen(self.client, "steam_dicp_localizer" if kind == "localization" else "steam_dicp_mapper")

    def drive(self, clouds, after_each=lambda _: None):
        """The filter's odom begins 23 m away, and drifts by 1 cm and 0.5 mrad with each scan."""
        for index, cloud in enumerate(clouds):
            (last,) = self.client.feed([cloud])
            if self.filter is not None:
                drifted = (
                    exp(np.array([23.0, -4, 0, 0, 0, 1.0]))
                    @ pose_of(last)
                    @ exp(index * np.array([0.01, 0, 0, 0, 0, 5e-4]))
                )
                self.filter.sendTransform(transform_message(stamp_of(last), "odom", last.child_frame_id, drifted))
            after_each(last)
            self.client.spin(0.1)
        return last

    def in_map(self, base, stamp_ns):
        """The look-up's stamp and pose, or None if it fails."""
        try:
            found = self.buffer.lookup_transform("map", base, Time(nanoseconds=stamp_ns))
        except tf2_ros.TransformException:
            return None
        return stamp_of(found), pose_matrix(found.transform.translation, found.transform.rotation)

    def test_map_to_the_base_is_right(self, kind, case):
        self.start(kind, case)
        clouds = VISIT if kind == "localization" else [aeva(scan) for scan in SURVEY[:25]]
        last = self.drive(clouds[:20] if case == "own" else clouds)
        base = last.child_frame_id
        pose = self.client.wait(lambda: self.in_map(base, stamp_of(last)))[1]
        np.testing.assert_allclose(pose, truth_in_map([stamp_of(last)])[0], atol=0.1)
        if case == "own":
            self.check_a_reset(kind, last)

    def check_a_reset(self, kind, last):
        """The odometry jumps to its origin. Look-ups at any time then fail, or else are right."""
        assert self.client.call("reset").success
        clouds = [aeva(scan) for scan in SURVEY[(35 if kind == "localization" else 20) :]]
        clouds += [aeva(scan) for scan in scans_of(STREETS, 55, 45)] if kind == "localization" else []
        found = []

        def look_up(newest):
            for stamp_ns in (0, *range(stamp_of(last) - 10**8, stamp_of(newest) + 1, 10**7)):
                found.extend(filter(None, [self.in_map(newest.child_frame_id, stamp_ns)]))

        newest = self.drive(clouds, look_up)
        self.client.wait(lambda: self.in_map(newest.child_frame_id, stamp_of(newest)))
        look_up(newest)
        stamps_ns, poses = zip(*found, strict=True)
        errors = np.linalg.norm((np.array(poses) - truth_in_map(stamps_ns))[:, :3, 3], axis=1)
        assert errors.max() < (0.1 if kind == "localization" else 2.0)  # the mapper cannot know the step in between


@launch_testing.post_shutdown_test()
class TestShutdown(unittest.TestCase):
    def test_both_nodes_exit_with_zero(self, proc_info):
        launch_testing.asserts.assertExitCodes(proc_info)
