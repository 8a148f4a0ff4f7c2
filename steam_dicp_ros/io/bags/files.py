"""Which files at a path are bags, and which of them are splits of one."""

import os
import re
from pathlib import Path

_SUFFIXES = (".mcap", ".db3", ".bag", ".mcap.zstd", ".db3.zstd", ".bag.active")
_LYRICAL_SPLIT = re.compile(r"\d+_(.*)_\d{4}([-_]\d\d){5}")  # counter, prefix, time

BagFiles = dict[str, list[Path]]  # for each bag's name, its storage files in order


def bags_at(path: Path) -> BagFiles:
    """The bag that `path` is, or those whose files lie in that folder. Empty if there is none."""
    if path.name == "metadata.yaml":
        path = path.parent
    if not path.is_dir():
        return {path.name: [path]} if path.name.endswith(_SUFFIXES) else {}
    names = {name for name in os.listdir(path) if name.endswith(_SUFFIXES) and not name.startswith(".")}
    names = {name for name in names if (path / name).is_file() and not (name.endswith(".zstd") and name[:-5] in names)}
    has_metadata = (path / "metadata.yaml").is_file()
    if has_metadata and len(set(map(_recording_name, names))) > 1:
        listed = (path / "metadata.yaml").read_bytes().decode(errors="replace")
        names = {name for name in names if name in listed} or names
    bags: BagFiles = {}
    for name in sorted(names, key=lambda name: ([int(part) for part in re.findall(r"\d+", name)], name)):
        bags.setdefault(path.name if has_metadata else _recording_name(name), []).append(path / name)
    return bags


def bags_below(folder: Path) -> BagFiles:
    """The ROS 2 bags in the folder, each of which is a folder itself."""
    found = (bags_at(metadata) for metadata in sorted(folder.glob("*/metadata.yaml")))
    return {name: files for bags in found for name, files in bags.items()}


def _recording_name(file_name: str) -> str:
    """What the splits of one recording share."""
    stem = re.sub(r"\.(mcap|db3|bag)(\.\w+)?$", "", file_name)
    counted_first = _LYRICAL_SPLIT.fullmatch(stem)
    return counted_first[1] if counted_first else re.sub(r"(_\d{4}(-\d\d){5})?(_\d+)?$", "", stem)
