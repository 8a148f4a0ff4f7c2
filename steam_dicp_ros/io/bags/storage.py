"""One file of a bag, read by mcap or rosbags. Where they give up on a damaged one, `salvage` carries on."""

import shutil
import tempfile
import weakref
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from pathlib import Path
from typing import Any

import zstandard
from mcap import records
from mcap.data_stream import ReadDataStream
from mcap.reader import SeekingReader
from mcap.records import Channel, Chunk, Schema
from mcap.stream_reader import StreamReader, breakup_chunk
from mcap.summary import Summary
from rosbags import rosbag1, rosbag2

from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.bags.salvage import DamagedRos1File, DamagedSqliteFile
from steam_dicp_ros.io.bags.topics import MAX_RECORD_BYTES, Message, Storage, Topic, ros2_type_name

_RECORD_PREFIX_BYTES = 9  # of an MCAP record: its opcode and its length


def open_storage(path: Path) -> Storage:
    if path.suffix == ".zstd":
        return ZstdFile(path)
    return McapFile(path) if path.suffix == ".mcap" else RosbagsFile(path)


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

    def messages(self, topic: str) -> Iterator[Message]:
        """In the order written: the recorder's clock may have stepped back."""
        if self._summary and self._summary.chunk_indexes and self._summary.channels:
            yield from self._from_chunks(self._summary, topic)
        else:
            yield from (Message(one.log_time, one.data) for on, one in self._stream({}, {}) if on.topic == topic)

    def _from_chunks(self, summary: Summary, topic: str) -> Iterator[Message]:
        """One chunk at a time. The library's own iterator holds the whole topic in memory unless it sorts by time."""
        wanted = {number for number, channel in summary.channels.items() if channel.topic == topic}
        with self._path.open("rb") as file:
            for index in sorted(summary.chunk_indexes, key=lambda index: index.chunk_start_offset):
                if index.message_index_offsets and wanted.isdisjoint(index.message_index_offsets):
                    continue
                file.seek(index.chunk_start_offset + _RECORD_PREFIX_BYTES)
                for record in breakup_chunk(Chunk.read(ReadDataStream(file)), validate_crc=True):
                    if isinstance(record, records.Message) and record.channel_id in wanted:
                        yield Message(record.log_time, record.data)

    def _stream(
        self, schemas: dict[int, Schema], channels: dict[int, Channel]
    ) -> Iterator[tuple[Channel, records.Message]]:
        with self._path.open("rb") as file:
            for record in StreamReader(file, record_size_limit=MAX_RECORD_BYTES).records:
                if isinstance(record, Schema):
                    schemas[record.id] = record
                elif isinstance(record, Channel):
                    channels[record.id] = record
                elif isinstance(record, records.Message):
                    yield channels[record.channel_id], record


class RosbagsFile:
    """A ROS 1 bag, or a ROS 2 bag's SQLite file."""

    def __init__(self, path: Path) -> None:
        self._path, self._is_ros2 = path, path.suffix == ".db3"
        self._salvage: Storage = DamagedSqliteFile(path) if self._is_ros2 else DamagedRos1File(path)
        # rosbags would pass over the write-ahead log that a crash leaves.
        self._readable = self.intact = not path.with_name(path.name + "-wal").exists()

    def topics(self) -> dict[str, Topic]:
        if self._readable:
            with suppress(Exception), self._reader() as reader:
                encoding = "cdr" if self._is_ros2 else "ros1"
                return {name: Topic(one.msgtype or "", encoding, one.msgcount) for name, one in reader.topics.items()}
        topics = self._salvage.topics()
        self._readable, self.intact = False, self._salvage.intact
        return topics

    def messages(self, topic: str) -> Iterator[Message]:
        count = 0
        if self._readable:
            with suppress(Exception), self._reader() as reader:
                for _, recorded_ns, data in reader.messages(reader.topics[topic].connections):
                    yield Message(int(recorded_ns), bytes(data))
                    count += 1
                return
        yield from islice(self._salvage.messages(topic), count, None)

    def _reader(self) -> Any:
        return rosbag2.Reader(self._path) if self._is_ros2 else rosbag1.Reader(self._path)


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

    def messages(self, topic: str) -> Iterator[Message]:
        return self._open().messages(topic)

    def _open(self) -> Storage:
        if self._folder is None:
            if ZstdFile._unpacked and (other := ZstdFile._unpacked()) and other._folder:
                other._folder.cleanup()
                other._folder = None
            self._folder, ZstdFile._unpacked = tempfile.TemporaryDirectory(), weakref.ref(self)
            weakref.finalize(self, self._folder.cleanup)
            try:
                with self._path.open("rb") as packed, Path(self._folder.name, self._path.stem).open("wb") as plain:
                    shutil.copyfileobj(
                        zstandard.ZstdDecompressor().stream_reader(packed, read_across_frames=True), plain
                    )
            except zstandard.ZstdError:
                self.intact = False
            except OSError as error:
                raise InputError(f"cannot unpack {self._path} into {self._folder.name}: {error.strerror}") from None
        return open_storage(Path(self._folder.name, self._path.stem))
