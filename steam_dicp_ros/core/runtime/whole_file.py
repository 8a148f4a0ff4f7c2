"""Writing files so that a crash or a full disk leaves the earlier ones as they were."""

import os
import shutil
import tempfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO

from steam_dicp_ros.errors import InputError


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    """An open file, which takes the place of `path` only once it is complete."""
    path.parent.mkdir(parents=True, exist_ok=True)
    partial = path.with_name(f".{path.name}.partial")
    try:
        with partial.open("wb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    finally:
        partial.unlink(missing_ok=True)


@contextmanager
def replacing_together(folder: Path, outdated: Sequence[str] = ()) -> Iterator[Path]:
    """A folder to write in. Once all is written, its files move to `folder`, and the other `outdated` ones go."""
    partial, is_new = folder / ".partial", not folder.exists()
    shutil.rmtree(partial, ignore_errors=True)  # what a crash has left
    partial.mkdir(parents=True)
    try:
        yield partial
        move_files(partial, folder, outdated)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
        if is_new and not any(folder.iterdir()):
            folder.rmdir()


def move_files(source: Path, folder: Path, outdated: Sequence[str], last: str = "") -> None:
    """Move all files to `folder`, the one named `last` after the others. Other `outdated` ones there are removed."""
    names = sorted((file.name for file in source.iterdir()), key=lambda name: (name == last, name))
    for name in names:
        with (source / name).open("rb") as file:
            os.fsync(file.fileno())
    for name in names:
        (source / name).replace(folder / name)
    for name in set(outdated) - set(names) if names else ():
        (folder / name).unlink(missing_ok=True)


def require_writable(folder: Path) -> None:
    """Raises `InputError` unless files can be written in the folder, once it is made. It leaves no trace."""
    try:
        with tempfile.TemporaryFile(dir=next(one for one in (folder, *folder.parents) if os.path.lexists(one))):
            pass
    except OSError as error:
        raise InputError(f"cannot write in the folder {folder}: {error.strerror}") from None
