"""The node that makes a map while driving."""

import tempfile
import time
import uuid
from pathlib import Path

import numpy as np
from diagnostic_msgs.msg import DiagnosticStatus
from nav_msgs.msg import Odometry
from nav_msgs.msg import Path as PathMessage
from rcl_interfaces.msg import SetParametersResult
from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.parameter import Parameter
from rclpy.task import Future
from std_srvs.srv import Trigger

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.core.runtime.whole_file import replacing_together, require_writable
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.map_folder import (
    folder_for_interrupted,
    require_apart,
    write_geodetic,
    write_map_files,
    write_trajectories,
)
from steam_dicp_ros.io.result_names import GEODETIC
from steam_dicp_ros.maps.continuity import Continuity
from steam_dicp_ros.maps.extension.extender import Extender, describe_extension
from steam_dicp_ros.maps.mapper import Mapper
from steam_dicp_ros.maps.saved_map import MAP_FILE, overview_of
from steam_dicp_ros.ros.maps.guess_input import GuessInput
from steam_dicp_ros.ros.maps.map_node import MapNode, Status
from steam_dicp_ros.ros.maps.odometry_messages import estimate_of
from steam_dicp_ros.ros.messages import header, pose_message, stamp_of
from steam_dicp_ros.ros.settled_topics import LATCHED
from steam_dicp_ros.settled_scan import SettledScan

_PREVIEW_SHARE = 0.1  # of the time, at most, goes into showing the map
_CLOUD_VOXEL = 0.2  # m
_WRITTEN = (MAP_FILE, "map.ply", "trajectory.tum", "trajectory_kitti.txt")


class MapperNode(MapNode):
    def __init__(self) -> None:
        super().__init__("steam_dicp_mapper", "mapping")
        self.setting("map", "map", "The folder that the map is saved in", read_only=False)
        extended = self.setting("extend", "", "The folder of a map to go on with. It is left as it is")
        self._extended, searches_all = Path(extended).expanduser() if extended else None, self.searches_whole_map()
        self._check_folder(self.map_path)
        self.add_on_set_parameters_callback(self._check_new_folder)
        self._extender = Extender(extended, searches_all, self.config) if extended else None
        self._mapper, self._continuity = self._extender or Mapper(self.config), Continuity()
        self._to_map, self._earlier = self._mapper.map_from_odom, np.empty((0, 3))  # the second is the extended map
        self._shown_submaps, self._show_at = 0, 0.0
        self._saved: tuple[Path, int] | None = None  # where, and with how many scans
        self._path = self.create_publisher(PathMessage, "~/path", LATCHED)
        self.listen(self._mapper.gnss)
        if (extender := self._extender) is not None:
            GuessInput(self, lambda: extender.localizer)
            self._earlier = extender.localizer.map.overview()
            self.clouds.show_map(self._earlier)
        # In a group of its own, so that the node goes on while it waits for the files.
        self.create_service(Trigger, "~/save_map", self._on_save, callback_group=MutuallyExclusiveCallbackGroup())

    def on_scan(self, scan: SettledScan) -> None:
        self._mapper.add(scan)
        self._to_map = self._mapper.map_from_odom
        self._continuity.note_settled(scan)
        if (shown := self._to_map if self._extender is None else self._extender.likeliest_map_from_odom) is not None:
            self.clouds.show_scan(scan, shown @ scan.pose)
        submaps, began = self._mapper.counts[1], time.monotonic()
        if submaps > self._shown_submaps and began >= self._show_at and (atlas := self._mapper.preview()):
            self.clouds.show_map(np.vstack([self._earlier, overview_of(atlas) + atlas.poses[0][:3, 3]]))
            poses = [pose_message(0, self.map_frame, pose) for pose in atlas.poses]
            self._path.publish(PathMessage(header=header(0, self.map_frame), poses=poses))
            self._shown_submaps, self._show_at = submaps, began + (time.monotonic() - began) / _PREVIEW_SHARE

    def on_odometry(self, message: Odometry, previous: Odometry | None) -> None:
        if previous is not None and stamp_of(message) < stamp_of(previous):
            self._continuity.note_break(stamp_of(message))
        if (source := self._mapper.gnss if self._extender is None else self._extender.localizer) is not None:
            estimate = estimate_of(message, previous)
            if (on_earth := source.on_earth(estimate, source.locate(estimate))) is not None:
                self.publish_fix(on_earth, message.child_frame_id)

    def on_restart(self) -> None:
        self._continuity.note_break()
        if self._extender is not None:
            self._extender.localizer.expect_restart()

    def on_exit(self) -> int:
        """A drive is not lost for a forgotten call. But only a call replaces a map that this node did not write."""
        scans, folder = self._mapper.counts[0], self.map_path
        if scans == 0 or (self._saved is not None and self._saved[1] == scans):
            return 0
        is_foreign = any((folder / name).exists() for name in _WRITTEN)
        if is_foreign and (self._saved is None or self._saved[0] != folder):
            folder = folder_for_interrupted(folder)
        done, message = self._save(folder)
        if done:
            log.info(message)
            return 0
        log.error(message)
        if self._extender is not None and self._mapper.counts[1]:
            self._mapper, self._extender = self._extender.mapper, None
            done, message = self._save(folder_for_interrupted(self.map_path))
            log.error(f"as a map of this drive alone: {message}")
        if self._mapper.counts[1] and not done:
            log.error(self._save(Path(tempfile.gettempdir(), f"steam_dicp_map_{uuid.uuid4().hex[:8]}"))[1])
        return 1

    def map_from_odom(self) -> Array | None:
        if self._extender is not None:
            return self._extender.map_from_odom
        return None if self._continuity.is_doubted else self._to_map

    def status(self) -> Status:
        _, submaps, loops = self._mapper.counts
        values: dict[str, object] = {"submaps": submaps, "loops": loops}
        if self._extender is None:
            return DiagnosticStatus.OK, "mapping", values
        values["localization_state"] = self._extender.localizer.state.value
        if self._extender.is_placed:
            return DiagnosticStatus.OK, "extending", values
        return DiagnosticStatus.WARN, "not found in the map yet. Drive on, or send a pose to initialpose", values

    async def _on_save(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        saved, folder = Future(), self.map_path
        self.worker.put(lambda: saved.set_result(self._save(folder)))
        response.success, response.message = await saved
        return response

    def _save(self, folder: Path) -> tuple[bool, str]:
        try:
            closed = self._mapper.close_loops()
            with replacing_together(folder, (GEODETIC,)) as partial:
                write_map_files(partial, closed, "ply", _CLOUD_VOXEL)
                write_trajectories(partial, closed.stamps_ns, closed.poses)
                if self._mapper.gnss is not None or closed.origin is not None:
                    write_geodetic(partial, closed.geodetic())
        except (OSError, ValueError, RuntimeError, MemoryError) as error:
            return False, f"the map was not saved in {folder}: {error}"
        for warning in closed.warnings:
            log.warning(warning)
        self._saved, loops = (folder, len(closed.stamps_ns)), sum(loop.is_kept for loop in closed.loops)
        extension = "" if closed.extension is None else f": {describe_extension(closed.extension)}"
        return True, f"saved {len(closed.atlas.poses)} submaps with {loops} loops in {folder}{extension}"

    def _check_folder(self, folder: Path) -> None:
        require_writable(folder)
        if self._extended is not None:
            require_apart(self._extended, folder)

    def _check_new_folder(self, changes: list[Parameter]) -> SetParametersResult:
        try:
            for folder in (one.value for one in changes if one.name == "map" and isinstance(one.value, str)):
                self._check_folder(Path(folder).expanduser().absolute())
        except InputError as error:
            return SetParametersResult(successful=False, reason=str(error))
        return SetParametersResult(successful=True)
