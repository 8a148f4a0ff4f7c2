"""The one loop that reads a recording: it decodes each cloud, or skips it and counts the cause."""

import heapq
import time
from collections import deque
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

from steam_dicp_ros.config import Config
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.io.cloud import Cloud, aeva_cloud, is_ros_time
from steam_dicp_ros.io.decoder import Decoder
from steam_dicp_ros.io.recording import Recording
from steam_dicp_ros.io.skips import Skips
from steam_dicp_ros.io.streams.feed import Feed
from steam_dicp_ros.io.streams.gnss import GNSS
from steam_dicp_ros.io.streams.listed import STREAMS, stream_of
from steam_dicp_ros.io.streams.stream import SensorMessage, Stream
from steam_dicp_ros.scan import Scan

_SAME_CLOCK_NS = 2 * 10**9


class Reading(NamedTuple):
    number: int  # of the scan in the recording
    cloud: Cloud
    scan: Scan
    decode_seconds: float
    messages: list[SensorMessage]  # of other sensors, since the reading before


class ScanReader:
    def __init__(
        self,
        recording: Recording,
        config: Config,
        one_frame: bool = False,
        streams: Sequence[Stream] = (),
        all_lidars: bool = False,
        for_odometry: bool = False,
    ) -> None:
        """With `one_frame`, a lidar's clouds in another frame than its first are skipped."""
        self._names = recording.lidars if all_lidars else ()
        if recording.lidars:
            config = config.updated({"lidars": recording.lidars})
        self._decoders = {
            name: Decoder(config.of_lidar(index), for_odometry) for index, name in enumerate(self._names or ("",))
        }
        self.decoder, self.skips = next(iter(self._decoders.values())), Skips()  # the first lidar's
        self._recording, self._one_frame = recording, one_frame
        self._feeds = [Feed(stream, recording.messages(stream), stream.is_used(config)) for stream in streams]

    def read(self, clouds: Iterable[Cloud | ScanError], start: int = 0) -> Iterator[Reading]:
        """The first lidar's `clouds`, numbered from `start`, and among them any other's as they were recorded.

        Raises `InputError` if none can be decoded.
        """
        frames: dict[str, str] = {}
        for number, cloud in self._merged(clouds, start):
            began = time.perf_counter()
            try:
                if isinstance(cloud, ScanError):
                    raise cloud
                cloud.require_frame(frames.get(cloud.sensor) if self._one_frame else None)
                scan = self._decoders[cloud.sensor].decode(cloud)
            except ScanError as error:
                self.skips.add(error, f"scan {number}")
            else:
                seconds = time.perf_counter() - began
                yield Reading(number, cloud, scan, seconds, [one for feed in self._feeds for one in feed.take(scan)])
                frames[cloud.sensor] = cloud.frame_id
        if not frames:
            raise self.skips.nothing_usable(self._recording)

    def _merged(self, clouds: Iterable[Cloud | ScanError], start: int) -> Iterator[tuple[int, Cloud | ScanError]]:
        """Other lidars begin with the first one's scan `start`, and end with its last unless that ends the topic."""
        if not self._names:
            yield from enumerate(clouds, start)
            return
        first, *others = (
            _by_arrival(name, self._recording.other_clouds(name) if index else clouds, 0 if index else start)
            for index, name in enumerate(self._names)
        )
        begun = start == 0
        for _, name, number, cloud in heapq.merge(first, *others, key=lambda one: one[0]):
            begun = begun or name == self._names[0]
            if cloud is None and name == self._names[0] and number != self._recording.count:
                return
            if cloud is not None and begun:
                yield number, cloud


def _by_arrival(
    name: str, clouds: Iterable[Cloud | ScanError], start: int
) -> Iterator[tuple[int, str, int, Cloud | ScanError | None]]:
    """When each was recorded, the lidar's name, its number and itself. At the end, None with the next number."""
    recorded_ns, number = 0, start
    for cloud in clouds:
        if isinstance(cloud, Cloud):
            cloud, recorded_ns = replace(cloud, sensor=name), cloud.arrival_ns or cloud.stamp_ns
        yield recorded_ns, name, number, cloud
        number += 1
    yield recorded_ns, name, number, None


def read_scans(
    recording: Recording, config: Config, start: int = 0, stop: int | None = None
) -> Iterator[tuple[Scan, str]]:
    """Each scan that can be decoded, and its frame."""
    readings = ScanReader(recording, config).read(recording.clouds(start, stop), start)
    return ((reading.scan, reading.cloud.frame_id) for reading in readings)


def read_for_replay(
    recording: Recording, config: Config, start: int = 0, stop: int | None = None
) -> Iterator[tuple[int, Cloud | SensorMessage]]:
    """Clouds with the Aeva driver's fields, and other samples, each with the time at which a driver would send it."""
    waiting, last_ns = {stream: deque[SensorMessage]() for stream in STREAMS}, None
    reader = ScanReader(recording, config, streams=STREAMS, all_lidars=True)
    for reading in reader.read(recording.clouds(start, stop), start):
        cloud = aeva_cloud(reading.scan, reading.cloud.frame_id).require_ros_stamp()
        end_ns = cloud.stamp_ns + round(1e9 * max(reading.scan.time_span()[1], 0.0))
        if last_ns is not None and recording.lidars:  # the time of the replay runs on, whatever another lidar's does
            if abs(end_ns - last_ns) < _SAME_CLOCK_NS:
                end_ns = max(end_ns, last_ns)
            elif cloud.sensor != recording.lidars[0]:
                end_ns = last_ns
        last_ns = end_ns
        for message in (one for one in reading.messages if is_ros_time(one.sample.stamp_ns)):
            waiting[stream_of(message)].append(message)
        due = (_due(messages, end_ns, stream is not GNSS) for stream, messages in waiting.items())
        yield from heapq.merge(*due, key=lambda one: one[0])
        yield end_ns, cloud


def _due(waiting: deque[SensorMessage], end_ns: int, is_awaited: bool) -> Iterator[tuple[int, SensorMessage]]:
    """Those up to a scan's end, and the first one after it if the estimator would wait for that."""
    while waiting:
        stamp_ns = waiting[0].sample.stamp_ns
        on_the_clock = abs(stamp_ns - end_ns) < _SAME_CLOCK_NS or (stamp_ns < end_ns and _runs_up_to(waiting, end_ns))
        is_last = on_the_clock and stamp_ns >= end_ns
        if is_awaited or not is_last:
            yield min(stamp_ns, end_ns) if on_the_clock else end_ns, waiting.popleft()
        if is_last:
            return


def _runs_up_to(waiting: deque[SensorMessage], end_ns: int) -> bool:
    """As samples do that were recorded during a gap in the scans."""
    return abs(waiting[-1].sample.stamp_ns - end_ns) < _SAME_CLOCK_NS
