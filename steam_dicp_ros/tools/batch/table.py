"""The table of a batch, as CSV and as a page. Lost tracks come first, then failed runs, then the most doubtful."""

import csv
from collections.abc import Mapping, Sequence
from html import escape
from pathlib import Path
from typing import Any
from urllib.parse import quote

from steam_dicp_ros.tools.batch.task import Task, summary_in

_STATES = ("lost", "coasting", "recovering", "degraded", "tracking")
_METRICS = ("drift_percent", "step_m", "ate_m")
COLUMNS = ("name", "result", "frames", "skipped", *_STATES, *_METRICS, "mean_ms", "input", "message")
_ORDER = ("lost", "failed", "done")
_STYLE = """
body { font: 14px/1.45 system-ui, sans-serif; color: #1d2530; margin: 16px } table { border-collapse: collapse }
th, td { text-align: left; padding: 4px 10px; border-bottom: 1px solid #dde2e8 }
.lost { background: #f6dff1 } .failed { background: #fbe3e0 }
"""


def rows_of(tasks: Sequence[Task], failures: Mapping[Task, str]) -> list[dict[str, Any]]:
    rows = [_row(task, failures.get(task, "")) for task in tasks]
    return sorted(rows, key=lambda row: (_ORDER.index(row["result"]), row.get("tracking", 0) / row.get("frames", 1)))


def write_tables(rows: list[dict[str, Any]], output: Path) -> None:
    with (output / "batch.csv").open("w", newline="", encoding="utf-8", errors="replace") as file:
        writer = csv.DictWriter(file, COLUMNS)
        writer.writeheader()
        writer.writerows({name: _as_text(value) for name, value in row.items()} for row in rows)
    head = "".join(f"<th>{name}</th>" for name in COLUMNS)
    (output / "batch.html").write_text(
        f'<!doctype html><html lang="en"><head><meta charset="utf-8"><title>steam-dicp batch</title>'
        f"<style>{_STYLE}</style></head><body><h1>{len(rows)} recordings</h1>"
        f"<table><tr>{head}</tr>{''.join(map(_html_row, rows))}</table></body></html>",
        encoding="utf-8",
        errors="replace",
    )


def _row(task: Task, failure: str) -> dict[str, Any]:
    row: dict[str, Any] = {"name": task.folder.name, "input": str(task.recording)}
    if failure or (summary := summary_in(task.folder)) is None:
        return row | {"result": "failed", "message": failure or "it has not been run"}
    row |= {name: summary[name] for name in ("frames", "skipped", "mean_ms")}
    row |= {state: summary["states"].get(state, 0) for state in _STATES}
    row |= {name: f"{value:.4g}" for name in _METRICS if (value := (summary["metrics"] or {}).get(name)) is not None}
    return row | {"result": "lost" if row["lost"] else "done", "message": summary["stopped_early"] or ""}


def _as_text(value: Any) -> Any:
    """A spreadsheet runs a cell that begins like a formula, unless an apostrophe comes first."""
    return f"'{value}" if isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@")) else value


def _html_row(row: dict[str, Any]) -> str:
    cells = [escape(str(row.get(name, ""))) for name in COLUMNS]
    if row["result"] != "failed":
        cells[0] = f'<a href="{quote(row["name"], errors="surrogateescape")}/report.html">{cells[0]}</a>'
    return f'<tr class="{row["result"]}">{"".join(f"<td>{cell}</td>" for cell in cells)}</tr>'
