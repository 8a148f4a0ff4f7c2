"""Opening whatever the user points at."""

import os
from pathlib import Path

import numpy as np

from steam_dicp_ros.config import Config
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.bags.bag import Bag, bag_files
from steam_dicp_ros.io.datasets.aevascenes import AevaScenes
from steam_dicp_ros.io.datasets.layouts import open_dataset
from steam_dicp_ros.io.recording import Recording
from steam_dicp_ros.io.undecoded import advice_on_file
from steam_dicp_ros.numerics.rotations import mount_from_pose
from steam_dicp_ros.runtime.arrays import Array
from steam_dicp_ros.runtime.notices import log


def open_recording(path: Path, layout: str | None = None, topic: str | None = None) -> Recording:
    if not path.exists():
        raise InputError(f"{path} does not exist")
    path = Path(os.path.abspath(path))
    if layout is None and (files := bag_files(path)):
        return Bag(path, files, topic)
    if not path.is_dir():
        raise InputError(
            advice_on_file(path) or f"{path} is not a bag (.mcap, .db3 or .bag); for a data set, give its folder"
        )
    if layout in (None, AevaScenes.format) and (path / AevaScenes.index).is_file():
        return AevaScenes(path, topic)
    if topic is not None:
        raise InputError(f"--topic is for bags, and {path} is not one")
    return open_dataset(path, layout)


def with_recorded_mount(config: Config, recording: Recording) -> Config:
    """The configuration with the mount from the bag's /tf_static, if `base_frame` calls for one."""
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
    (base_root, root_base), (sensor_root, root_sensor) = _to_root(tree, base), _to_root(tree, cloud.frame_id)
    if base_root != sensor_root:
        frames = ", ".join(sorted({*tree, *(parent for parent, _ in tree.values())})) or "none"
        raise InputError(
            f"/tf_static in {recording.path} does not link base_frame {base!r} to the cloud's frame "
            f"{cloud.frame_id!r} (its frames: {frames}). Set sensor_mount, or another base_frame."
        )
    return config.updated({"sensor_mount": mount_from_pose(np.linalg.inv(root_base) @ root_sensor)})


def _to_root(tree: dict[str, tuple[str, Array]], frame: str) -> tuple[str, Array]:
    pose = np.eye(4)
    for _ in tree:  # bounded, in case of a loop
        if frame in tree:
            frame, step = tree[frame]
            pose = step @ pose
    return frame, pose
