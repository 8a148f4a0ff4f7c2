"""Sending wheels and fixes to live nodes."""

from geometry_msgs.msg import TwistStamped
from nav_msgs.msg import Odometry
from sensor_msgs.msg import NavSatFix

from steam_dicp_ros.io.streams.stream import SensorMessage
from steam_dicp_ros.ros.messages import sensor_message
from steam_dicp_ros.tools.simulation.aids import gnss_fixes
from support.aids import until, wheels_of
from support.drives import STREETS


def wheel_messages(kind, seconds, frame="lidar"):
    for sample in wheels_of(STREETS, seconds):
        message = sensor_message(SensorMessage(sample, frame, 0))
        if kind is Odometry:
            yield Odometry(header=message.header, child_frame_id=frame, twist=message.twist)
        else:
            yield TwistStamped(header=message.header, twist=message.twist.twist) if kind is TwistStamped else message


def fix_messages(seconds, frame="lidar"):
    return [sensor_message(SensorMessage(fix, frame, 0)) for fix in until(gnss_fixes(STREETS), seconds)]


def connected(client, kind, topic):
    publisher = client.node.create_publisher(kind, topic, 1000)
    client.wait(publisher.get_subscription_count)
    client.spin(0.5)
    return publisher


def listen_to_fixes(client, node):
    client.node.create_subscription(NavSatFix, f"{node}/fix", client.heard["fix"].append, 100)
