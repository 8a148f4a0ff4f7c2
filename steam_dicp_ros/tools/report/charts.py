"""Small SVG charts, for a report that needs no script and no network."""

import html
import math
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array

WIDTH, _LEFT, _RIGHT, _TOP, _BOTTOM = 560, 56, 12, 10, 38
LINE_HEIGHT, _MOST_POINTS = 230, 1500


class Series(NamedTuple):
    label: str
    x: Array
    y: Array
    style: str = ""  # a class of the page. By default, that of its place among the series
    is_dots: bool = False


def line_chart(title: str, x_label: str, y_label: str, series: list[Series], to_scale: bool = False) -> str:
    """`to_scale` gives both axes one scale, as a path needs; otherwise y starts at zero."""
    labels, body = line_drawing(x_label, y_label, series, to_scale)
    keys = "".join(f'<span class="key {style}">{html.escape(label)}</span>' for label, style in labels.items())
    return _figure(title, keys, LINE_HEIGHT, body)


def line_drawing(x_label: str, y_label: str, series: list[Series], to_scale: bool) -> tuple[dict[str, str], str]:
    """The class of each label, and the SVG elements."""
    height = LINE_HEIGHT
    size = np.array([WIDTH - _LEFT - _RIGHT, height - _TOP - _BOTTOM])
    points = [np.column_stack([one.x, one.y]).astype(float) for one in series]
    low, high = np.vstack(points).min(axis=0), np.vstack(points).max(axis=0)
    if to_scale:
        span = 1.08 * size * max(((high - low) / size).max(), 1e-3)
        low = 0.5 * (low + high - span)
    else:
        low[1] = min(low[1], 0.0)
        span = np.where(high > low, (high - low) * [1.0, 1.08], 1.0)

    def pixels(values: Array) -> Array:
        return (values - low) / span * size * [1, -1] + [_LEFT, _TOP + size[1]]

    parts, styles = [], [one.style or f"s{number}" for number, one in enumerate(series)]
    for tick in _ticks(low[0], span[0]):
        x = pixels(np.array([tick, 0.0]))[0]
        parts.append(f'<path class="grid" d="M{x:.1f} {_TOP}v{size[1]}"/>' + _text(x, height - 23, f"{tick:g}"))
    for tick in _ticks(low[1], span[1]):
        y = pixels(np.array([0.0, tick]))[1]
        parts.append(
            f'<path class="grid" d="M{_LEFT} {y:.1f}h{size[0]}"/>' + _text(_LEFT - 5, y + 4, f"{tick:g}", "end")
        )
    for number, values in reversed(list(enumerate(points))):
        drawn = [f"{x:.1f},{y:.1f}" for x, y in pixels(_thinned(values))]
        if series[number].is_dots:
            parts.append(f'<path class="dots {styles[number]}" d="M{"h0M".join(drawn)}h0"/>')
        else:
            parts.append(f'<polyline class="line {styles[number]}" points="{" ".join(drawn)}"/>')
    parts.append(_text(_LEFT + size[0] / 2, height - 5, x_label))
    parts.append(f'<g transform="rotate(-90)">{_text(-_TOP - size[1] / 2, 11, y_label)}</g>')
    return {one.label: style for one, style in zip(series, styles, strict=True) if one.label}, "".join(parts)


def state_chart(title: str, rows: dict[str, list[str]]) -> str:
    """A bar for each row, coloured by its state at each scan."""
    parts, width = [], WIDTH - _LEFT - _RIGHT
    for row, (label, states) in enumerate(rows.items()):
        parts.append(_text(_LEFT - 5, 25 + 32 * row, label, "end"))
        changes = [0, *(n for n in range(1, len(states)) if states[n] != states[n - 1]), len(states)]
        for start, stop in zip(changes, changes[1:], strict=False):
            x, length = _LEFT + width * start / len(states), max(width * (stop - start) / len(states), 1.5)
            name = html.escape(states[start])
            parts.append(
                f'<rect class="{name}" x="{x:.1f}" y="{_TOP + 32 * row}" width="{length:.1f}" height="22">'
                f"<title>{name}: scans {start} to {stop - 1}</title></rect>"
            )
    seen = dict.fromkeys(html.escape(state) for states in rows.values() for state in states)
    return _figure(
        title, "".join(f'<span class="key {name}">{name}</span>' for name in seen), 32 * len(rows) + 12, "".join(parts)
    )


def _thinned(values: Array) -> Array:
    """Fewer points, with each bucket's extremes kept so that no spike is lost."""
    if len(values) <= _MOST_POINTS:
        return values
    buckets = np.array_split(np.arange(len(values)), _MOST_POINTS // 2)
    extremes = [bucket[pick(values[bucket, 1])] for bucket in buckets for pick in (np.argmin, np.argmax)]
    return values[np.unique([0, *extremes, len(values) - 1])]


def _ticks(low: float, span: float) -> list[float]:
    power = 10.0 ** math.floor(math.log10(span / 3.0))
    step = next(factor * power for factor in (1, 2, 5, 10) if span / (factor * power) <= 7)
    return [n * step for n in range(math.ceil(low / step), math.floor((low + span) / step) + 1)]


def _text(x: float, y: float, text: str, anchor: str = "middle") -> str:
    return f'<text x="{x:.1f}" y="{y:.1f}" text-anchor="{anchor}">{html.escape(text)}</text>'


def _figure(title: str, keys: str, height: int, body: str) -> str:
    title = html.escape(title)
    svg = f'<svg role="img" aria-label="{title}" viewBox="0 0 {WIDTH} {height}">{body}</svg>'
    return f"<figure><figcaption>{title}{keys}</figcaption>{svg}</figure>"
