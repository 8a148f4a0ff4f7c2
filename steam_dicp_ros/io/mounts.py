"""Where a recording says that its sensors are."""

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import mount_from_pose, pose_from_mount
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.recording import IMU_FRAME, SENSOR_FRAME, Recording
from steam_dicp_ros.io.streams.gnss import GNSS
from steam_dicp_ros.io.streams.imu import IMU
from steam_dicp_ros.io.streams.stream import SensorMessage, Stream, unlinked_frame
from steam_dicp_ros.io.streams.wheels import WHEELS

Tree = dict[str, tuple[str, Array]]  # for each child frame, its parent and T_parent_child
_TIME_OFFSETS = "imu_time_offset", "wheel_time_offset", "gnss_time_offset"


def with_recorded_mount(config: Config, recording: Recording) -> Config:
    """The configuration with those mounts filled in that it calls for and does not give."""
    if not recording.lidars:
        own = sum(config.lidar_time_offsets[:1])  # a lone lidar keeps its own clock
        offsets = {name: getattr(config, name) - own for name in _TIME_OFFSETS}
        config = _with_lidar_mount(config.of_lidar(0).updated(offsets), recording)
    else:
        config = _with_lidar_mounts(config.updated({"lidars": recording.lidars}), recording)
    config = _with_place(_with_imu_mount(config, recording), recording, WHEELS, "wheel_mount", 6)
    return _with_place(config, recording, GNSS, "gnss_antenna", 3)


def links_to_forward(recording: Recording) -> Tree:
    """For /tf_static of a replay or a converted bag."""
    links = recording.static_transforms() or {}
    if (imu_mount := recording.imu_mount()) is not None:
        links[IMU_FRAME] = SENSOR_FRAME, imu_mount
    for lidar in recording.lidars[1:]:  # a data set names its frames after its lidars
        if (first := recording.mount()) is not None and (mount := recording.mount(lidar)) is not None:
            links[lidar] = recording.lidars[0], np.linalg.inv(first) @ mount
    return links


def _with_lidar_mounts(config: Config, recording: Recording) -> Config:
    if config.lidar_mounts:
        return config
    config, tree = _with_lidar_mount(config, recording), links_to_forward(recording)
    clouds, mounts = [recording.first_cloud(lidar) for lidar in config.lidars], list[float]()
    for lidar, cloud in zip(config.lidars, clouds, strict=True):
        if cloud is None or clouds[0] is None:
            raise InputError(f"{recording.path} has no readable cloud on {lidar}; leave that lidar out")
        pose = pose_in(tree, clouds[0].frame_id, cloud.frame_id)
        if pose is None or (mounts and cloud.frame_id == clouds[0].frame_id):
            raise InputError(
                f"/tf_static in {recording.path} does not place the frame {cloud.frame_id!r} of {lidar} apart from "
                f"the first lidar's, {clouds[0].frame_id!r}. Set lidar_mounts."
            )
        mounts += mount_from_pose(pose_from_mount(config.sensor_mount) @ pose)
    return config.updated({"lidar_mounts": mounts})


def _with_lidar_mount(config: Config, recording: Recording) -> Config:
    if not config.base_frame or config.sensor_mount:
        return config
    base, cloud, tree = config.base_frame.lstrip("/"), recording.first_cloud(), recording.static_transforms()
    if cloud is None or cloud.frame_id == base:
        return config
    if tree is None:
        if (mount := recording.mount()) is not None:
            return config.updated({"sensor_mount": mount_from_pose(mount)})
        log.warning(f"a data set has no transform to base_frame {base!r}: poses are the lidar's. Set sensor_mount.")
        return config.updated({"base_frame": ""})
    if (mount := pose_in(tree, base, cloud.frame_id)) is None:
        frames = ", ".join(sorted({*tree, *(parent for parent, _ in tree.values())})) or "none"
        raise InputError(
            f"/tf_static in {recording.path} does not link base_frame {base!r} to the cloud's frame "
            f"{cloud.frame_id!r} (its frames: {frames}). Set sensor_mount, or another base_frame."
        )
    return config.updated({"sensor_mount": mount_from_pose(mount)})


def _first_message(config: Config, recording: Recording, stream: Stream) -> SensorMessage | None:
    """None if the stream is not used."""
    if not stream.is_used(config):
        if topics := recording.stream_topics(stream):
            has = f"{'an' if stream is IMU else 'a'} {stream.noun}"
            log.info(f"the bag has {has}, which is not used. To use it, add {stream.flag} {' or '.join(topics)}")
        return None
    if (first := next(recording.messages(stream), None)) is None:
        raise InputError(
            f"{stream.switch} is set, but {recording.path} has no {stream.noun}: no samples on a topic of the type "
            f"{stream.kinds}, or in {stream.name}.csv"
        )
    return first


def _with_place(config: Config, recording: Recording, stream: Stream, parameter: str, count: int) -> Config:
    """With the first `count` numbers of a sensor's mount in the base frame."""
    first = _first_message(config, recording, stream)
    if first is None or getattr(config, parameter) or first.frame_id in ("", config.base_frame.lstrip("/")):
        return config
    if (cloud := recording.first_cloud()) is None:
        return config
    if (pose := pose_in(links_to_forward(recording), cloud.frame_id, first.frame_id)) is None:
        log.warning(unlinked_frame(stream, first.frame_id, "/tf_static", parameter))
        return config
    return config.updated({parameter: mount_from_pose(pose_from_mount(config.mount_of(0)) @ pose)[:count]})


def _with_imu_mount(config: Config, recording: Recording) -> Config:
    if (first := _first_message(config, recording, IMU)) is None:
        return config
    if config.imu_mount or (cloud := recording.first_cloud()) is None or first.frame_id in ("", cloud.frame_id):
        return config
    if (mount := pose_in(links_to_forward(recording), cloud.frame_id, first.frame_id)) is None:
        log.warning(
            f"/tf_static does not link the IMU's frame {first.frame_id!r} to the cloud's, {cloud.frame_id!r}, so their "
            "axes are taken to be the same until the motion shows otherwise. To skip that, set imu_mount."
        )
        return config
    return config.updated({"imu_mount": mount_from_pose(mount)})


def pose_in(tree: Tree, target: str, source: str) -> Array | None:
    """T_target_source, if the tree links them."""
    (target_root, root_target), (source_root, root_source) = _to_root(tree, target), _to_root(tree, source)
    return np.linalg.inv(root_target) @ root_source if target_root == source_root else None


def _to_root(tree: Tree, frame: str) -> tuple[str, Array]:
    pose = np.eye(4)
    for _ in tree:  # bounded, in case of a loop
        if frame in tree:
            frame, step = tree[frame]
            pose = step @ pose
    return frame, pose
