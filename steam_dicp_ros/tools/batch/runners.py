"""Running tasks side by side. Each runner gives a task and its cause of failure as soon as it has ended."""

import logging
from asyncio import CancelledError
from collections.abc import Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor, as_completed
from contextlib import suppress

from steam_dicp_ros.core.runtime.notices import log
from steam_dicp_ros.errors import InputError
from steam_dicp_ros.tools.batch.task import Task, perform

_CONNECT_TIMEOUT = 10.0  # s


def run_here(tasks: Sequence[Task], jobs: int) -> Iterator[tuple[Task, str]]:
    pool = ThreadPoolExecutor(jobs)
    try:
        futures = {pool.submit(perform, task): task for task in tasks}
        for future in as_completed(futures):
            yield futures[future], future.result()
    finally:
        pool.shutdown(cancel_futures=True)


def run_on_dask(tasks: Sequence[Task], address: str) -> Iterator[tuple[Task, str]]:
    """The scheduler gives the task of a worker that dies to another."""
    try:
        import distributed
    except ImportError:
        raise InputError(
            "--scheduler needs Dask: install this package with its extra, as in pip install '.[cluster]'"
        ) from None
    for name in ("distributed", "distributed.client"):  # they log a traceback for each broken connection
        logging.getLogger(name).setLevel(logging.CRITICAL + 1)
    try:
        client = distributed.Client(address, timeout=_CONNECT_TIMEOUT, set_as_default=False)
    except (OSError, ValueError) as error:
        raise InputError(f"no Dask scheduler answers at {address}: {error}") from None
    gone = InputError(f"the scheduler at {address} has gone. Finished results are kept: run the batch again to go on")
    try:
        futures = {client.submit(perform, task, pure=False): task for task in tasks}
        if not client.nthreads():
            log.warning(f"the scheduler at {address} has no workers yet; waiting for one")
        for future in distributed.as_completed(futures, loop=client.loop):
            try:
                cause = future.result()
            except (Exception, CancelledError) as error:  # whatever a worker or the scheduler died of
                if client.status != "running":
                    raise gone from None
                cause = f"the cluster failed to run it: {error!r}"
            yield futures[future], cause
    except OSError:
        raise gone from None
    finally:
        with suppress(Exception):
            client.close(timeout=_CONNECT_TIMEOUT)
