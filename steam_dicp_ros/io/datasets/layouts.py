"""Telling a data set's layout from its contents."""

from pathlib import Path

from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.datasets.aevascenes import AevaScenes
from steam_dicp_ros.io.datasets.fmcw import Aeva, Boreas, BoreasRt, BoreasWithoutBeam, DopplerIcp, Helipr
from steam_dicp_ros.io.datasets.folder import Folder
from steam_dicp_ros.io.datasets.kitti import Kitti, KittiPly, KittiRaw
from steam_dicp_ros.io.datasets.loose_files import PcdFolder, PlyFolder
from steam_dicp_ros.io.undecoded import advice_on_file

LAYOUTS: dict[str, type[Folder]] = {
    layout.format: layout
    for layout in (
        Aeva,
        Boreas,
        BoreasWithoutBeam,
        BoreasRt,
        Helipr,
        DopplerIcp,
        Kitti,
        KittiRaw,
        KittiPly,
        PcdFolder,
        PlyFolder,
    )
}


def open_dataset(path: Path, name: str | None) -> Folder:
    """`path` is a sequence's folder, or its folder of scans."""
    if name is not None:
        if name == AevaScenes.format:
            raise InputError(f"{path} has no {AevaScenes.index}, as a sequence of AevaScenes has")
        if name not in LAYOUTS:
            raise InputError(f"unknown --format {name!r}; the formats are {', '.join(LAYOUTS)}")
        found = _locate(LAYOUTS[name], path) or LAYOUTS[name](path, path)
        if not found.files:
            raise InputError(f"{path} holds no numbered .{found.suffix} files where the format {name} has them")
        return found

    located = [one for layout in LAYOUTS.values() if (one := _locate(layout, path))]
    fitting = [found for found in located if found.fits()]
    if len(fitting) == 1:
        return fitting[0]
    if fitting:
        raise InputError(
            f"{path} fits several layouts; choose with --format: {', '.join(one.format for one in fitting)}"
        )
    if located:
        raise InputError(f"the layout of the scans in {path} is not clear; name it with --format: {', '.join(LAYOUTS)}")
    if advice := advice_on_file(path):
        raise InputError(advice)
    inner = [child.name for child in sorted(path.iterdir())[:200] if _is_sequence(child)]
    hint = f"; give one of its sequences: {', '.join(inner)}" if inner else f" (formats: {', '.join(LAYOUTS)})"
    raise InputError(f"{path} holds neither a bag nor scans in a known layout{hint}")


def holds_dataset(folder: Path) -> bool:
    return (folder / AevaScenes.index).exists() or any(_locate(one, folder) for one in LAYOUTS.values())


def _is_sequence(path: Path) -> bool:
    return path.is_dir() and ((path / "metadata.yaml").exists() or holds_dataset(path))


def _locate(layout: type[Folder], path: Path) -> Folder | None:
    for subfolder in layout.subfolders:
        parts = Path(subfolder).parts
        inside = [path.parents[depth - 1] for depth in range(len(parts), 0, -1) if path.parts[-depth:] == parts[:depth]]
        for root in (*inside, path):
            if (found := layout(root, root / subfolder)).files:
                return found
    return None
