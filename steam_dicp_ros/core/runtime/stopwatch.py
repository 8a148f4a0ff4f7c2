"""Time spent in each stage of the work."""

from collections import defaultdict
from time import perf_counter


class Stopwatch:
    def __init__(self) -> None:
        self.seconds: dict[str, float] = defaultdict(float)

    def stage(self, name: str) -> "_Stage":
        """For a `with` statement."""
        return _Stage(self.seconds, name)


class _Stage:
    """A class, since a generator's context manager takes several times as long."""

    def __init__(self, seconds: dict[str, float], name: str) -> None:
        self._seconds, self._name, self._start = seconds, name, perf_counter()

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: object) -> None:
        self._seconds[self._name] += perf_counter() - self._start
