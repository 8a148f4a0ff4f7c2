"""Time spent in each stage of the work."""

from collections import defaultdict
from time import perf_counter


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)
        self.counted = 0.0  # s, in all stages

    def stage(self, name: str) -> "_Stage":
        """For a `with` statement. A stage within another counts only for itself."""
        return _Stage(self, name)


class _Stage:
    """A class, since a generator's context manager takes several times as long."""

    def __init__(self, stopwatch: Stopwatch, name: str) -> None:
        self._stopwatch, self._name, self._start = stopwatch, name, perf_counter() - stopwatch.counted

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        stopwatch = self._stopwatch
        own = perf_counter() - stopwatch.counted - self._start
        stopwatch.seconds[self._name] += own
        stopwatch.counted += own
