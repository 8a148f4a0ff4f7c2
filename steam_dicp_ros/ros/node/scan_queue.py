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

    def put(self, item: Item) -> None:
        with self._changed:
            self.dropped += len(self._items) == self._items.maxlen
            self._items.append((time.monotonic(), item))
            self._changed.notify()

    def get(self, timeout: float) -> Item | None:
        with self._changed:
            if not self._changed.wait_for(lambda: self._items, timeout):
                return None
            while len(self._items) > 1 and time.monotonic() - self._items[0][0] > self._max_wait:
                self._items.popleft()
                self.dropped += 1
            return self._items.popleft()[1]

    def clear(self) -> None:
        with self._changed:
            self._items.clear()
