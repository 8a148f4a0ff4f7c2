"""What the subcommands share: progress, tables of facts, and Ctrl-C."""

import signal
import threading
from collections.abc import Callable, Generator, Iterable, Iterator
from contextlib import contextmanager
from typing import TypeVar

from tqdm import tqdm

from steam_dicp_ros.errors import InputError
from steam_dicp_ros.io.recording import Recording

Item = TypeVar("Item")


def progress(
    items: Iterable[Item], total: int | None, counts: Callable[[Item], bool] | None = None
) -> Generator[Item, None, None]:
    with tqdm(total=total, unit="scan", leave=False, mininterval=0.5) as bar:
        for item in items:
            yield item
            bar.update(counts is None or counts(item))


def selected_count(recording: Recording, start: int, stop: int | None) -> int | None:
    if stop is not None and stop <= start:
        raise InputError(f"--stop {stop} must be above --start {start}")
    if recording.count and start >= recording.count:
        raise InputError(f"--start {start} is past the end: {recording.path} has {recording.count} scans")
    return None if recording.count is None else len(range(recording.count)[start:stop])


def print_facts(facts: dict[str, str]) -> None:
    width = max(map(len, facts)) + 2
    for name, text in facts.items():
        print(f"{name + ':':{width}}" + text.replace("\n", "\n" + " " * width))


@contextmanager
def deferred_interrupt() -> Iterator[Callable[[], bool]]:
    """Turn the first Ctrl-C into a flag, so that work can end at a clean point. A second one interrupts."""
    flag = threading.Event()

    def note(*_: object) -> None:
        flag.set()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    previous = {number: signal.signal(number, note) for number in (signal.SIGINT, signal.SIGTERM)}
    try:
        yield flag.is_set
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)
