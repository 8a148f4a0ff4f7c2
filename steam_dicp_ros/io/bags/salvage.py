"""Bag files that their libraries refuse: cut off, or left open by a crash. They are read as far as they go."""

import bz2
import io
import sqlite3
import struct
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import BinaryIO

import lz4.frame

from steam_dicp_ros.io.bags.topics import MAX_RECORD_BYTES, Message, Topic, ros2_type_name

_MAGIC = b"#ROSBAG V2.0\n"
_MESSAGE, _CHUNK, _CONNECTION = b"\x02", b"\x05", b"\x07"


class DamagedSqliteFile:
    def __init__(self, path: Path) -> None:
        self._path, self.intact = path, True

    def topics(self) -> dict[str, Topic]:
        with closing(self._connect()) as database:
            counts = None
            try:
                counts = dict(database.execute("SELECT topic_id, count(*) FROM messages GROUP BY topic_id"))
            except sqlite3.DatabaseError:
                self.intact = False
            rows = database.execute("SELECT id, name, type, serialization_format FROM topics")
            return {
                str(name): Topic(str(kind), str(encoding), None if counts is None else counts.get(number, 0))
                for number, name, kind, encoding in rows
            }

    def messages(self, topic: str) -> Iterator[Message]:
        with closing(self._connect()) as database:
            (number,) = database.execute("SELECT id FROM topics WHERE name = ?", (topic,)).fetchone()
            # One row at a time and by key, so that every row before a lost page is still found.
            (key,) = database.execute("SELECT min(id) FROM messages").fetchone()
            query = "SELECT id, timestamp, data FROM messages WHERE id >= ? AND topic_id = ? ORDER BY id LIMIT 1"
            while key is not None and (row := database.execute(query, (key, number)).fetchone()):
                if row[0] < key:
                    raise sqlite3.DatabaseError("the messages are out of order")
                key = row[0] + 1
                yield Message(row[1] if isinstance(row[1], int) else 0, row[2] if isinstance(row[2], bytes) else b"")

    def _connect(self) -> sqlite3.Connection:
        # A write-ahead log left by a crash holds the last messages; otherwise nothing may be created beside the bag.
        logged = self._path.with_name(self._path.name + "-wal").exists()
        database = sqlite3.connect(f"{self._path.as_uri()}?{'mode=ro' if logged else 'immutable=1'}", uri=True)
        database.execute("PRAGMA writable_schema = ON")  # lets SQLite open a file that is shorter than its header says
        return database


class DamagedRos1File:
    """The index is written last, so a file that lacks it is walked record by record."""

    def __init__(self, path: Path) -> None:
        self._path, self.intact = path, False

    def topics(self) -> dict[str, Topic]:
        counts: Counter[tuple[str, str]] = Counter()
        with suppress(Exception):
            for connection, _ in self._walk():
                counts[connection] += 1
        return {name: Topic(ros2_type_name(kind), "ros1", count) for (name, kind), count in counts.items()}

    def messages(self, topic: str) -> Iterator[Message]:
        return (message for (name, _), message in self._walk() if name == topic)

    def _walk(self) -> Iterator[tuple[tuple[str, str], Message]]:
        connections: dict[bytes, tuple[str, str]] = {}
        with self._path.open("rb") as file:
            if file.read(len(_MAGIC)) != _MAGIC:
                raise ValueError("not a ROS 1 bag of version 2.0")
            for header, data in _records(file):
                if header[b"op"] == _CONNECTION:
                    connections[header[b"conn"]] = header[b"topic"].decode(), _fields(data)[b"type"].decode()
                elif header[b"op"] == _MESSAGE:
                    seconds, nanoseconds = struct.unpack("<II", header[b"time"])
                    yield connections[header[b"conn"]], Message(seconds * 10**9 + nanoseconds, data)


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
