"""The services that save a map or the calibration."""

from pathlib import Path

from rclpy.callback_groups import MutuallyExclusiveCallbackGroup
from rclpy.node import Node
from rclpy.task import Future
from std_srvs.srv import Trigger

from steam_dicp_ros.io.calibration_file import write_calibration
from steam_dicp_ros.ros.node.drive_map_thread import save_points
from steam_dicp_ros.ros.node.estimator_thread import EstimatorThread


class SavingServices:
    def __init__(self, node: Node, estimator: EstimatorThread) -> None:
        self._node, self._estimator = node, estimator
        node.create_service(Trigger, "~/save_map", self._save_map)
        node.create_service(Trigger, "~/save_calibration", self._save_calibration)
        # In a group of its own, so that scans are taken while it waits for the file.
        group = MutuallyExclusiveCallbackGroup()
        node.create_service(Trigger, "~/save_drive_map", self._save_drive_map, callback_group=group)

    def _save_map(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        response.success, response.message = save_points(
            self._path("map_path"), self._estimator.local_map(), "map_path"
        )
        return response

    def _save_calibration(self, _: Trigger.Request, response: Trigger.Response) -> Trigger.Response:
        odometry, path = self._estimator.odometry, self._path("calibration_path")
        if odometry is None or (calibration := odometry.calibration()).pointing is None:
            response.message = "there is no calibration yet: it needs calibrate, and some scans"
            return response
        try:
            path = path.expanduser().absolute()
            write_calibration(path, odometry.config, calibration)
        except (OSError, RuntimeError, ValueError) as error:
            response.message = f"cannot write calibration_path {path}: {error}"
        else:
            response.success, response.message = True, f"wrote the calibration to {path}"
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
