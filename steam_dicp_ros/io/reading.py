"""The one loop that reads a recording: it decodes each cloud, or skips it and counts the cause."""

import heapq
import time
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError, ScanError
from steam_dicp_ros.io.cloud import Cloud, aeva_cloud, is_ros_time
from steam_dicp_ros.io.decoder import Decoder
from steam_dicp_ros.io.imu_messages import ImuMessage, OneImu
from steam_dicp_ros.io.recording import Recording
from steam_dicp_ros.io.skips import Skips
from steam_dicp_ros.scan import Scan

# A scan comes with the IMU samples that were recorded up to this long after it, since a bag may log it at its start.
_IMU_AHEAD_NS = 300_000_000
_IMU_OFFSET_NS = 1_300_000_000  # or up to this long, for an IMU whose clock is ahead
_IMU_BEFORE_NS = 1_500_000_000  # of samples before the first scan are kept
_SAME_CLOCK_NS = 2 * 10**9


class Reading(NamedTuple):
    number: int  # of the scan in the recording
    cloud: Cloud
    scan: Scan
    decode_seconds: float
    imu: list[ImuMessage]  # since the reading before


class ScanReader:
    def __init__(
        self,
        recording: Recording,
        config: Config,
        one_frame: bool = False,
        with_imu: bool = False,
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
        self._recording, self._one_frame, self._imu_required = recording, one_frame, config.use_imu
        self._imu = filter(OneImu().admits, recording.imu_messages() if with_imu else ())
        self._next_imu: ImuMessage | None = None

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
                yield Reading(number, cloud, scan, seconds, self._imu_for(scan, is_first=not frames))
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

    def _imu_for(self, scan: Scan, is_first: bool) -> list[ImuMessage]:
        recorded_ns, messages = scan.stamp_ns if scan.arrival_ns is None else scan.arrival_ns, []
        try:
            while message := self._next_imu or next(self._imu, None):
                self._next_imu = message if _is_later(message, scan, recorded_ns) else None
                if self._next_imu:
                    break
                if not is_first or message.arrival_ns > recorded_ns - _IMU_BEFORE_NS:
                    messages.append(message)
        except InputError as error:
            if is_first and self._imu_required:
                raise
            log.warning(f"going on without the IMU: {error}")
        return messages


def _is_later(message: ImuMessage, scan: Scan, recorded_ns: int) -> bool:
    """Than the scan needs. Samples of a loop or of a stepped clock must not come early: they would clear the rest."""
    goes_on = abs(message.sample.stamp_ns - scan.stamp_ns) < _IMU_OFFSET_NS
    return message.arrival_ns > recorded_ns + (_IMU_OFFSET_NS if goes_on else _IMU_AHEAD_NS)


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
) -> Iterator[tuple[int, Cloud | ImuMessage]]:
    """Clouds with the Aeva driver's fields, and IMU samples, each with the time at which a driver would send it."""
    waiting: deque[ImuMessage] = deque()
    last_ns = None
    for reading in ScanReader(recording, config, with_imu=True, all_lidars=True).read(
        recording.clouds(start, stop), start
    ):
        cloud = aeva_cloud(reading.scan, reading.cloud.frame_id).require_ros_stamp()
        end_ns = cloud.stamp_ns + round(1e9 * max(reading.scan.time_span()[1], 0.0))
        if last_ns is not None and recording.lidars:  # the time of the replay runs on, whatever another lidar's does
            if abs(end_ns - last_ns) < _SAME_CLOCK_NS:
                end_ns = max(end_ns, last_ns)
            elif cloud.sensor != recording.lidars[0]:
                end_ns = last_ns
        last_ns = end_ns
        waiting.extend(one for one in reading.imu if is_ros_time(one.sample.stamp_ns))
        while waiting:  # up to the first sample after the scan, which the estimator would wait for
            stamp_ns = waiting[0].sample.stamp_ns
            on_the_clock = abs(stamp_ns - end_ns) < _SAME_CLOCK_NS
            yield min(stamp_ns, end_ns) if on_the_clock else end_ns, waiting.popleft()
            if on_the_clock and stamp_ns >= end_ns:
                break
        yield end_ns, cloud
