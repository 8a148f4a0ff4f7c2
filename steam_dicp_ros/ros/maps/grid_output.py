"""A map's occupancy grid on a topic, as Nav2's static layer takes it."""

from array import array

from nav_msgs.msg import OccupancyGrid
from rclpy.exceptions import NameValidationException

from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import ConfigError, SteamDicpError
from steam_dicp_ros.maps.saved_map import SavedMap
from steam_dicp_ros.maps.space.occupancy import GridSettings, occupancy_grid
from steam_dicp_ros.ros.maps.map_node import MapNode
from steam_dicp_ros.ros.settled_topics import LATCHED


class GridOutput:
    def __init__(self, node: MapNode) -> None:
        self._node, usual = node, GridSettings()
        topic = node.setting("grid_topic", "", "Where the map's occupancy grid is published; empty: nowhere")
        self._settings = GridSettings(
            node.setting("grid_resolution", usual.resolution, "The side of the grid's cells (m)"),
            node.setting("grid_band", list(usual.band), "The heights above the ground that hold obstacles (m)"),
            node.setting("grid_floor", list(usual.floor), "The least and the most z of the ground that is drawn (m)"),
            node.setting("grid_half_width", usual.half_width, "Free to either side of the driven path (m)"),
        )
        try:
            self._publisher = node.create_publisher(OccupancyGrid, topic, LATCHED) if topic else None
        except (NameValidationException, ValueError) as error:
            raise ConfigError(f"grid_topic is no topic's name: {error}") from None

    def publish(self, saved: SavedMap) -> OccupancyGrid | None:
        """It takes seconds. None if there is no topic, or the grid cannot be drawn."""
        if self._publisher is None:
            return None
        try:
            grid = occupancy_grid(saved.atlas, self._settings)
        except (SteamDicpError, MemoryError) as error:
            log.error(f"there is no grid of {saved.path}: {str(error) or 'there is too little memory'}")
            return None
        message = OccupancyGrid(data=array("b", grid.cells.tobytes()))
        message.header.frame_id, info = self._node.map_frame, message.info
        message.header.stamp = info.map_load_time = self._node.get_clock().now().to_msg()
        info.resolution, (info.height, info.width) = float(grid.resolution), grid.cells.shape
        info.origin.position.x, info.origin.position.y = grid.corner.tolist()
        self._publisher.publish(message)
        log.info(f"published a grid of {info.width} x {info.height} cells on {self._publisher.topic_name}")
        return message
