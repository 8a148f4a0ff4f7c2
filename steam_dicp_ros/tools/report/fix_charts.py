"""The fixes beside the path, and how sure that is."""

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.tools.report.charts import Series, line_chart


def fix_charts(path: Array, deviations: Array, fixes: Array, is_believed: Array) -> list[str]:
    """Positions are east, north and up. `deviations` are the path's horizontal ones."""
    kinds = ("believed", "believed", is_believed), ("not believed", "doubted", ~is_believed)
    dots = [Series(label, fixes[own, 0], fixes[own, 1], style, True) for label, style, own in kinds if own.any()]
    return [
        line_chart("Fixes", "east (m)", "north (m)", [Series("path", path[:, 0], path[:, 1]), *dots], to_scale=True),
        line_chart("Horizontal deviation on the earth", "pose", "m", [Series("", np.arange(len(path)), deviations)]),
    ]
