"""Markdown tables that also read well in a terminal."""

from collections.abc import Sequence
from typing import Any


def markdown_table(rows: Sequence[Sequence[str]]) -> str:
    """The first row is the header."""
    widths = [max(len(cell) for cell in column) for column in zip(*rows, strict=True)]
    lines = [[cell.ljust(width) for cell, width in zip(row, widths, strict=True)] for row in rows]
    lines.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def accuracy_cell(metrics: dict[str, Any] | None) -> str:
    if metrics is None:
        return "no ground truth"
    drift = "" if metrics["drift_percent"] is None else f"{metrics['drift_percent']:.3f} %, "
    return f"{drift}{1e3 * metrics['step_m']:.1f} mm"
