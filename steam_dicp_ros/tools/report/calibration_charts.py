"""How the estimates of mounts and clocks settled."""

import math

import numpy as np

from steam_dicp_ros.calibration import VALUE_NAMES, SensorCalibration
from steam_dicp_ros.tools.report.charts import Series, line_chart

_GROUPS = (
    ("position", "cm", 100.0, range(3)),
    ("angles", "degrees", math.degrees(1.0), range(3, 6)),
    ("clock", "ms", 1e3, [6]),
)


def calibration_charts(name: str, history: list[tuple[float, SensorCalibration]]) -> list[str]:
    """The corrections to what was given, and the largest deviation among them."""
    seconds, charts = np.array([time for time, _ in history]), []
    corrections, deviations = np.array([(one.corrections, one.deviations) for _, one in history]).transpose(1, 2, 0)
    for title, unit, scale, values in _GROUPS:
        series = [Series(VALUE_NAMES[n], seconds, scale * corrections[n], f"c{n % 3}") for n in values]
        series.append(Series("deviation", seconds, scale * deviations[list(values)].max(axis=0), "deviation"))
        charts.append(line_chart(f"Calibration of {name}: {title}", "time (s)", unit, series))
    return charts
