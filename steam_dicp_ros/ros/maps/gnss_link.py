"""A map node's GNSS: its settings, the fixes, the antenna's place, and the pose on the earth as a message."""

from collections.abc import Callable
from dataclasses import fields

from rcl_interfaces.msg import ParameterDescriptor
from rclpy.node import Node
from sensor_msgs.msg import NavSatFix, NavSatStatus

from steam_dicp_ros.config import GNSS_PARAMETERS, Config
from steam_dicp_ros.gnss import GnssState
from steam_dicp_ros.io.streams.gnss import GNSS
from steam_dicp_ros.io.streams.stream import unlinked_frame
from steam_dicp_ros.maps.earth.geodesy import GeodeticPose
from steam_dicp_ros.maps.earth.gnss_localizer import GnssLocalizer
from steam_dicp_ros.ros.messages import header
from steam_dicp_ros.ros.stream_input import StreamInput
from steam_dicp_ros.ros.tf_links import TfLinks

MEANINGS = {
    GnssState.ABSENT: "no GNSS fix has come lately, or their stamps are on another clock than the scans'",
    GnssState.ALIGNING: "fixes come, but have not shown the heading yet. Drive on",
    GnssState.DOUBTED: "the fixes are much further off than they state, so the odometry carries the pose",
}


def declare_gnss(node: Node) -> Config:
    """With the node's values for the settings of GNSS."""
    values = {}
    for spec in (one for one in fields(Config) if one.name in GNSS_PARAMETERS):
        descriptor = ParameterDescriptor(description=spec.metadata["description"], read_only=True, dynamic_typing=True)
        values[spec.name] = node.declare_parameter(
            spec.name, None if spec.default == () else spec.default, descriptor
        ).value
    return Config().updated({name: value for name, value in values.items() if value is not None})


class GnssInput:
    def __init__(self, node: Node, gnss: GnssLocalizer, tf: TfLinks | None, has_antenna: bool) -> None:
        self.gnss, self._input, self._tf, self._has_antenna = gnss, StreamInput(node, GNSS), tf, has_antenna

    def take(self, base_frame: str | None, is_due: bool) -> None:
        """Call between spins. `base_frame` is None until the odometry has been heard."""
        self._input.follow(is_due)
        self._input.take(self.gnss.add_fix)
        frame = self._input.frame
        if self._has_antenna or not base_frame or not frame or frame == base_frame:
            return
        if self._tf is not None and (pose := self._tf.pose(base_frame, frame)) is not None:
            self.gnss.mount_antenna(pose[:3, 3].tolist())
            self._has_antenna = True
        else:
            self._input.note_unlinked(unlinked_frame(GNSS, frame, "TF", "gnss_antenna"))

    def values(self) -> dict[str, str]:
        """For the diagnostics."""
        origin = self.gnss.origin
        return {"gnss_state": self.gnss.state.value, "gnss_origin": "unknown" if origin is None else str(list(origin))}


def fix_publisher(node: Node) -> Callable[[GeodeticPose, str], None]:
    """It takes the pose of the base, and that frame's name."""
    publisher = node.create_publisher(NavSatFix, "~/fix", 100)

    def publish(pose: GeodeticPose, base_frame: str) -> None:
        message = NavSatFix(
            header=header(pose.stamp_ns, base_frame), status=NavSatStatus(status=NavSatStatus.STATUS_FIX)
        )
        message.latitude, message.longitude, message.altitude = pose.latitude, pose.longitude, float(pose.altitude)
        message.position_covariance[:] = pose.covariance.ravel()
        message.position_covariance_type = NavSatFix.COVARIANCE_TYPE_KNOWN
        publisher.publish(message)

    return publish
