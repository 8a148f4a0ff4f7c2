"""One recording of a batch. It is `steam-dicp run` in a process of its own, so that no crash reaches further."""

import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import uuid
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any, NamedTuple

from steam_dicp_ros.core.runtime.whole_file import move_files
from steam_dicp_ros.io.result_names import RESULT_NAMES

PARTIAL_PREFIX = ".partial-"


class Task(NamedTuple):
    recording: Path
    folder: Path  # it appears only when the run is complete
    flags: tuple[str, ...]


def plan(recordings: Sequence[Path], output: Path, flags: Sequence[str]) -> list[Task]:
    """Each gets a folder of its own name. A hash of its path is added if another recording has or had that name."""
    paths = list(dict.fromkeys(Path(os.path.abspath(path)) for path in recordings))
    names, tasks = Counter(path.name for path in paths), []
    for path in paths:
        folder = output / f"{path.name}-{hashlib.sha256(os.fsencode(path)).hexdigest()[:8]}"
        plain, owner = output / path.name, (summary_in(output / path.name) or {}).get("input")
        if owner == str(path) or not (names[path.name] > 1 or plain.exists() or folder.exists()):
            folder = plain
        tasks.append(Task(path, folder, tuple(flags)))
    return tasks


def summary_in(folder: Path) -> dict[str, Any] | None:
    try:
        return dict(json.loads((folder / "summary.json").read_text()))
    except (OSError, ValueError, TypeError):
        return None


def perform(task: Task) -> str:
    """Gives the cause of failure, or nothing. Earlier results are replaced only by complete ones."""
    partial = task.folder.with_name(PARTIAL_PREFIX + uuid.uuid4().hex)
    command = [
        sys.executable,
        "-m",
        "steam_dicp_ros",
        "run",
        str(task.recording),
        "--output",
        str(partial),
        *task.flags,
    ]
    same_package = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path), "TQDM_DISABLE": "1"}
    # Dask's workers set this, and it makes the allocator give back and fetch again the memory of every scan.
    same_package.pop("MALLOC_TRIM_THRESHOLD_", None)
    try:
        done = subprocess.run(command, env=same_package, capture_output=True, text=True, errors="replace")
        if done.returncode < 0:
            return f"its process was ended by signal {-done.returncode}, as when memory runs out"
        if done.returncode:
            last_line = re.split(r"[\r\n]", done.stderr.strip())[-1]
            return last_line.removeprefix("error: ") or f"its process ended with the code {done.returncode}"
        if task.folder.is_dir():  # the user may keep files of their own there
            move_files(partial, task.folder, RESULT_NAMES, last="summary.json")
        else:
            partial.rename(task.folder)
    except OSError as error:
        return str(error)
    finally:
        shutil.rmtree(partial, ignore_errors=True)
    return ""
