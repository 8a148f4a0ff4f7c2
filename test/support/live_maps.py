"""What the tests of the mapper and the localiser share, with a launch file and without."""

from dataclasses import replace

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped
from rclpy.qos import DurabilityPolicy, QoSProfile
from sensor_msgs.msg import PointCloud2
from std_srvs.srv import Trigger

from steam_dicp_ros import Config, Mapper, Odometry
from support.clouds import aeva
from support.drives import STREETS, scans_of
from support.live import pose_of, stamp_of

SURVEY = scans_of(STREETS, 45)
VISIT = [aeva(scan) for scan in scans_of(replace(STREETS, pattern="raster"), 40, 15)]


def save_survey(folder, initial_pose=()):
    odometry, mapper = Odometry(Config(initial_pose=initial_pose)), Mapper()
    for scan in SURVEY:
        odometry.process(scan)
        for stretch in odometry.settled():
            mapper.add(stretch.scan())
    mapper.close_loops().save(folder)
    return folder


def truth_in_map(stamps_ns):
    start_ns = SURVEY[0].stamp_ns + round(1e9 * SURVEY[0].time_span()[1])
    return np.linalg.inv(STREETS.poses([start_ns])) @ STREETS.poses(stamps_ns)


def assert_in_map(poses):
    assert {one.header.frame_id for one in poses} == {"map"}
    np.testing.assert_allclose(
        [pose_of(one) for one in poses], truth_in_map([stamp_of(one) for one in poses]), atol=0.1
    )


def listen(client, node):
    """To the map's cloud and the pose, once the node is ready."""
    latched = QoSProfile(depth=1, durability=DurabilityPolicy.TRANSIENT_LOCAL)
    client.node.create_subscription(PointCloud2, f"{node}/map", client.heard["map"].append, latched)
    client.node.create_subscription(PoseWithCovarianceStamped, f"{node}/pose", client.heard["pose"].append, 100)
    client.status(lambda _, values: "incomplete_scans" in values)
    client.status(lambda _, values: "processed_scans" in values)
    client.wait(lambda: client.node.count_subscribers(f"{client.namespace}/steam_dicp/settled_points"))
    client.connect()


def feed_in_real_time(client, clouds):
    """`map` to `odom` is stamped by the time that has passed, so it needs scans that come no faster than a lidar's."""
    poses = []
    for cloud in clouds:
        poses += client.feed([cloud])
        client.spin(0.1)
    return poses


def wait_for_scans(client, count):
    return client.status(lambda _, values: "incomplete_scans" in values and int(values["received_scans"]) >= count)


def send_guess(client, topic, x, y, frame="map"):
    publisher, guess = client.node.create_publisher(PoseWithCovarianceStamped, topic, 1), PoseWithCovarianceStamped()
    guess.header.frame_id, guess.pose.pose.position.x, guess.pose.pose.position.y = frame, x, y
    client.wait(publisher.get_subscription_count)
    client.spin(0.5)
    publisher.publish(guess)


def save(client):
    service = client.node.create_client(Trigger, "steam_dicp_mapper/save_map")
    client.wait(service.service_is_ready)
    client.spin(0.2)
    future = service.call_async(Trigger.Request())
    client.wait(future.done)
    return future.result()
