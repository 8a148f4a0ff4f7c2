"""The loops of a map, and what closing them did to the path."""

from collections.abc import Sequence

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.maps.mapper import Loop
from steam_dicp_ros.tools.report.charts import Series, line_chart


def loop_charts(before: Array, after: Array, loops: Sequence[Loop]) -> list[str]:
    """Of positions (N, 3) by the odometry and in the map."""
    series = []
    for loop in loops:
        ends, label = after[[loop.earlier, loop.later]], "loop" if loop.is_kept else "refused"
        series.append(Series(label, ends[:, 0], ends[:, 1], label))
    series += [Series("after", after[:, 0], after[:, 1], "s0"), Series("before", before[:, 0], before[:, 1], "s1")]
    driven = np.append(0.0, np.cumsum(np.linalg.norm(np.diff(after, axis=0), axis=1)))
    shifts = [Series(axis, driven, (after - before)[:, index], f"c{index}") for index, axis in enumerate("xyz")]
    heights = [
        Series(label, driven, path[:, 2] - after[0, 2]) for label, path in (("after", after), ("before", before))
    ]
    return [
        line_chart("Loops, and the path before and after", "x (m)", "y (m)", series, to_scale=True),
        line_chart("How far the path was moved", "distance (m)", "m", shifts),
        line_chart("Height along the path", "distance (m)", "m above the start", heights),
    ]
