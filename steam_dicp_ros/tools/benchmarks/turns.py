"""Timing methods in turns, each in its own process, so that a slow spell of the machine meets them all."""

import multiprocessing
import os
from collections import deque
from collections.abc import Callable, Generator, Mapping
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool
from contextlib import ExitStack
from typing import Any, TypeVar

Result = TypeVar("Result")
_SCANS_PER_TURN = 10  # a spell lasts for seconds; shorter turns would leave each method's caches cold
_work: list[Generator[None, None, Any]] = []  # in each method's own process


def in_turns(methods: Mapping[str, Callable[[], Generator[None, None, Result]]]) -> dict[str, Result | None]:
    """Each method yields after every scan, and returns its result. That of one which crashes is None."""
    results: dict[str, Result | None] = {}
    with ExitStack() as stack:
        context = multiprocessing.get_context("spawn")
        pools = {name: stack.enter_context(ProcessPoolExecutor(1, context)) for name in methods}
        order = deque(methods)
        while waiting := [name for name in order if name not in results]:
            order.rotate(-1)  # the first to read a scan may have to wait for the disk, and is slower after that
            for name in waiting:
                try:
                    ended, result = pools[name].submit(_take_turn, methods[name]).result()
                except (BrokenProcessPool, RuntimeError, ValueError):
                    ended, result = True, None
                if ended:
                    results[name] = result
    return results


def _take_turn(method: Callable[[], Generator[None, None, Result]]) -> tuple[bool, Result | None]:
    if not _work:
        os.dup2(2, 1)  # what a peer prints must not end up among the tables
        _work.append(method())
    try:
        for _ in range(_SCANS_PER_TURN):
            next(_work[0])
    except StopIteration as end:
        return True, end.value
    return False, None
