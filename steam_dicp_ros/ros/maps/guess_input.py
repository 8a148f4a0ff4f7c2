"""Guesses for a localiser, as RViz's "2D Pose Estimate" sends them."""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from geometry_msgs.msg import PoseWithCovarianceStamped

from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.maps.localization.guess import USUAL_DEVIATION
from steam_dicp_ros.maps.localization.localizer import Localizer
from steam_dicp_ros.ros.maps.map_node import MapNode


class GuessInput:
    def __init__(self, node: MapNode, localizer: Callable[[], Localizer | None]) -> None:
        """`localizer` gives the one in use."""
        self._node, self._localizer = node, localizer
        for topic in {node.resolve_topic_name(name) for name in ("initialpose", "/initialpose")}:
            node.create_subscription(PoseWithCovarianceStamped, topic, self._on_guess, 1)

    def _on_guess(self, message: PoseWithCovarianceStamped) -> None:
        frame, covariance = message.header.frame_id.lstrip("/"), message.pose.covariance
        if frame not in ("", self._node.map_frame, self._node.clouds.origin_frame):
            log.warning(
                f"the initial pose is ignored: it is in {frame!r}. In RViz, set Fixed Frame to {self._node.map_frame}"
            )
            return
        position, turn = message.pose.pose.position, message.pose.pose.orientation
        yaw = math.atan2(2.0 * (turn.w * turn.z + turn.x * turn.y), turn.w**2 + turn.x**2 - turn.y**2 - turn.z**2)
        origin = self._node.clouds.origin if frame == self._node.clouds.origin_frame else 0.0
        x, y, z = (np.array([position.x, position.y, position.z]) + origin).tolist()
        has_height = position.z != 0.0 or covariance[14] > 0.0  # RViz leaves both at zero
        deviation = math.sqrt(max(covariance[0], covariance[7], USUAL_DEVIATION**2))  # a click claims half a metre
        self._node.worker.put(partial(self._guess, x, y, yaw, deviation, z if has_height else None))

    def _guess(self, x: float, y: float, yaw: float, deviation: float, z: float | None) -> None:
        if (localizer := self._localizer()) is None:
            return
        try:
            localizer.guess(x, y, yaw, deviation, z)
        except InputError as error:
            log.warning(f"the initial pose is ignored: {error}")
        else:
            log.info(f"looking near x {x:.1f} m, y {y:.1f} m, yaw {math.degrees(yaw):.0f} degrees")
