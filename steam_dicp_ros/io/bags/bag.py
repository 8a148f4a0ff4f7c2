"""A bag as a recording: its files in order, its point cloud topic, and its static transforms."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from itertools import islice
from logging import WARNING
from pathlib import Path, PurePosixPath
from typing import Any

import numpy as np

from steam_dicp_ros.core.numerics.rotations import poses_from_quaternions
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import Notices, log
from steam_dicp_ros.errors import InputError, ScanError
from steam_dicp_ros.io.bags.files import BagFiles
from steam_dicp_ros.io.bags.topics import Message, Storage, Topic
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.decoder import DOPPLER_NAMES, find_field
from steam_dicp_ros.io.recording import GroundTruth, Recording
from steam_dicp_ros.io.streams.imu import IMU
from steam_dicp_ros.io.streams.listed import STREAMS
from steam_dicp_ros.io.streams.stream import SensorMessage, Stream
from steam_dicp_ros.io.trajectories import read_trajectory
from steam_dicp_ros.io.undecoded import advice_on_topics

POINT_CLOUD, TF_MESSAGE = "sensor_msgs/msg/PointCloud2", "tf2_msgs/msg/TFMessage"
_SENSOR_TYPES = {POINT_CLOUD, *(name for stream in STREAMS for name in stream.message_types)}
MISSING_LIBRARY = "bags need the Python packages rosbags and mcap: pip install rosbags mcap"
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"


class Bag(Recording):
    """Several bags that were recorded at the same time, each with topics of its own, count as one."""

    def __init__(self, path: Path, bags: BagFiles, topics: Sequence[str], wanted: Mapping[str, str]) -> None:
        """`wanted` has the topics that the user chose for streams, by their names."""
        self.path, self.format = path, "bag"
        self._notices = Notices()
        self._files: list[tuple[Path, Storage, dict[str, Topic]]] = []
        self._bag_of: dict[str, str] = {}  # for each sensor's topic, the bag that it is read from
        for name in bags:
            for file in bags[name]:
                self._add(file, name, bags)
        if not self._files:
            raise InputError(self.damage)
        files = next(iter(bags.values()))
        if path.is_dir() and len(bags) == 1 and files[0].suffix != ".bag" and not (path / "metadata.yaml").exists():
            log.warning(f"{path} has no metadata.yaml; reading its {len(files)} storage file(s) directly")
        if self.damage:
            log.warning(f"{self.damage}; reading what is there")
        self._types = {name: info.type for _, _, topics in self._files for name, info in topics.items()}
        self._chosen = {name: self._choose(name) for name in topics}
        self.topic = self._chosen[topics[0]] if topics else self._choose(None)
        self.lidars = tuple(topics) if len(topics) > 1 else ()
        self.count = self._count(self.topic)
        self._streams = {stream: self._candidates(stream, wanted.get(stream.name)) for stream in STREAMS}
        meant = [name for one in STREAMS if one is IMU or one.name in wanted for name in self._streams[one]]
        for topic in (*self._chosen.values(), *meant):
            if self._bag_of.get(topic) != self._bag_of.get(self.topic) and not self._overlap(topic, self.topic):
                raise self._not_one_recording(bags, f"{topic} and {self.topic} were not recorded at the same time")

    def clouds(self, start: int = 0, stop: int | None = None) -> Iterator[Cloud | ScanError]:
        return (_as_cloud(*message) for message in islice(self._messages(self.topic), start, stop))

    def other_clouds(self, lidar: str) -> Iterator[Cloud | ScanError]:
        return (_as_cloud(*message) for message in self._messages(self._chosen[lidar]))

    def ground_truth(self) -> GroundTruth | None:
        path = self.path / "groundtruth.tum"
        truth = read_trajectory(path) if path.is_file() else None
        return None if truth is None or truth.stamps_ns is None else GroundTruth(truth)

    def messages(self, stream: Stream) -> Iterator[SensorMessage]:
        if len(topics := self.stream_topics(stream)) > 1:
            raise InputError(f"{self.path} has several {stream.noun}s; choose with {stream.flag}: {', '.join(topics)}")
        for encoding, (recorded_ns, data) in self._messages(topics[0]) if topics else ():
            try:
                yield stream.read_message(_deserialize(encoding, data, self._types[topics[0]]), recorded_ns)
            except ScanError as error:
                self._notices.once(WARNING, f"a sample of the {stream.noun} was skipped: {error}", stream.name)

    def stream_topics(self, stream: Stream) -> list[str]:
        return [name for name in self._streams[stream] if self._count(name) != 0]

    def static_transforms(self) -> dict[str, tuple[str, Array]]:
        tree = {}
        names = [name for name, kind in self._types.items() if name.endswith("tf_static") and kind == TF_MESSAGE]
        for encoding, (_, data) in (message for name in names for message in self._messages(name)):
            try:
                for item in _deserialize(encoding, data, TF_MESSAGE).transforms:
                    at, turn = item.transform.translation, item.transform.rotation
                    values = np.array([at.x, at.y, at.z, turn.x, turn.y, turn.z, turn.w])
                    parent, child = item.header.frame_id.lstrip("/"), item.child_frame_id.lstrip("/")
                    if _is_valid_link(parent, child, values):
                        tree[child] = parent, poses_from_quaternions(values[:3], values[3:])
                    else:
                        log.warning(f"the static transform from {parent!r} to {child!r} is skipped, as tf2 would")
            except ScanError as error:
                log.warning(f"a static transform was skipped: {error}")
        return tree

    def topics(self) -> list[str]:
        counts = {name: "?" if (count := self._count(name)) is None else count for name in self._types}
        return [f"{name} ({kind}, {counts[name]} messages)" for name, kind in sorted(self._types.items())]

    def _add(self, file: Path, bag: str, bags: BagFiles) -> None:
        try:
            from steam_dicp_ros.io.bags.storage import open_storage
        except ImportError:
            raise InputError(MISSING_LIBRARY) from None
        try:
            storage = open_storage(file)
            topics = storage.topics()
        except Exception as error:  # the libraries raise all kinds on damaged files
            self.damage = f"{file} cannot be read as a bag: {_describe(error)}"
            return
        if not storage.intact:
            self.damage = (
                f"{file} is cut off or damaged" if topics else f"{file} is not a bag, or is cut off at its start"
            )
        for name, topic in list(topics.items()):
            if topic.type in _SENSOR_TYPES and topic.count != 0 and self._bag_of.setdefault(name, bag) != bag:
                if topic.type == POINT_CLOUD:
                    raise self._not_one_recording(bags, f"more than one has {name}")
                del topics[name]  # each lidar's bag has recorded the IMU too
        if topics or storage.intact:
            self._files.append((file, storage, topics))

    def _not_one_recording(self, bags: BagFiles, cause: str) -> InputError:
        names = sorted(name if files[0].parent != self.path else files[0].name for name, files in bags.items())
        return InputError(f"{self.path} holds several bags, and {cause}; give one of them: {', '.join(names)}")

    def _overlap(self, *topics: str) -> bool:
        """Whether each topic goes on until all have begun. One without messages does not count."""
        times = [(message.recorded_ns for _, message in self._messages(topic)) for topic in topics]
        begun = [(first, rest) for rest in times if (first := next(rest, None)) is not None]
        latest = max((first for first, _ in begun), default=0)
        return all(first == latest or any(one >= latest for one in rest) for first, rest in begun)

    def _count(self, topic: str) -> int | None:
        counts = [topics[topic].count for _, _, topics in self._files if topic in topics]
        return None if None in counts else sum(filter(None, counts))

    def _messages(self, topic: str) -> Iterator[tuple[str, Message]]:
        for file, storage, topics in self._files:
            try:
                for message in storage.messages(topic) if topic in topics else ():
                    yield topics[topic].encoding, message
            except Exception as error:
                if storage.intact:
                    self.damage = f"{file} is cut off or damaged: {_describe(error)}"
                    log.warning(f"{self.damage}; the scans before that point are kept")

    def _choose(self, wanted: str | None) -> str:
        clouds = sorted(name for name, kind in self._types.items() if kind == POINT_CLOUD)
        if not clouds:
            advice, topics = advice_on_topics(self._types), ", ".join(self.topics()) or "none"
            raise InputError(f"{self.path} has no PointCloud2 topic. {advice}Its topics: {topics}")
        if wanted is not None:
            matching = [name for name in clouds if name.lstrip("/") == wanted.lstrip("/")]
            if not matching:
                advice = advice_on_topics({name: kind for name, kind in self._types.items() if name == wanted})
                raise InputError(f"{self.path} has no PointCloud2 topic {wanted}; it has {', '.join(clouds)}. {advice}")
            return matching[0]
        candidates = [name for name in clouds if self._count(name) != 0] or clouds
        if len(candidates) > 1:
            speeds = {name: speed for name in candidates if (speed := self._typical_doppler(name)) is not None}
            raw = [name for name in speeds if "compensated" not in name.lower()]
            candidates = [name for name in raw if speeds[name] > 0.5] or raw or list(speeds) or candidates
        if len(candidates) > 1:
            raise InputError(
                f"{self.path} has several point cloud topics; choose one or more with --topic: {', '.join(clouds)}"
            )
        log.info(f"reading the topic {candidates[0]}")
        return candidates[0]

    def _candidates(self, stream: Stream, wanted: str | None) -> list[str]:
        """The topic wanted, or else all. Of IMUs, those whose namespace has most in common with the cloud's."""
        names = sorted(name for name, kind in self._types.items() if kind in stream.message_types)
        if wanted is not None:
            matching = [name for name in names if name.lstrip("/") == wanted.lstrip("/")]
            if not matching:
                raise InputError(
                    f"{self.path} has no {stream.kinds} topic {wanted}; it has {', '.join(names) or 'none'}"
                )
            return matching
        shared = {
            name: len(set(PurePosixPath(name).parents) & set(PurePosixPath(self.topic).parents)) for name in names
        }
        return [name for name in names if stream is not IMU or shared[name] == max(shared.values())]

    def _typical_doppler(self, topic: str) -> float | None:
        """The median speed in the topic's first readable cloud, which compensation leaves near zero."""
        for message in islice(self._messages(topic), 5):
            cloud = _as_cloud(*message)
            if isinstance(cloud, Cloud) and (name := find_field(cloud, DOPPLER_NAMES)):
                try:
                    return float(np.median(np.abs(np.nan_to_num(cloud.column(name).astype(float)))))
                except ScanError:
                    continue
        return None


@cache
def typestore(encoding: str) -> Any:
    from rosbags.typesys import Stores, get_types_from_msg, get_typestore

    store = get_typestore(Stores.ROS1_NOETIC if encoding == "ros1" else Stores.ROS2_HUMBLE)
    if TF_MESSAGE not in store.types:
        store.register(get_types_from_msg("geometry_msgs/TransformStamped[] transforms", TF_MESSAGE))
    return store


def _deserialize(encoding: str, data: bytes, kind: str) -> Any:
    import zstandard

    if encoding not in ("cdr", "ros1"):
        raise ScanError(f"the message is encoded as {encoding!r}, not as cdr or ros1")
    store = typestore(encoding)
    try:
        if encoding == "cdr" and data[:4] == _ZSTD_MAGIC:
            data = zstandard.ZstdDecompressor().decompressobj().decompress(data)
        return store.deserialize_cdr(data, kind) if encoding == "cdr" else store.deserialize_ros1(data, kind)
    except Exception as error:
        raise ScanError(f"the message is not a valid {kind}: {_describe(error)}") from None


def _as_cloud(encoding: str, message: Message) -> Cloud | ScanError:
    try:
        return Cloud.from_message(
            _deserialize(encoding, message.data, POINT_CLOUD), message.recorded_ns
        ).require_points()
    except ScanError as error:
        return error


def _describe(error: Exception) -> str:
    return str(error)[:200] or type(error).__name__


def _is_valid_link(parent: str, child: str, values: Array) -> bool:
    """By the rules of tf2: two different frames, a finite position, and a quaternion of unit length to 0.5 %."""
    is_finite = bool(np.all(np.abs(values) < 1e9))
    return "" != parent != child != "" and is_finite and bool(abs(values[3:] @ values[3:] - 1.0) < 0.01)
