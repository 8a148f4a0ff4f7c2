"""Writing files so that a crash or a full disk leaves the earlier ones as they were."""

import os
import shutil
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import BinaryIO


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
def replacing_together(folder: Path, outdated: Sequence[str]) -> Iterator[Path]:
    """A folder to write in. Once all is written, its files move to `folder`, and the other `outdated` ones go."""
    partial = folder / ".partial"
    shutil.rmtree(partial, ignore_errors=True)  # what a crash has left
    partial.mkdir(parents=True)
    try:
        yield partial
        names = sorted(file.name for file in partial.iterdir())
        for name in names:
            with (partial / name).open("rb") as file:
                os.fsync(file.fileno())
        for name in names:
            (partial / name).replace(folder / name)
        for name in set(outdated) - set(names) if names else ():
            (folder / name).unlink(missing_ok=True)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
