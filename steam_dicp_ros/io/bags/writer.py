"""Writing clouds as a ROS 2 bag."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Nodetype, Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import StoragePlugin, Writer
from scipy.spatial.transform import Rotation

from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.io.bags.bag import POINT_CLOUD, TF_MESSAGE, typestore
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.streams.listed import STREAMS, stream_of
from steam_dicp_ros.io.streams.stream import SensorMessage, fill_message

_VERSION = 8  # 9 stores QoS as a list, which Humble cannot read
_FOREVER = QosTime(0, 0)
_LATCHED = Qos(
    QosHistory.KEEP_LAST,
    1,
    QosReliability.RELIABLE,
    QosDurability.TRANSIENT_LOCAL,
    _FOREVER,
    _FOREVER,
    QosLiveliness.AUTOMATIC,
    _FOREVER,
    False,
)


def write_bag(
    path: Path,
    messages: Iterable[tuple[int, Cloud | SensorMessage]],
    topics: Sequence[str],
    storage: str,
    transforms: dict[str, tuple[str, Array]],
) -> int:
    """Messages with their times, on the `topics` for clouds and for each of `STREAMS`. Gives the number of clouds.

    A cloud that names its lidar goes on a topic of that name.
    The bag is closed properly even if reading fails or is interrupted.
    """
    store, count, logged_ns = typestore("cdr"), 0, 0
    writer = Writer(path, version=_VERSION, storage_plugin=StoragePlugin[storage.upper()])  # type: ignore[arg-type]
    connections: dict[str, Any] = {}

    def write(topic: str, message: Any, **options: Any) -> None:
        if topic not in connections:
            connections[topic] = writer.add_connection(topic, message.__msgtype__, typestore=store, **options)
        writer.write(connections[topic], logged_ns, store.serialize_cdr(message, message.__msgtype__))

    writer.open()
    try:
        for due_ns, one in messages:
            logged_ns = max(due_ns, logged_ns + 1)  # players sort by this, and the order must hold
            if transforms and not connections:
                write("/tf_static", _tf_message(transforms, due_ns), offered_qos_profiles=[_LATCHED])
            if isinstance(one, Cloud):
                write("/" + one.sensor.lstrip("/") if one.sensor else topics[0], cloud_message(one))
                count += 1
            else:
                write(topics[1 + STREAMS.index(stream_of(one))], sensor_message(one))
    finally:
        writer.close()
    return count


def sensor_message(one: SensorMessage) -> Any:
    stream = stream_of(one)
    fields = stream.to_fields(one.sample) | {"header": _header(one.sample.stamp_ns, one.frame_id)}
    return fill_message(_zeros(stream.message_types[0]), fields)


def _zeros(kind: str) -> Any:
    """A message of a type that consists of numbers, arrays of floats and other such messages."""
    store, values = typestore("cdr"), list[Any]()
    for _, (node, detail) in store.fielddefs[kind][1]:
        if node is Nodetype.NAME:
            values.append(_zeros(detail))
        else:
            values.append(np.zeros(detail[1]) if node is Nodetype.ARRAY else 0)
    return store.types[kind](*values)


def cloud_message(cloud: Cloud) -> Any:
    types = typestore("cdr").types
    fields = [types["sensor_msgs/msg/PointField"](*field) for field in cloud.fields]
    layout = cloud.height, cloud.width, fields, cloud.is_bigendian, cloud.point_step, cloud.row_step
    return types[POINT_CLOUD](
        _header(cloud.stamp_ns, cloud.frame_id), *layout, np.frombuffer(cloud.data, np.uint8), False
    )


def _header(stamp_ns: int, frame: str) -> Any:
    types = typestore("cdr").types
    return types["std_msgs/msg/Header"](types["builtin_interfaces/msg/Time"](*divmod(stamp_ns, 10**9)), frame)


def _tf_message(transforms: dict[str, tuple[str, Array]], stamp_ns: int) -> Any:
    def make(name: str, *values: Any) -> Any:
        return typestore("cdr").types[f"geometry_msgs/msg/{name}"](*values)

    items = []
    for child, (parent, pose) in transforms.items():
        turn = make("Quaternion", *Rotation.from_matrix(pose[:3, :3]).as_quat())
        transform = make("Transform", make("Vector3", *pose[:3, 3]), turn)
        items.append(make("TransformStamped", _header(stamp_ns, parent), child, transform))
    return typestore("cdr").types[TF_MESSAGE](items)
