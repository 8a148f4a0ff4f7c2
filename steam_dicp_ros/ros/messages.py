"""From the package's types to ROS messages."""

import array
from importlib import import_module
from typing import Any

import numpy as np
from builtin_interfaces.msg import Time
from geometry_msgs.msg import (
    Point,
    Pose,
    PoseStamped,
    Quaternion,
    Transform,
    TransformStamped,
    Vector3,
)
from nav_msgs.msg import Odometry
from sensor_msgs.msg import PointCloud2, PointField
from std_msgs.msg import Header

from steam_dicp_ros.core.numerics.rotations import poses_from_quaternions
from steam_dicp_ros.core.numerics.se3 import quaternion
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.estimate import Estimate
from steam_dicp_ros.io.cloud import Cloud
from steam_dicp_ros.io.streams.listed import stream_of
from steam_dicp_ros.io.streams.stream import SensorMessage, fill_message
from steam_dicp_ros.ros.full_ros import point_cloud2


def time_message(stamp_ns: int) -> Time:
    return Time(sec=stamp_ns // 10**9, nanosec=stamp_ns % 10**9)


def header(stamp_ns: int, frame: str) -> Header:
    return Header(stamp=time_message(stamp_ns), frame_id=frame)


def stamp_of(message: Any) -> int:
    return int(message.header.stamp.sec * 10**9 + message.header.stamp.nanosec)


def cloud_message(cloud: Cloud) -> PointCloud2:
    """For a cloud that was made from records."""
    head = header(cloud.stamp_ns, cloud.frame_id)
    fields = _fields(cloud)
    if point_cloud2 is not None and cloud.width:
        return point_cloud2.create_cloud(head, fields, cloud.data.view(point_cloud2.dtype_from_fields(fields)))
    message = PointCloud2(
        header=head, height=1, width=cloud.width, fields=fields, point_step=cloud.point_step, row_step=cloud.row_step
    )
    data = array.array("B")
    data.frombytes(cloud.data)
    message.data = data
    return message


def with_points(source: Cloud, stamp_ns: int, points: Array, kept: Array | None) -> PointCloud2:
    """A copy with other x, y and z at the indices `kept`. The rest are NaN, or zero in integer fields."""
    layout = {name: getattr(source, name) for name in ("height", "width", "is_bigendian", "point_step", "row_step")}
    message, data = (
        PointCloud2(header=header(stamp_ns, source.frame_id), fields=_fields(source), **layout),
        array.array("B"),
    )
    data.frombytes(source.data)
    message.data, message.is_dense = data, kept is None
    cloud = Cloud.from_message(message)
    for axis, values in zip("xyz", points.T, strict=True):
        grid = cloud.grid(axis)
        whole, unset = (values, np.nan) if grid.dtype.kind == "f" else (np.rint(values), 0)
        if kept is None:
            grid[:] = whole.reshape(grid.shape)
        else:
            grid[:] = unset
            grid.flat[kept] = whole
    return message


def message_type(name: str) -> type:
    """From a name such as sensor_msgs/msg/Imu."""
    module, _, kind = name.replace("/", ".").rpartition(".")
    return getattr(import_module(module), kind)


def sensor_message(one: SensorMessage) -> Any:
    stream = stream_of(one)
    message = message_type(stream.message_types[0])(header=header(one.sample.stamp_ns, one.frame_id))
    return fill_message(message, stream.to_fields(one.sample))


def fill_odometry(message: Odometry, estimate: Estimate, odom_frame: str, base_frame: str) -> Odometry:
    """In place: making a new message takes several times as long."""
    head, pose, twist = message.header, message.pose.pose, message.twist.twist
    head.stamp.sec, head.stamp.nanosec = divmod(estimate.stamp_ns, 10**9)
    head.frame_id, message.child_frame_id = odom_frame, base_frame
    pose.position.x, pose.position.y, pose.position.z = estimate.pose[:3, 3].tolist()
    pose.orientation.x, pose.orientation.y, pose.orientation.z, pose.orientation.w = quaternion(estimate.pose).tolist()
    twist.linear.x, twist.linear.y, twist.linear.z, twist.angular.x, twist.angular.y, twist.angular.z = (
        estimate.twist.tolist()
    )
    message.pose.covariance[:] = estimate.pose_covariance.ravel()
    message.twist.covariance[:] = estimate.twist_covariance.ravel()
    return message


def pose_message(stamp_ns: int, frame: str, pose: Array) -> PoseStamped:
    x, y, z = pose[:3, 3].tolist()
    return PoseStamped(
        header=header(stamp_ns, frame), pose=Pose(position=Point(x=x, y=y, z=z), orientation=_orientation(pose))
    )


def transform_message(stamp_ns: int, parent: str, child: str, pose: Array) -> TransformStamped:
    transform = Transform(translation=_vector(pose[:3, 3]), rotation=_orientation(pose))
    return TransformStamped(header=header(stamp_ns, parent), child_frame_id=child, transform=transform)


def pose_matrix(position: Point | Vector3, turn: Quaternion) -> Array:
    return poses_from_quaternions(
        np.array([position.x, position.y, position.z]), np.array([turn.x, turn.y, turn.z, turn.w])
    )


def _fields(cloud: Cloud) -> list[PointField]:
    return [
        PointField(name=name, offset=offset, datatype=kind, count=count) for name, offset, kind, count in cloud.fields
    ]


def _vector(values: Array) -> Vector3:
    x, y, z = values.tolist()
    return Vector3(x=x, y=y, z=z)


def _orientation(pose: Array) -> Quaternion:
    x, y, z, w = quaternion(pose).tolist()
    return Quaternion(x=x, y=y, z=z, w=w)
