import numpy as np
import pytest

pytest.importorskip("rclpy", reason="rclpy is not installed")

from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry

from support.clouds import aeva
from support.drives import STREETS, scans_of
from support.live import pose_of, stamp_of
from support.live_aids import connected, wheel_messages


@pytest.mark.parametrize("kind", [Odometry, TwistStamped])
def test_the_wheels_carry_the_pose_while_no_scans_come_and_stamps_never_go_back(start_node, kind):
    node = start_node(parameters={"use_wheels": "true"}).connect()
    wheels, messages, poses = connected(node, kind, "wheels"), list(wheel_messages(kind, 4.2)), node.heard["odometry"]
    for message in messages[:125]:
        wheels.publish(message)
    node.feed([aeva(scan) for scan in scans_of(STREETS, 20)])
    node.status(lambda _, values: values.get("wheel_state") in ("unverified", "verified"))
    for batch in (messages[125:160], messages[160:]):
        for message in batch:
            wheels.publish(message)
        node.wait(lambda batch=batch: stamp_of(poses[-1]) == stamp_of(batch[-1]))
    node.status(lambda _, values: values["tracking_state"] == "coasting")
    assert poses[-1].pose.covariance[0] > 10 * poses[19].pose.covariance[0]
    for scan in scans_of(STREETS, 43, 40):
        node.send(aeva(scan))
        node.spin(0.2)
    node.wait(lambda: stamp_of(poses[-1]) > stamp_of(messages[-1]))
    stamps = np.array([stamp_of(one) for one in poses])
    truth = np.linalg.solve(STREETS.poses(stamps[:1]), STREETS.poses(stamps))
    assert (np.diff(stamps) > 0).all() and np.abs([pose_of(one) for one in poses] - truth).max() < 0.5
