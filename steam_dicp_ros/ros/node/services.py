"""The services that save a map."""

from pathlib import Path

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from steam_dicp_ros.ros.node.drive_map_thread import save_points
from steam_dicp_ros.ros.node.estimator_thread import EstimatorThread


class MapServices:
    def __init__(self, node: Node, estimator: EstimatorThread) -> None:
        self._node, self._estimator = node, estimator
        node.create_service(Trigger, "~/save_map", self._save_map)
        # In a group of its own, so that scans are taken while it waits for the file.
        group = MutuallyExclusiveCallbackGroup()
        node.create_service(Trigger, "~/save_drive_map", self._save_drive_map, callback_group=group)

    def _save_map(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success, response.message = save_points(
            self._path("map_path"), self._estimator.local_map(), "map_path"
        )
        return response

    async def _save_drive_map(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        if self._estimator.drive_map is None:
            response.message = "the drive's map is not kept: start the node with drive_map_megabytes above 0"
            return response
        saving, saved = self._estimator.save_drive_map(self._path("drive_map_path")), Future()
        saving.add_done_callback(lambda _: saved.set_result(None))
        await saved
        failure = saving.exception()
        response.success, response.message = (
            (False, f"nothing was written: {failure!r}") if failure else saving.result()
        )
        return response

    def _path(self, parameter: str) -> Path:
        return Path(self._node.get_parameter(parameter).value)
