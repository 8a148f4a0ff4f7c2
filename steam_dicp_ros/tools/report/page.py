"""report.html: one file that shows how a run went."""

from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.tools.evaluation import metrics
from steam_dicp_ros.tools.report.calibration_charts import calibration_charts
from steam_dicp_ros.tools.report.charts import Series, line_chart, state_chart
from steam_dicp_ros.tools.report.history import History
from steam_dicp_ros.tools.report.top_view import top_view

_STYLE = """
body { font: 14px/1.45 system-ui, sans-serif; color: #1d2530; background: #f4f6f8; max-width: 1200px;
  margin: 0 auto; padding: 16px }
h1 { font-size: 22px; margin: 0 0 12px; overflow-wrap: anywhere }
main { display: grid; grid-template-columns: repeat(auto-fit, minmax(min(460px, 100%), 1fr)); gap: 12px }
figure, details { background: #fff; border: 1px solid #dde2e8; border-radius: 6px; margin: 0; padding: 10px 12px }
.wide { grid-column: 1 / -1 } img { display: block; margin: 6px auto 0; max-width: 100% }
figcaption, summary { font-weight: 600 }
th { text-align: left; font-weight: 400; color: #566270; padding-right: 18px; vertical-align: top }
td { overflow-wrap: anywhere } text { font-size: 11px; fill: #566270 } .grid { stroke: #e8ecf0 }
.line { fill: none; stroke: var(--c); stroke-width: 1.5; stroke-linejoin: round } .line.s1 { stroke-width: 4 }
rect { fill: var(--c) } .key { font-weight: 400; margin-left: 14px; white-space: nowrap }
.key::before { content: ""; display: inline-block; width: 10px; height: 10px; margin-right: 5px; background: var(--c) }
.s0 { --c: #1763b8 } .s1 { --c: #f2b45c } .c0 { --c: #d1453b } .c1 { --c: #3a9d6e } .c2 { --c: #1763b8 }
.deviation { --c: #8892a0 } .line.deviation { stroke-dasharray: 4 3 }
.tracking, .active, .verified, .constrained { --c: #3a9d6e } .starting, .unverified, .testing { --c: #7fb2e5 }
.degraded, .recovering, .unconstrained { --c: #f0a030 } .coasting, .flipped, .compensated { --c: #d1453b }
.lost, .misscaled, .displaced, .misaligned, .inconsistent { --c: #7a1f6b } .late, .saturated { --c: #f0a030 }
.loop, .localized { --c: #3a9d6e } .refused { --c: #d1453b } .line.loop, .line.refused { stroke-width: 2.5 }
.searching { --c: #aab3bd } .off_map { --c: #7fb2e5 } .ambiguous { --c: #f0a030 }
.slipping { --c: #f0a030 } .unsigned, .stuck { --c: #7a1f6b }
.believed { --c: #3a9d6e } .doubted { --c: #d1453b } .aligning { --c: #7fb2e5 }
.dots { stroke: var(--c); stroke-width: 3; stroke-linecap: round }
.absent, .disabled, .silent, .covered { --c: #aab3bd }
"""


def render_report(
    summary: dict[str, Any],
    history: History,
    pairs: tuple[Array, Array] | None,
    from_above: tuple[Array, Array],
    more_facts: Mapping[str, str],
    more_figures: Sequence[str],
) -> str:
    """`from_above` is the points and the path to draw as the map."""
    seconds = np.array(history.seconds)
    positions = np.array(history.positions)
    paths, errors = [Series("estimate", *positions.T[:2])], []
    if pairs is not None and len(pairs[0]) > 1:
        driven, truth = metrics.distances(pairs[1]), metrics.from_first_pose(*pairs)
        paths = [Series("estimate", *pairs[0][:, :2, 3].T), Series("ground truth", *truth[:, :2, 3].T)]
        errors = [
            line_chart("Position error", "distance (m)", "m", [Series("", driven, metrics.position_errors(*pairs))]),
            line_chart(
                "Frame-to-frame error",
                "distance (m)",
                "mm",
                [Series("", driven[1:], 1e3 * metrics.step_errors(*pairs)[0])],
            ),
        ]

    def over_time(title: str, unit: str, values: list[Any]) -> str:
        return line_chart(title, "time (s)", unit, [Series("", seconds, np.array(values))])

    geometry = ["unconstrained" if count else "constrained" for count in history.unconstrained]
    health = {"state": history.states, "Doppler": history.doppler, "planes": geometry}
    health |= {"IMU": history.imu} if summary["config"]["use_imu"] else {}
    health |= {"wheels": history.wheels} if summary["config"]["use_wheels"] else {}
    figures = [
        f"<figure><figcaption>Summary</figcaption>{_table({**_facts(summary), **more_facts})}</figure>",
        line_chart("Path", "x (m)", "y (m)", paths, to_scale=True),
        top_view(*from_above),
        *more_figures,
        *errors,
        over_time("Speed", "m/s", history.speeds),
        over_time("Time per scan", "ms", history.milliseconds),
        over_time("Matched keypoints", "count", history.inliers),
        state_chart("Health", health),
        *(
            state_chart(f"Lidar {name}", {"state": states, "Doppler": history.lidar_doppler[name]})
            for name, states in history.lidars.items()
        ),
        *(chart for name, estimates in history.calibrations.items() for chart in calibration_charts(name, estimates)),
        f'<details class="wide"><summary>Configuration</summary>{_table(summary["config"])}</details>',
    ]
    title = escape(f"steam-dicp: {Path(summary['input']).name}")
    return (
        '<!doctype html><html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>{title}</title><style>{_STYLE}</style></head><body><h1>{title}</h1><main>{''.join(figures)}</main></body></html>"
    )


def describe_counts(counts: dict[str, int]) -> str:
    return ", ".join(f"{count} {name}" for name, count in sorted(counts.items(), key=lambda item: -item[1]))


def _facts(summary: dict[str, Any]) -> dict[str, Any]:
    facts = {
        "Input": f"{Path(summary['input']).name} ({summary['input_format']})",
        "Scans": f"{summary['frames']} used, {summary['skipped']} skipped",
        "States": describe_counts(summary["states"]),
        "Time per scan": f"{summary['mean_ms']:.1f} ms mean, {summary['p99_ms']:.1f} ms p99",
    }
    facts |= metrics.describe(summary["metrics"]) if summary["metrics"] else {"Ground truth": "none"}
    if summary["skipped"]:
        facts["Skipped"] = "; ".join(f"{count} x {cause}" for cause, count in summary["skipped_by_cause"].items())
    if summary["stopped_early"]:
        facts["Ended early"] = summary["stopped_early"]
    return facts


def _table(rows: dict[str, Any]) -> str:
    cells = (f"<tr><th>{escape(name)}</th><td>{escape(str(value))}</td></tr>" for name, value in rows.items())
    return f"<table>{''.join(cells)}</table>"
