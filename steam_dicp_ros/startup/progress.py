"""Saying how far the compiling has come, whichever process does it."""

import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from steam_dicp_ros.core.runtime.notices import log

_PERIOD = 10.0  # s; loading from the cache is over before the first line


@contextmanager
def reporting_progress(cache: Path | None) -> Iterator[None]:
    """Meanwhile, log how many kernels have been written to the cache."""
    began, done = time.time(), threading.Event()

    def report(folder: Path) -> None:
        while not done.wait(_PERIOD):
            with suppress(OSError):  # a file may be replaced just then
                if count := sum(file.stat().st_mtime >= began for file in folder.rglob("*.nbi")):
                    log.info(f"compiled {count} kernels in {time.time() - began:.0f} s")

    if cache is not None:
        threading.Thread(target=report, args=(cache,), name="progress", daemon=True).start()
    try:
        yield
    finally:
        done.set()
