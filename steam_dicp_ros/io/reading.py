"""The one loop that reads a recording: it decodes each cloud, or skips it and counts the cause."""

import time
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from steam_dicp_ros.config import Config
from steam_dicp_ros.errors import ScanError
from steam_dicp_ros.io.cloud import Cloud, aeva_cloud
from steam_dicp_ros.io.decoder import Decoder
from steam_dicp_ros.io.recording import Recording
from steam_dicp_ros.io.skips import Skips
from steam_dicp_ros.scan import Scan


class Reading(NamedTuple):
    number: int  # of the scan in the recording
    cloud: Cloud
    scan: Scan
    decode_seconds: float


class ScanReader:
    def __init__(self, recording: Recording, config: Config, one_frame: bool = False) -> None:
        """With `one_frame`, clouds in another frame than the first are skipped."""
        self.decoder, self.skips = Decoder(config), Skips()
        self._recording, self._one_frame = recording, one_frame

    def read(self, clouds: Iterable[Cloud | ScanError], start: int = 0) -> Iterator[Reading]:
        """The recording's `clouds`, numbered from `start`. Raises `InputError` if none can be decoded."""
        frame_id = None
        for number, cloud in enumerate(clouds, start):
            began = time.perf_counter()
            try:
                if isinstance(cloud, ScanError):
                    raise cloud
                scan = self.decoder.decode(cloud.require_frame(frame_id if self._one_frame else None))
            except ScanError as error:
                self.skips.add(error, f"scan {number}")
            else:
                frame_id = cloud.frame_id
                yield Reading(number, cloud, scan, time.perf_counter() - began)
        if frame_id is None:
            raise self.skips.nothing_usable(self._recording)


def read_scans(
    recording: Recording, config: Config, start: int = 0, stop: int | None = None
) -> Iterator[tuple[Scan, str]]:
    """Each scan that can be decoded, and its frame."""
    readings = ScanReader(recording, config).read(recording.clouds(start, stop), start)
    return ((reading.scan, reading.cloud.frame_id) for reading in readings)


def read_as_aeva(recording: Recording, config: Config, start: int = 0, stop: int | None = None) -> Iterator[Cloud]:
    return (aeva_cloud(scan, frame).require_ros_stamp() for scan, frame in read_scans(recording, config, start, stop))
