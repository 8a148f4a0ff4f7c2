"""Where a recording says that its sensors are."""

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.core.numerics.rotations import mount_from_pose, pose_from_mount
from steam_dicp_ros.core.runtime.arrays import Array
from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.recording import IMU_FRAME, SENSOR_FRAME, Recording

Tree = dict[str, tuple[str, Array]]  # for each child frame, its parent and T_parent_child


def with_recorded_mount(config: Config, recording: Recording) -> Config:
    """The configuration with those mounts filled in that it calls for and does not give."""
    if not recording.lidars:
        imu_offset = config.imu_time_offset - sum(config.lidar_time_offsets[:1])  # a lone lidar keeps its own clock
        config = config.of_lidar(0).updated({"imu_time_offset": imu_offset})
        return _with_imu_mount(_with_lidar_mount(config, recording), recording)
    config = config.updated({"lidars": recording.lidars})
    return _with_imu_mount(_with_lidar_mounts(config, recording), recording)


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


def _with_imu_mount(config: Config, recording: Recording) -> Config:
    if not config.use_imu:
        if topics := recording.imu_topics():
            log.info(f"the bag has an IMU, which is not used. To use it, add --imu-topic {' or '.join(topics)}")
        return config
    if (first := next(recording.imu_messages(), None)) is None:
        raise InputError(f"use_imu is set, but {recording.path} has no IMU: no samples on an Imu topic or in imu.csv")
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
