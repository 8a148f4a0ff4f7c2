"""The node that gives the pose in a saved map."""

import math

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from geometry_msgs.msg import PoseWithCovarianceStamped
from nav_msgs.msg import Odometry

from steam_dicp_ros.core.numerics.se3 import between
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import ConfigError, InputError
from steam_dicp_ros.estimate import DopplerState, Estimate, Health, TrackingState
from steam_dicp_ros.maps.localizer import LocalizationState, Localizer, MapPose
from steam_dicp_ros.ros.maps.map_node import MapNode, Status
from steam_dicp_ros.ros.messages import pose_matrix, pose_message, stamp_of
from steam_dicp_ros.settled_scan import SettledScan

_LONGEST_STEP, _LEAST_JUMP = 1.0, (1.0, 0.3)  # s; m and rad: beyond these, the odometry may have begun again
_MEANINGS = {
    LocalizationState.SEARCHING: "searching: the place is not known yet. Drive on, or send a pose to initialpose",
    LocalizationState.AMBIGUOUS: "ambiguous: several places look alike. Drive on, or send a pose to initialpose",
    LocalizationState.OFF_MAP: "off_map: the map does not fit here, so the odometry carries the pose",
    LocalizationState.LOCALIZED: "localized",
}


class LocalizerNode(MapNode):
    def __init__(self) -> None:
        super().__init__("steam_dicp_localizer", "localization")
        if not self.setting("map", "", "The folder that `steam-dicp map` or the mapper wrote"):
            raise ConfigError("set the parameter map to the folder of a saved map")
        self._localizer = Localizer(self.map_path)
        self._located: MapPose | None = None
        self._poses = self.create_publisher(PoseWithCovarianceStamped, "~/pose", 100)
        self.listen()
        for topic in {self.resolve_topic_name(name) for name in ("initialpose", "/initialpose")}:
            self.create_subscription(PoseWithCovarianceStamped, topic, self._on_guess, 1)
        self.show(self._localizer.map.overview())

    def on_scan(self, scan: SettledScan) -> None:
        before = self._localizer.state
        self._localizer.add(scan)
        if self._localizer.state is not before:
            log.info(_MEANINGS[self._localizer.state])

    def on_odometry(self, message: Odometry, previous: Odometry | None) -> None:
        state = TrackingState.RECOVERING if previous and _has_jumped(previous, message) else TrackingState.TRACKING
        of_pose, of_twist = (np.reshape(one.covariance, (6, 6)) for one in (message.pose, message.twist))
        health = Health(state, DopplerState.UNVERIFIED)
        estimate = Estimate(stamp_of(message), _pose_of(message), _twist_of(message), of_pose, of_twist, health)
        self._located = located = self._localizer.locate(estimate)
        if located is not None:
            stamped = pose_message(located.stamp_ns, self.map_frame, located.pose)
            pose = PoseWithCovarianceStamped(header=stamped.header)
            pose.pose.pose, pose.pose.covariance[:] = stamped.pose, located.covariance.ravel()
            self._poses.publish(pose)

    def map_from_odom(self) -> Array | None:
        return self._localizer.map_from_odom

    def status(self) -> Status:
        state, located = self._localizer.state, self._located
        deviation = math.inf if located is None else math.sqrt(located.covariance.diagonal()[:3].sum())
        level = DiagnosticStatus.OK if state is LocalizationState.LOCALIZED else DiagnosticStatus.WARN
        return level, _MEANINGS[state], {"localization_state": state.value, "position_deviation": f"{deviation:.3f}"}

    def _on_guess(self, message: PoseWithCovarianceStamped) -> None:
        frame, covariance = message.header.frame_id.lstrip("/"), message.pose.covariance
        if frame not in ("", self.map_frame):
            log.warning(
                f"the initial pose is ignored: it is in {frame!r}. In RViz, set Fixed Frame to {self.map_frame}"
            )
            return
        position, turn = message.pose.pose.position, message.pose.pose.orientation
        yaw = math.atan2(2.0 * (turn.w * turn.z + turn.x * turn.y), turn.w**2 + turn.x**2 - turn.y**2 - turn.z**2)
        try:
            self._localizer.guess(position.x, position.y, yaw, math.sqrt(max(covariance[0], covariance[7], 0.25)))
        except InputError as error:
            log.warning(f"the initial pose is ignored: {error}")
        else:
            log.info(f"looking near x {position.x:.1f} m, y {position.y:.1f} m, yaw {math.degrees(yaw):.0f} degrees")


def _pose_of(message: Odometry) -> Array:
    return pose_matrix(message.pose.pose.position, message.pose.pose.orientation)


def _twist_of(message: Odometry) -> Array:
    linear, angular = message.twist.twist.linear, message.twist.twist.angular
    return np.array([linear.x, linear.y, linear.z, angular.x, angular.y, angular.z])


def _has_jumped(previous: Odometry, message: Odometry) -> bool:
    """The message has no health, and the settled scans would tell only half a second later."""
    seconds = (stamp_of(message) - stamp_of(previous)) * 1e-9
    surprise = between(_pose_of(previous), _pose_of(message)) - seconds * _twist_of(previous)
    return not 0.0 < seconds < _LONGEST_STEP or bool(
        (np.linalg.norm(surprise.reshape(2, 3), axis=1) > _LEAST_JUMP).any()
    )
