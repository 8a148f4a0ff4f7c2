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
from steam_dicp_ros.io.map_folder import folder_for_interrupted, write_geodetic, write_map_files, write_trajectories
from steam_dicp_ros.io.result_names import GEODETIC
from steam_dicp_ros.maps.continuity import Continuity
from steam_dicp_ros.maps.mapper import Mapper
from steam_dicp_ros.maps.saved_map import MAP_FILE, overview_of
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
        require_writable(self.map_path)
        self.add_on_set_parameters_callback(_check_new_folder)
        self._mapper, self._to_map, self._continuity = Mapper(self.config), np.eye(4), Continuity()
        self._shown_submaps, self._show_at = 0, 0.0
        self._saved: tuple[Path, int] | None = None  # where, and with how many scans
        self._path = self.create_publisher(PathMessage, "~/path", LATCHED)
        self.listen(self._mapper.gnss)
        # In a group of its own, so that the node goes on while it waits for the files.
        self.create_service(Trigger, "~/save_map", self._on_save, callback_group=MutuallyExclusiveCallbackGroup())

    def on_scan(self, scan: SettledScan) -> None:
        self._mapper.add(scan)
        self._to_map = self._mapper.map_from_odom
        self._continuity.note_settled(scan)
        self.clouds.show_scan(scan, self._to_map @ scan.pose)
        submaps, began = self._mapper.counts[1], time.monotonic()
        if submaps > self._shown_submaps and began >= self._show_at and (preview := self._mapper.preview()):
            atlas = preview[1]
            self.clouds.show_map(overview_of(atlas) + atlas.poses[0][:3, 3])
            poses = [pose_message(0, self.map_frame, pose) for pose in atlas.poses]
            self._path.publish(PathMessage(header=header(0, self.map_frame), poses=poses))
            self._shown_submaps, self._show_at = submaps, began + (time.monotonic() - began) / _PREVIEW_SHARE

    def on_odometry(self, message: Odometry, previous: Odometry | None) -> None:
        if previous is not None and stamp_of(message) < stamp_of(previous):
            self._continuity.note_break(stamp_of(message))
        if (gnss := self._mapper.gnss) is not None and (located := gnss.locate(estimate_of(message, previous))):
            self.publish_fix(gnss.geodetic(located), message.child_frame_id)

    def on_restart(self) -> None:
        self._continuity.note_break()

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
        if self._mapper.counts[1]:
            log.error(self._save(Path(tempfile.gettempdir(), f"steam_dicp_map_{uuid.uuid4().hex[:8]}"))[1])
        return 1

    def map_from_odom(self) -> Array | None:
        return None if self._continuity.is_doubted else self._to_map

    def status(self) -> Status:
        _, submaps, loops = self._mapper.counts
        return DiagnosticStatus.OK, "mapping", {"submaps": submaps, "loops": loops}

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
                if self._mapper.gnss is not None:
                    write_geodetic(partial, closed.geodetic())
        except (OSError, ValueError, RuntimeError, MemoryError) as error:
            return False, f"the map was not saved in {folder}: {error}"
        for warning in closed.warnings:
            log.warning(warning)
        self._saved, loops = (folder, len(closed.stamps_ns)), sum(loop.is_kept for loop in closed.loops)
        return True, f"saved {len(closed.atlas.poses)} submaps with {loops} loops in {folder}"


def _check_new_folder(changes: list[Parameter]) -> SetParametersResult:
    try:
        for folder in (one.value for one in changes if one.name == "map" and isinstance(one.value, str)):
            require_writable(Path(folder).expanduser().absolute())
    except InputError as error:
        return SetParametersResult(successful=False, reason=str(error))
    return SetParametersResult(successful=True)
