"""What the streams of the IMU, the wheels and GNSS have in common."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from logging import WARNING
from pathlib import Path
from typing import Any, NamedTuple

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.notices import Notices
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.text import Table


class SensorMessage(NamedTuple):
    sample: Any  # an ImuSample, a WheelSample or a GnssFix
    frame_id: str
    arrival_ns: int  # when it was recorded


class Stream(NamedTuple):
    name: str  # of its topic in the node, and of its file in a folder
    noun: str  # for messages
    topic_option: str  # a launch argument, and with hyphens a flag
    sample_type: type
    message_types: tuple[str, ...]  # that are read. The first is written
    columns: tuple[str, ...]  # of its file, with the time first
    widths: tuple[int, ...]  # how many of those a file may have, rising
    from_message: Callable[[Any, int], Any]  # the sample, given its stamp
    from_row: Callable[[int, list[float]], Any]  # the same from the values after the time. None drops it
    to_fields: Callable[[Any], dict[str, Any]]  # a message's values by their dotted paths, without the header

    @property
    def switch(self) -> str:
        return f"use_{self.name}"

    @property
    def flag(self) -> str:
        return "--" + self.topic_option.replace("_", "-")

    @property
    def kinds(self) -> str:
        return " or ".join(name.rpartition("/")[2] for name in self.message_types)

    def is_used(self, config: Config) -> bool:
        return bool(getattr(config, self.switch))

    def read_message(self, message: Any, arrival_ns: int = 0) -> SensorMessage:
        """Of rclpy or of a bag."""
        stamp, frame = message.header.stamp, getattr(message, "child_frame_id", message.header.frame_id)
        return SensorMessage(
            self.from_message(message, stamp.sec * 10**9 + stamp.nanosec), frame.lstrip("/"), arrival_ns
        )

    def read_table(self, path: Path, frame_id: str) -> Iterator[SensorMessage]:
        """A header that has the usual names may put them in another order."""
        table = Table(path)
        header, first, rows = table.header, table.first, iter(table)
        width = max((one for one in self.widths if one <= len(first.cells)), default=self.widths[0])
        named = set(self.columns[:width]) <= set(header)
        order = [header.index(name) for name in self.columns[:width]] if named else list(range(width))
        if not named and len(first.cells) != width:
            fewer = " or ".join(map(str, self.widths[:-1]))
            raise InputError(f"{path} must have the columns {', '.join(self.columns)}, or the first {fewer} of them")
        count = len(header if named else first.cells)
        for row in rows:
            if len(row.cells) != count:
                if row != first and next(rows, None) is None:
                    return  # cut off while it was written
                raise InputError(f"{row.place}: {len(row.cells)} values, where the first line has {count}")
            cells = [row.cells[column] for column in order]
            unknown = [cell.lower().lstrip("+-") in ("nan", "inf") for cell in cells]
            known = row._replace(cells=["0" if flag else cell for cell, flag in zip(cells, unknown, strict=True)])
            values = [float("nan") if flag else one for one, flag in zip(known.numbers(), unknown, strict=True)]
            if not unknown[0] and (sample := self.from_row(known.stamp_ns(), values[1:])) is not None:
                yield SensorMessage(sample, frame_id, sample.stamp_ns)


def fill_message(message: Any, fields: Mapping[str, Any]) -> Any:
    """Set values by their dotted paths. A dictionary gives some entries of an array."""
    for path, value in fields.items():
        *parents, name = path.split(".")
        owner = message
        for parent in parents:
            owner = getattr(owner, parent)
        if isinstance(value, dict):
            getattr(owner, name)[list(value)] = list(value.values())
        else:
            setattr(owner, name, value)
    return message


def vector_fields(path: str, values: Sequence[float]) -> dict[str, float]:
    return {f"{path}.{axis}": float(value) for axis, value in zip("xyz", values, strict=True)}


def deviation_of(variance: float) -> float:
    """0 for a variance that states nothing."""
    return float(variance) ** 0.5 if variance > 0.0 else 0.0


def unlinked_frame(stream: Stream, frame: str, tree: str, parameter: str) -> str:
    return (
        f"{tree} does not link the {stream.noun}'s frame {frame!r} to the base, so they are taken to be the same. "
        f"If they are not, set {parameter}."
    )


class OneFrame:
    """Keeps to the first frame on a topic, as mixing two sensors' readings would spoil both."""

    def __init__(self, stream: Stream) -> None:
        self.frame_id: str | None = None
        self._noun, self._notices = stream.noun, Notices()

    def admits(self, message: SensorMessage) -> bool:
        self.frame_id = message.frame_id if self.frame_id is None else self.frame_id
        if message.frame_id != self.frame_id:
            self._notices.once(
                WARNING,
                f"{self._noun} samples come in the frames {self.frame_id!r} and {message.frame_id!r}; only the first "
                f"is used. Give each {self._noun} a topic of its own",
                "frames",
            )
        return message.frame_id == self.frame_id
