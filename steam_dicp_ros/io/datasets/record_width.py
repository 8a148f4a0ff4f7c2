"""How many float32 values make a point in files that have no header."""

from pathlib import Path

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array

_WIDTHS = range(3, 8)
_FILES, _VALUES = 5, 210_000  # the second is a multiple of every width
_FEWEST_POINTS = 100
_CLEARLY_APART = 0.25  # of the other reading's contrast


def floats_per_point(files: list[Path], expected: int) -> int:
    """`expected`, unless most of a few files show another width.

    Read with a wrong width, the columns mix, so all look alike. With the right one, z differs from x and y.
    """
    votes = []
    for file in files[:: max(len(files) // _FILES, 1)][:_FILES]:
        try:
            size, values = file.stat().st_size, np.fromfile(file, "<f4", _VALUES)
        except OSError:
            continue
        whole = [width for width in _WIDTHS if size % (4 * width) == 0]
        if len(values) < _FEWEST_POINTS * _WIDTHS[-1] or not whole:
            continue
        contrasts = {width: _contrast(values, width) for width in (expected, *whole)}
        # A multiple of the true width does as well as it, so the least of the good ones is taken.
        best = min(width for width in contrasts if contrasts[width] >= 0.8 * max(contrasts.values()))
        votes.append(best if contrasts[expected] < _CLEARLY_APART * contrasts[best] else expected)
    return next((width for width in votes if 2 * votes.count(width) > len(votes)), expected)


def _contrast(values: Array, width: int) -> float:
    """The share of the variance of the values' magnitudes that lies between the columns."""
    with np.errstate(invalid="ignore"):
        rows = np.log1p(np.abs(np.nan_to_num(values[: len(values) // width * width].astype(float)))).reshape(-1, width)
    return float(rows.mean(axis=0).var() / (rows.var() + 1e-12))
