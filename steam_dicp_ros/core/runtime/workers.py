"""A few sleeping threads for kernels. Results never depend on how many there are."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from functools import partial
from typing import Any


class Workers:
    def __init__(self, threads: int) -> None:
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads - 1, "steam_dicp") if threads > 1 else None

    def run(self, *jobs: Callable[[], Any]) -> list[Any]:
        """The results of jobs that share no output. The caller does the first itself."""
        if self._pool is None:
            return [job() for job in jobs]
        others = [self._pool.submit(job) for job in jobs[1:]]
        try:
            return [jobs[0](), *(other.result() for other in others)]
        finally:
            wait(others)

    def split(self, job: Callable[[int, int], None], count: int) -> None:
        """Call job(start, stop) on equal parts of range(count)."""
        if self._pool is None:
            return job(0, count)
        ends = [count * part // self._threads for part in range(self._threads + 1)]
        self.run(*(partial(job, ends[part], ends[part + 1]) for part in range(self._threads)))
