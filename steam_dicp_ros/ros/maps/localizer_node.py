"""The node that gives the pose in a saved map, or on the earth by GNSS alone."""

import math
from functools import partial

import numpy as np
from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import ConfigError, InputError
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.gnss import GnssState
from steam_dicp_ros.maps.earth.geodesy import GeodeticPose
from steam_dicp_ros.maps.earth.gnss_localizer import GnssLocalizer
from steam_dicp_ros.maps.localization.belief import MapPose
from steam_dicp_ros.maps.localization.guess import USUAL_DEVIATION
from steam_dicp_ros.maps.localization.localizer import LocalizationState, Localizer
from steam_dicp_ros.ros.maps import gnss_link
from steam_dicp_ros.ros.maps.map_node import MapNode, Status
from steam_dicp_ros.ros.maps.odometry_messages import estimate_of
from steam_dicp_ros.ros.messages import header, pose_message
from steam_dicp_ros.settled_scan import SettledScan

_LEAST_SHOWN = 0.01  # of a rival's probability
_MEANINGS = {
    LocalizationState.SEARCHING: "searching: the place is not known yet. Drive on, or send a pose to initialpose",
    LocalizationState.AMBIGUOUS: "ambiguous: several places look alike. Drive on, or send a pose to initialpose",
    LocalizationState.OFF_MAP: "off_map: the map does not fit here, so the odometry carries the pose",
    LocalizationState.LOCALIZED: "localized",
}


class LocalizerNode(MapNode):
    def __init__(self) -> None:
        super().__init__("steam_dicp_localizer", "localization")
        has_map = bool(self.setting("map", "", "The folder that `steam-dicp map` or the mapper wrote"))
        if not (has_map or self.config.use_gnss):
            raise ConfigError("set the parameter map to the folder of a saved map, or use_gnss to do without one")
        searches_all = self.setting(
            "search_whole_map", True, "False takes only poses near a guess, or near the last one"
        )
        self._localizer = Localizer(self.map_path, searches_all, self.config) if has_map else None
        self._source_of_poses = self._localizer or GnssLocalizer(self.config)
        source = self._source_of_poses
        self._by_fixes = source.gnss if isinstance(source, Localizer) else source
        self._located: MapPose | None = None
        self._logged, self._had_rivals = LocalizationState.SEARCHING, False
        self._poses = self.create_publisher(PoseWithCovarianceStamped, "~/pose", 100)
        self._health = self.create_publisher(DiagnosticArray, "~/health", 100)
        self._rivals = self.create_publisher(PoseArray, "~/rivals", 1)
        self.listen(self._by_fixes)
        if self._localizer is None:
            return
        for topic in {self.resolve_topic_name(name) for name in ("initialpose", "/initialpose")}:
            self.create_subscription(PoseWithCovarianceStamped, topic, self._on_guess, 1)
        self.clouds.show_map(self._localizer.map.overview())

    def on_scan(self, scan: SettledScan) -> None:
        self._source_of_poses.add(scan)
        if self._localizer is None:
            if (to_map := self.map_from_odom()) is not None:
                self.clouds.show_scan(scan, to_map @ scan.pose)
            return
        if (state := self._localizer.state) is not self._logged:
            self._logged = state
            log.info(_MEANINGS[state])
        self.clouds.show_scan(scan, self._localizer.likeliest_map_from_odom @ scan.pose)
        rivals = [to_map @ scan.pose for to_map, weight in self._localizer.rivals if weight > _LEAST_SHOWN]
        if (rivals or self._had_rivals) and self._rivals.get_subscription_count():
            poses = [pose_message(0, "", pose).pose for pose in rivals]
            self._rivals.publish(PoseArray(header=header(scan.stamp_ns, self.map_frame), poses=poses))
        self._had_rivals = bool(rivals)

    def on_odometry(self, message: Odometry, previous: Odometry | None) -> None:
        estimate = estimate_of(message, previous)
        self._located = located = self._source_of_poses.locate(estimate)
        if (on_earth := self._on_earth(estimate, located)) is not None:
            self.publish_fix(on_earth, message.child_frame_id)
        if located is not None:
            stamped = pose_message(located.stamp_ns, self.map_frame, located.pose)
            pose = PoseWithCovarianceStamped(header=stamped.header)
            pose.pose.pose, pose.pose.covariance[:] = stamped.pose, located.covariance.ravel()
            self._poses.publish(pose)
        if self._health.get_subscription_count():
            status = self.status_message(self.status())
            self._health.publish(DiagnosticArray(header=header(estimate.stamp_ns, self.map_frame), status=[status]))

    def on_restart(self) -> None:
        self._source_of_poses.expect_restart()

    def map_from_odom(self) -> Array | None:
        return self._source_of_poses.map_from_odom

    def status(self) -> Status:
        source, located = self._source_of_poses, self._located
        deviation = math.inf if located is None else math.sqrt(located.covariance.diagonal()[:3].sum())
        values = {"position_deviation": f"{deviation:.3f}"}
        if isinstance(source, GnssLocalizer):
            level = DiagnosticStatus.OK if source.state is GnssState.BELIEVED else DiagnosticStatus.WARN
            return level, gnss_link.MEANINGS.get(source.state, "placed on the earth"), values
        level = DiagnosticStatus.OK if source.state is LocalizationState.LOCALIZED else DiagnosticStatus.WARN
        return (
            level,
            _MEANINGS[source.state],
            {"localization_state": source.state.value, **values, "map_fit": f"{source.fit:.3f}"},
        )

    def _on_earth(self, estimate: Estimate, located: MapPose | None) -> GeodeticPose | None:
        """By the map, if that is placed and the pose in it is known, and else by the fixes."""
        by_map = None if located is None else self._source_of_poses.geodetic(located)
        if self._by_fixes is None or self._localizer is None:
            return by_map
        by_fixes = self._by_fixes.locate(estimate)
        return by_map or (None if by_fixes is None else self._by_fixes.geodetic(by_fixes))

    def _on_guess(self, message: PoseWithCovarianceStamped) -> None:
        frame, covariance = message.header.frame_id.lstrip("/"), message.pose.covariance
        if frame not in ("", self.map_frame, self.clouds.origin_frame):
            log.warning(
                f"the initial pose is ignored: it is in {frame!r}. In RViz, set Fixed Frame to {self.map_frame}"
            )
            return
        position, turn = message.pose.pose.position, message.pose.pose.orientation
        yaw = math.atan2(2.0 * (turn.w * turn.z + turn.x * turn.y), turn.w**2 + turn.x**2 - turn.y**2 - turn.z**2)
        origin = self.clouds.origin if frame == self.clouds.origin_frame else 0.0
        x, y, z = (np.array([position.x, position.y, position.z]) + origin).tolist()
        has_height = position.z != 0.0 or covariance[14] > 0.0  # RViz leaves both at zero
        deviation = math.sqrt(max(covariance[0], covariance[7], USUAL_DEVIATION**2))  # a click claims half a metre
        self.worker.put(partial(self._guess, x, y, yaw, deviation, z if has_height else None))

    def _guess(self, x: float, y: float, yaw: float, deviation: float, z: float | None) -> None:
        try:
            assert self._localizer is not None
            self._localizer.guess(x, y, yaw, deviation, z)
        except InputError as error:
            log.warning(f"the initial pose is ignored: {error}")
        else:
            log.info(f"looking near x {x:.1f} m, y {y:.1f} m, yaw {math.degrees(yaw):.0f} degrees")
