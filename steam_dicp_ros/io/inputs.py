"""Opening whatever the user points at."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path

from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.bags.bag import Bag
from steam_dicp_ros.io.bags.files import BagFiles, bags_at, bags_below
from steam_dicp_ros.io.datasets.aevascenes import AevaScenes
from steam_dicp_ros.io.datasets.layouts import holds_dataset, open_dataset
from steam_dicp_ros.io.recording import Recording
from steam_dicp_ros.io.streams.listed import STREAMS
from steam_dicp_ros.io.undecoded import advice_on_file


def open_recording(
    path: Path,
    layout: str | None = None,
    topic: str | Sequence[str] | None = None,
    stream_topics: Mapping[str, str] | None = None,
) -> Recording:
    """Several topics are several lidars. `stream_topics` has those of other sensors, by their streams' names."""
    topics = [topic] if isinstance(topic, str) else list(topic or ())
    if not path.exists():
        raise InputError(f"{path} does not exist")
    path = Path(os.path.abspath(path))
    if layout is None and (bags := bags_at(path) or _bags_in_subfolders(path)):
        return Bag(path, bags, topics, stream_topics or {})
    if not path.is_dir():
        raise InputError(
            advice_on_file(path) or f"{path} is not a bag (.mcap, .db3 or .bag); for a data set, give its folder"
        )
    for stream in (one for one in STREAMS if one.name in (stream_topics or ())):
        raise InputError(f"{stream.flag} is for bags, and {path} is not one; a data set has that in {stream.name}.csv")
    if layout in (None, AevaScenes.format) and (path / AevaScenes.index).is_file():
        return AevaScenes(path, topics)
    if topics:
        raise InputError(f"--topic is for bags, and {path} is not one")
    return open_dataset(path, layout)


def _bags_in_subfolders(path: Path) -> BagFiles:
    bags = bags_below(path) if path.is_dir() else {}
    return bags if len(bags) > 1 and not holds_dataset(path) else {}
