"""ROS 1 bag files."""

import bz2
import io
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import BinaryIO

import lz4.frame
from rosbags.rosbag1 import Reader

from steam_dicp_ros.io.bags.storage import MAX_RECORD_BYTES, Topic, ros2_type_name

_MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CONNECTION = b"\x02", b"\x05", b"\x07"


class Ros1File:
    """The index is written last, so a file that lacks it is walked record by record."""

    def __init__(self, path: Path) -> None:
        self._path, self.intact = path, False

    def topics(self) -> dict[str, Topic]:
        with suppress(Exception), Reader(self._path) as reader:
            topics = {name: Topic(info.msgtype or "", "ros1", info.msgcount) for name, info in reader.topics.items()}
            self.intact = True
            return topics
        counts: Counter[tuple[str, str]] = Counter()
        with suppress(Exception):
            for connection, _ in self._walk():
                counts[connection] += 1
        return {name: Topic(ros2_type_name(kind), "ros1", count) for (name, kind), count in counts.items()}

    def messages(self, topic: str) -> Iterator[bytes]:
        if self.intact:
            with Reader(self._path) as reader:
                yield from (data for _, _, data in reader.messages(reader.topics[topic].connections))
        else:
            yield from (data for (name, _), data in self._walk() if name == topic)

    def _walk(self) -> Iterator[tuple[tuple[str, str], bytes]]:
        connections: dict[bytes, tuple[str, str]] = {}
        with self._path.open("rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise ValueError("not a ROS 1 bag of version 2.0")
            for header, data in _records(file):
                if header[b"op"] == _CONNECTION:
                    connections[header[b"conn"]] = header[b"topic"].decode(), _fields(data)[b"type"].decode()
                elif header[b"op"] == _MESSAGE:
                    yield connections[header[b"conn"]], data


def _records(file: BinaryIO, nested: bool = False) -> Iterator[tuple[dict[bytes, bytes], bytes]]:
    while (raw_header := _sized(file)) is not None:
        header = _fields(raw_header)
        if header[b"op"] != _CHUNK or nested:
            if (data := _sized(file)) is None:
                raise EOFError
            yield header, data
        elif header[b"compression"] == b"none":
            file.read(4)  # its records follow in place, which also holds for a chunk that was never closed
        else:
            unpack = bz2.decompress if header[b"compression"] == b"bz2" else lz4.frame.decompress
            yield from _records(io.BytesIO(unpack(_sized(file) or b"")), nested=True)


def _sized(file: BinaryIO) -> bytes | None:
    prefix = file.read(4)
    size = int.from_bytes(prefix, "little")
    if not prefix:
        return None
    if size > MAX_RECORD_BYTES or len(data := file.read(size)) < size:
        raise EOFError("the file ends inside a record")
    return data


def _fields(data: bytes) -> dict[bytes, bytes]:
    stream = io.BytesIO(data)
    return {
        name: value for name, _, value in (field.partition(b"=") for field in iter(lambda: _sized(stream) or b"", b""))
    }
