"""The bounded queue between the subscriber and the estimator thread."""

import threading
import time
from collections import deque
from typing import Generic, TypeVar

Item = TypeVar("Item")


class ScanQueue(Generic[Item]):
    """Overload drops the oldest: when the queue is full, or when it has waited too long and is not the newest."""

    def __init__(self, size: int, max_wait: float) -> None:
        self.dropped = 0
        self._items: deque[tuple[float, Item]] = deque(maxlen=size)
        self._max_wait, self._changed = max_wait, threading.Condition()
        self._reader_waits = False

    def put(self, item: Item, head_start: float = 0.0) -> None:
        """If the reader was idle, wait until it is so again, but no longer than `head_start` seconds."""
        with self._changed:
            was_idle = self._is_idle()
            self.dropped += len(self._items) == self._items.maxlen
            self._items.append((time.monotonic(), item))
            self._changed.notify_all()
            if was_idle:
                self._changed.wait_for(self._is_idle, head_start)

    def get(self, timeout: float) -> Item | None:
        with self._changed:
            self._reader_waits = True
            self._changed.notify_all()
            self._changed.wait_for(lambda: self._items, timeout)
            self._reader_waits = False
            if not self._items:
                return None
            while len(self._items) > 1 and time.monotonic() - self._items[0][0] > self._max_wait:
                self._items.popleft()
                self.dropped += 1
            return self._items.popleft()[1]

    def clear(self) -> None:
        with self._changed:
            self._items.clear()

    def _is_idle(self) -> bool:
        return self._reader_waits and not self._items
