"""The node that gives the pose in a saved map, or on the earth by GNSS alone."""

import math
import os
from pathlib import Path
from urllib.parse import unquote

from diagnostic_msgs.msg import DiagnosticArray, DiagnosticStatus
from geometry_msgs.msg import PoseArray, PoseWithCovarianceStamped
from nav_msgs.msg import Odometry
from nav_msgs.srv import LoadMap
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.task import Future

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import ConfigError, SteamDicpError
from steam_dicp_ros.gnss import GnssState
from steam_dicp_ros.maps.earth.gnss_localizer import GnssLocalizer
from steam_dicp_ros.maps.localization.belief import MapPose
from steam_dicp_ros.maps.localization.localizer import LocalizationState, Localizer
from steam_dicp_ros.ros.maps import gnss_link
from steam_dicp_ros.ros.maps.grid_output import GridOutput
from steam_dicp_ros.ros.maps.guess_input import GuessInput
from steam_dicp_ros.ros.maps.map_node import MapNode, Status
from steam_dicp_ros.ros.maps.odometry_messages import estimate_of
from steam_dicp_ros.ros.maps.worker import Worker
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
        self._searches_all, self._grid = self.searches_whole_map(), GridOutput(self)
        localizer = Localizer(super().map_path, self._searches_all, self.config) if has_map else None
        self._source_of_poses = source = localizer or GnssLocalizer(self.config)
        self._located: MapPose | None = None
        self._logged, self._had_rivals = LocalizationState.SEARCHING, False
        self._poses = self.create_publisher(PoseWithCovarianceStamped, "~/pose", 100)
        self._health = self.create_publisher(DiagnosticArray, "~/health", 100)
        self._rivals = self.create_publisher(PoseArray, "~/rivals", 1)
        self.listen(source.gnss if isinstance(source, Localizer) else source)
        GuessInput(self, lambda: self._localizer)
        self._loader = Worker()  # opening a map, or drawing its grid, must not hold up the poses
        self._loader.start()
        self.create_service(LoadMap, "~/load_map", self._on_load, callback_group=MutuallyExclusiveCallbackGroup())
        if localizer is not None:
            self.clouds.show_map(localizer.map.overview())
            self._loader.put(lambda: self._grid.publish(localizer.map))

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
        source = self._source_of_poses
        self._located = located = source.locate(estimate)
        if (on_earth := source.on_earth(estimate, located)) is not None:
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

    @property
    def map_path(self) -> Path:
        return super().map_path if (localizer := self._localizer) is None else localizer.map.path.parent.absolute()

    @property
    def _localizer(self) -> Localizer | None:
        return source if isinstance(source := self._source_of_poses, Localizer) else None

    async def _on_load(self, request: LoadMap.Request, response: LoadMap.Response) -> LoadMap.Response:
        done = Future()
        self._loader.put(lambda: self._load(request.map_url, response, done))
        await done
        return response

    def _load(self, url: str, response: LoadMap.Response, done: Future) -> None:
        """The map in use stays, unless the other is whole."""
        path = Path(unquote(url.removeprefix("file://")) if url.startswith("file://") else url).expanduser()
        try:
            localizer = Localizer(path, self._searches_all, self.config)
        except (SteamDicpError, OSError, ValueError) as error:
            log.error(f"the map is not changed: {error}")
            is_there = bool(url) and os.path.exists(path)
            response.result = response.RESULT_INVALID_MAP_DATA if is_there else response.RESULT_MAP_DOES_NOT_EXIST
            done.set_result(None)
            return
        response.map = self._grid.publish(localizer.map) or response.map
        self.worker.put(lambda: self._change_to(localizer))
        self.worker.put(lambda: done.set_result(None))

    def _change_to(self, localizer: Localizer) -> None:
        if (before := self._localizer) is not None:
            localizer.take_over(before)
        self._source_of_poses = localizer
        self.pass_fixes_to(localizer.gnss)
        self.clouds.show_map(localizer.map.overview(), is_another=True)
        log.info(f"the map is now {localizer.map.path}")
