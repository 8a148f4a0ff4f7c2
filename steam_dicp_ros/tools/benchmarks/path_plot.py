"""Each method's path from above, as one SVG file."""

import html
from collections.abc import Mapping

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.tools.report.charts import LINE_HEIGHT, WIDTH, Series, line_drawing

_COLOURS = "#1f6feb", "#8250df", "#d1242f", "#bf8700", "#1a7f37", "#bf3989"
_STYLE = (
    "text{font:11px sans-serif;fill:#444}.grid{stroke:#e5e5e5}.line{fill:none;stroke-width:1.5}"
    ".dots{stroke-width:7;stroke-linecap:round}.truth{stroke:#bbb;stroke-width:6}"
    + "".join(f".s{number}{{stroke:{colour}}}" for number, colour in enumerate(_COLOURS))
)
_KEY_WIDTH, _KEY_HEIGHT, _KEYS_IN_A_ROW = 230, 16, 2


def path_plot(paths: Mapping[str, tuple[Array, Array]]) -> str:
    """Each has its poses and the true ones, (N, 4, 4). All start at the origin, and a dot marks each end."""
    series = []
    for number, (name, (poses, _)) in enumerate(paths.items()):
        x, y = np.linalg.solve(poses[0], poses)[:, :2, 3].T
        series += [Series(name, x, y, f"s{number}"), Series("", x[-1:], y[-1:], f"s{number}", is_dots=True)]
    truth = next(iter(paths.values()))[1]
    x, y = np.linalg.solve(truth[0], truth)[:, :2, 3].T
    labels, body = line_drawing(
        "ahead of the start (m)", "left of it (m)", [*series, Series("truth", x, y, "truth")], False
    )
    for index, (label, style) in enumerate(labels.items()):
        left, top = (
            56 + _KEY_WIDTH * (index % _KEYS_IN_A_ROW),
            LINE_HEIGHT + _KEY_HEIGHT * (index // _KEYS_IN_A_ROW + 1),
        )
        body += f'<path class="line {style}" d="M{left} {top - 4}h16"/>'
        body += f'<text x="{left + 21}" y="{top}">{html.escape(label)}</text>'
    height = top + _KEY_HEIGHT // 2
    return (
        f'<svg xmlns="http://www.w3.org/2000/svg" viewBox="0 0 {WIDTH} {height}"><style>{_STYLE}</style>'
        f'<rect width="100%" height="100%" fill="#fff"/>{body}</svg>\n'
    )
