"""One file of a bag, as topics and serialised messages. A file that was cut off is read as far as it goes."""

import shutil
import sqlite3
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import NamedTuple, Protocol

import zstandard
from mcap.reader import SeekingReader
from mcap.records import Channel, Message, Schema
from mcap.stream_reader import StreamReader
from mcap.summary import Summary

from steam_dicp_ros.errors import InputError

MAX_RECORD_BYTES = 1 << 30


class Topic(NamedTuple):
    type: str  # as in ROS 2: package/msg/Name
    encoding: str  # cdr or ros1
    count: int | None  # type: ignore[assignment]


class Storage(Protocol):
    """Either method may raise whatever its library raises on a damaged file."""

    intact: bool

    def topics(self) -> dict[str, Topic]: ...

    def messages(self, topic: str) -> Iterator[bytes]: ...


def ros2_type_name(name: str) -> str:
    return name if "/msg/" in name else name.replace("/", "/msg/")


class McapFile:
    def __init__(self, path: Path) -> None:
        self._path = path
        self._summary: Summary | None = None
        self.intact = False
        with path.open("rb") as file, suppress(Exception):
            self._summary = SeekingReader(file, record_size_limit=MAX_RECORD_BYTES).get_summary()
            self.intact = True

    def topics(self) -> dict[str, Topic]:
        counts: Counter[str] = Counter()
        summary = self._summary
        if summary and summary.statistics and summary.channels and summary.schemas:
            schemas, channels = summary.schemas, summary.channels
            for number, count in summary.statistics.channel_message_counts.items():
                counts[channels[number].topic] += count
        else:
            schemas, channels = {}, {}
            with suppress(Exception):
                for channel, _ in self._stream(schemas, channels):
                    counts[channel.topic] += 1
        return {
            channel.topic: Topic(ros2_type_name(schema.name), channel.message_encoding, counts[channel.topic])
            for channel in channels.values()
            if (schema := schemas.get(channel.schema_id))
        }

    def messages(self, topic: str) -> Iterator[bytes]:
        if self._summary and self._summary.chunk_indexes and self._summary.channels:
            with self._path.open("rb") as file:
                reader = SeekingReader(file, validate_crcs=True, record_size_limit=MAX_RECORD_BYTES)
                yield from (message.data for _, _, message in reader.iter_messages([topic]))
        else:
            yield from (message.data for channel, message in self._stream({}, {}) if channel.topic == topic)

    def _stream(self, schemas: dict[int, Schema], channels: dict[int, Channel]) -> Iterator[tuple[Channel, Message]]:
        with self._path.open("rb") as file:
            for record in StreamReader(file, record_size_limit=MAX_RECORD_BYTES).records:
                if isinstance(record, Schema):
                    schemas[record.id] = record
                elif isinstance(record, Channel):
                    channels[record.id] = record
                elif isinstance(record, Message):
                    yield channels[record.channel_id], record


class SqliteFile:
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

    def messages(self, topic: str) -> Iterator[bytes]:
        with closing(self._connect()) as database:
            (number,) = database.execute("SELECT id FROM topics WHERE name = ?", (topic,)).fetchone()
            # One row at a time and by key, so that every row before a lost page is still found.
            (first,) = database.execute("SELECT min(id) FROM messages").fetchone()
            query, key = "SELECT id, data FROM messages WHERE id >= ? AND topic_id = ? ORDER BY id LIMIT 1", first
            while key is not None and (row := database.execute(query, (key, number)).fetchone()):
                if row[0] < key:
                    raise sqlite3.DatabaseError("the messages are out of order")
                key = row[0] + 1
                yield bytes(row[1]) if isinstance(row[1], bytes) else b""

    def _connect(self) -> sqlite3.Connection:
        # A write-ahead log left by a crash holds the last messages; otherwise nothing may be created beside the bag.
        logged = self._path.with_name(self._path.name + "-wal").exists()
        database = sqlite3.connect(f"{self._path.as_uri()}?{'mode=ro' if logged else 'immutable=1'}", uri=True)
        database.execute("PRAGMA writable_schema = ON")  # lets SQLite open a file that is shorter than its header says
        return database


class ZstdFile:
    """A file that the recorder compressed whole. It is unpacked on first use; one is on the disk at a time."""

    _unpacked: "weakref.ref[ZstdFile] | None" = None

    def __init__(self, path: Path) -> None:
        self._path, self.intact = path, True
        self._folder: tempfile.TemporaryDirectory[str] | None = None

    def topics(self) -> dict[str, Topic]:
        inner = self._open()
        topics = inner.topics()
        self.intact = self.intact and inner.intact
        return topics

    def messages(self, topic: str) -> Iterator[bytes]:
        return self._open().messages(topic)

    def _open(self) -> Storage:
        if self._folder is None:
            if ZstdFile._unpacked and (other := ZstdFile._unpacked()) and other._folder:
                other._folder.cleanup()
                other._folder = None
            self._folder, ZstdFile._unpacked = tempfile.TemporaryDirectory(), weakref.ref(self)
            weakref.finalize(self, self._folder.cleanup)
            try:
                with self._path.open("rb") as packed, Path(self._folder.name, "bag").open("wb") as plain:
                    shutil.copyfileobj(
                        zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True), plain
                    )
            except zstandard.ZstdError:
                self.intact = False
            except OSError as error:
                raise InputError(f"cannot unpack {self._path} into {self._folder.name}: {error.strerror}") from None
        return (McapFile if self._path.stem.endswith(".mcap") else SqliteFile)(Path(self._folder.name, "bag"))
