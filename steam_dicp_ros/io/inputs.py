"""Opening whatever the user points at."""

import os
from collections.abc import Sequence
from pathlib import Path

from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.bags.bag import Bag
from steam_dicp_ros.io.bags.files import BagFiles, bags_at, bags_below
from steam_dicp_ros.io.datasets.aevascenes import AevaScenes
from steam_dicp_ros.io.datasets.layouts import holds_dataset, open_dataset
from steam_dicp_ros.io.recording import Recording
from steam_dicp_ros.io.undecoded import advice_on_file


def open_recording(
    path: Path, layout: str | None = None, topic: str | Sequence[str] | None = None, imu_topic: str | None = None
) -> Recording:
    """Several topics are several lidars."""
    topics = [topic] if isinstance(topic, str) else list(topic or ())
    if not path.exists():
        raise InputError(f"{path} does not exist")
    path = Path(os.path.abspath(path))
    if layout is None and (bags := bags_at(path) or _bags_in_subfolders(path)):
        return Bag(path, bags, topics, imu_topic)
    if not path.is_dir():
        raise InputError(
            advice_on_file(path) or f"{path} is not a bag (.mcap, .db3 or .bag); for a data set, give its folder"
        )
    if imu_topic is not None:
        raise InputError(f"--imu-topic is for bags, and {path} is not one; a data set's IMU is read from imu.csv")
    if layout in (None, AevaScenes.format) and (path / AevaScenes.index).is_file():
        return AevaScenes(path, topics)
    if topics:
        raise InputError(f"--topic is for bags, and {path} is not one")
    return open_dataset(path, layout)


def _bags_in_subfolders(path: Path) -> BagFiles:
    bags = bags_below(path) if path.is_dir() else {}
    return bags if len(bags) > 1 and not holds_dataset(path) else {}
