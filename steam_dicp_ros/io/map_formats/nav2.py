"""An occupancy grid as the two files that Nav2's map server loads."""

from pathlib import Path

import numpy as np
import yaml

from steam_dicp_ros.maps.space.occupancy import FREE, OCCUPIED, OccupancyGrid

_GREYS = np.full(256, 205, np.uint8)  # those of its own saver. The unknown's darkness, 0.1961, is just not free
_GREYS[FREE], _GREYS[OCCUPIED] = 254, 0
_READING = {"mode": "trinary", "negate": 0, "occupied_thresh": 0.65, "free_thresh": 0.196}


def write_nav2_map(folder: Path, grid: OccupancyGrid) -> None:
    with (folder / "map.pgm").open("wb") as image:
        image.write("P5\n{1} {0}\n255\n".format(*grid.cells.shape).encode())
        image.writelines(_GREYS[row.view(np.uint8)].tobytes() for row in grid.cells[::-1])
    origin = [*np.round(grid.corner, 6).tolist(), 0.0]
    described = {"image": "map.pgm", "resolution": grid.resolution, "origin": origin, **_READING}
    (folder / "map.yaml").write_text(yaml.safe_dump(described, default_flow_style=None, sort_keys=False))
