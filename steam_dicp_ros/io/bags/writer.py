"""Writing clouds as a ROS 2 bag."""

from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from rosbags.interfaces import Qos, QosDurability, QosHistory, QosLiveliness, QosReliability, QosTime
from rosbags.rosbag2 import StoragePlugin, Writer
from scipy.spatial.transform import Rotation

from steam_dicp_ros.io.bags.bag import POINT_CLOUD, TF_MESSAGE, typestore
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.runtime.arrays import Array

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
    path: Path, clouds: Iterable[Cloud], topic: str, storage: str, transforms: dict[str, tuple[str, Array]]
) -> int:
    """Gives the number of clouds. The bag is closed properly even if reading them fails or is interrupted."""
    store, count, logged_ns = typestore("cdr"), 0, 0
    writer = Writer(path, version=_VERSION, storage_plugin=StoragePlugin[storage.upper()])  # type: ignore[arg-type]
    writer.open()
    try:
        points = writer.add_connection(topic, POINT_CLOUD, typestore=store)
        for cloud in clouds:
            logged_ns = max(cloud.stamp_ns, logged_ns + 1)  # players sort by this, and the order must hold
            if count == 0 and transforms:
                static = writer.add_connection(
                    "/tf_static", TF_MESSAGE, typestore=store, offered_qos_profiles=[_LATCHED]
                )
                writer.write(
                    static, logged_ns, store.serialize_cdr(_tf_message(transforms, cloud.stamp_ns), TF_MESSAGE)
                )
            writer.write(points, logged_ns, store.serialize_cdr(cloud_message(cloud), POINT_CLOUD))
            count += 1
    finally:
        writer.close()
    return count


def cloud_message(cloud: Cloud) -> Any:
    types = typestore("cdr").types
    fields = [types["sensor_msgs/msg/PointField"](*field, 1) for field in cloud.fields]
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
