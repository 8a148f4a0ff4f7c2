"""Text files as people save them: any Unicode mark, line end, separator, comments and a header."""

import codecs
import io
import re
from array import array
from collections.abc import Iterable, Iterator
from datetime import datetime, timezone
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import NamedTuple

import numpy as np

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.errors import InputError

MAX_TEXT_BYTES = 1 << 30
_MARKS = ((codecs.BOM_UTF32_LE, "utf-32"), (codecs.BOM_UTF16_LE, "utf-16"), (codecs.BOM_UTF16_BE, "utf-16"))
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d{1,3})?", re.ASCII)
_DATE = re.compile(r"(\d{4}-\d\d-\d\d)[ T](\d\d:\d\d:\d\d)(\.\d+)?Z?", re.ASCII)
_COMMENT = re.compile(r"#|//|^\s*%")
_STARTS_LIKE_DATA = re.compile(r"[-+.]*\d|[-+]?(nan|inf)$", re.IGNORECASE)
_LATEST_NS = 2**63 - 2**40


class Row(NamedTuple):
    place: str  # file and line, for messages
    cells: list[str]

    def numbers(self) -> list[float]:
        return [float(_number(self.place, cell)) for cell in self.cells]

    def stamp_ns(self, nanoseconds_per_unit: int | None = None) -> int:
        """The first cell, exactly. Without a unit it is seconds, or a finer unit if too large for an epoch in those."""
        if date := _DATE.fullmatch(" ".join(self.cells)):
            try:
                moment = datetime.fromisoformat(f"{date[1]}T{date[2]}").replace(tzinfo=timezone.utc)
            except ValueError as error:
                raise InputError(f"{self.place}: {error}") from None
            nanoseconds = (int(moment.timestamp()) + Decimal(date[3] or 0)) * 10**9
        else:
            value = _number(self.place, self.cells[0])
            guess = next((10**power for power in (9, 6, 3) if abs(value) * 10**power < _LATEST_NS), 1)
            nanoseconds = value * (nanoseconds_per_unit or guess)
        if abs(nanoseconds) >= _LATEST_NS:
            raise InputError(f"{self.place}: {self.cells[0]} is too large for a time")
        return round(nanoseconds)


def read_text(path: Path) -> str:
    return "".join(_lines(path, MAX_TEXT_BYTES))


class Table:
    """The lines of a file that hold data. They are read anew each time, so that a long file takes no memory."""

    def __init__(self, path: Path) -> None:
        self.header: list[str] = []  # the columns' names, if the file has them
        self._path, self._header_lines = path, 0
        for row in split_lines(path):
            numeric = [bool(_STARTS_LIKE_DATA.match(cell)) for cell in row.cells]
            if numeric[0] or sum(numeric) > 0.7 * len(numeric):  # a spoilt first row is no header
                self.first = row
                return
            self.header, self._header_lines = [cell.lower() for cell in row.cells], self._header_lines + 1
        raise InputError(f"{path} holds no numbers")

    def __iter__(self) -> Iterator[Row]:
        return islice(split_lines(self._path), self._header_lines, None)


def read_rows(path: Path) -> list[Row]:
    """Of a short file."""
    return list(Table(path))


def split_lines(path: Path) -> Iterator[Row]:
    for number, whole in enumerate((part for line in _lines(path) for part in line.splitlines()), 1):
        line = _COMMENT.split(whole, maxsplit=1)[0].replace('"', "").replace("\u2212", "-").strip()
        line = line.rstrip(",; \t")
        if ";" in line or ("\t" in line and not re.search(r",\s|\.", line)):  # then a comma is a decimal mark
            line = line.replace(",", ".")
        if line:
            yield Row(f"{path}, line {number}", re.split(r"\s*[,;]\s*|\s+", line))


def as_matrix(rows: Iterable[Row]) -> Array:
    values, width = array("d"), 0
    for row in rows:
        width = width or len(row.cells)
        if len(row.cells) != width:
            raise InputError(f"{row.place}: {len(row.cells)} values, where the first line has {width}")
        values.extend(row.numbers())
    return np.frombuffer(values).reshape(-1, width or 1)


def read_stamps(path: Path) -> list[int]:
    stamps = []
    for row in Table(path):
        if len(row.cells) != 1 and not _DATE.fullmatch(" ".join(row.cells)):
            raise InputError(f"{row.place}: expected one time with a decimal point, found {len(row.cells)} values")
        stamps.append(row.stamp_ns())
    return stamps


def format_stamp(stamp_ns: int) -> str:
    return f"{Decimal(int(stamp_ns)).scaleb(-9):.9f}"


def _lines(path: Path, most_bytes: float = np.inf) -> Iterator[str]:
    try:
        if path.stat().st_size > most_bytes:
            raise InputError(f"{path} is larger than the limit of {MAX_TEXT_BYTES >> 20} MB for a text file")
        with path.open("rb") as file:
            start = file.peek(4)
            encoding = next((name for mark, name in _MARKS if start.startswith(mark)), "utf-8-sig")
            # A legacy code page can only affect comments and headers.
            with io.TextIOWrapper(file, encoding, errors="replace") as text:
                for line in iter(lambda: text.readline(MAX_TEXT_BYTES), ""):
                    if "\0" in line:
                        raise InputError(f"{path} is not a text file, or is UTF-16 without a byte-order mark")
                    yield line.rstrip("\x1a")
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def _number(place: str, cell: str) -> Decimal:
    if not _NUMBER.fullmatch(cell) or abs(Decimal(cell)) > Decimal("1e100"):
        raise InputError(f"{place}: {cell[:40]!r} is not a finite number")
    return Decimal(cell)
