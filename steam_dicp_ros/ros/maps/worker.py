"""The thread that does a map node's heavy work, so that the node's own goes on broadcasting."""

import queue
import threading
import traceback
from collections.abc import Callable


class Worker(threading.Thread):
    def __init__(self) -> None:
        super().__init__(name="map", daemon=True)
        self.failure = ""  # the traceback that ended the thread
        self._jobs: queue.SimpleQueue[Callable[[], object] | None] = queue.SimpleQueue()

    @property
    def waiting(self) -> int:
        return self._jobs.qsize()

    def put(self, job: Callable[[], object]) -> None:
        self._jobs.put(job)

    def finish(self) -> None:
        """After all that is waiting."""
        self._jobs.put(None)
        self.join()

    def run(self) -> None:
        try:
            while (job := self._jobs.get()) is not None:
                job()
        except BaseException:
            self.failure = traceback.format_exc()
