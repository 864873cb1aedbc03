"""Hiding the latency of object storage: requests side by side, and other tasks' computing while one task waits."""

import threading
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from itertools import islice
from typing import TypeVar

from bcmap_storage.locations import durability

Result = TypeVar("Result")

AT_ONCE = 20
TASKS_PER_THREAD = 4  # With data in a bucket. One computes while the others wait for it.
# A task that waits for a core may hold a lock that the core's present user needs, so it does not wait for ever.
_PATIENCE_SECONDS = 10


class _Thread(threading.local):
    cores: threading.Semaphore | None = None
    has_core = False


_this_thread = _Thread()
_waits = 0


def waits_so_far() -> int:
    """A number that grows whenever this process waits for a bucket."""
    return _waits


@contextmanager
def computing(cores: threading.Semaphore) -> Iterator[None]:
    """Hold one of `cores`, except while `waiting`."""
    _this_thread.cores, _this_thread.has_core = cores, cores.acquire()
    try:
        yield
    finally:
        if _this_thread.has_core:
            cores.release()
        _this_thread.cores, _this_thread.has_core = None, False


@contextmanager
def waiting() -> Iterator[None]:
    """Lend this thread's core, if it holds one, to another task."""
    global _waits
    _waits += 1
    cores, _this_thread.cores = _this_thread.cores, None
    if cores is not None and _this_thread.has_core:
        cores.release()
        _this_thread.has_core = False
    try:
        yield
    finally:
        if cores is not None:
            _this_thread.cores, _this_thread.has_core = cores, cores.acquire(timeout=_PATIENCE_SECONDS)


def ahead(jobs: Iterable[Callable[[], Result]], depth: int = AT_ONCE) -> Generator[Result, None, None]:
    """The results of `jobs` in order. Up to `depth` jobs run, or keep their results, ahead of the consumer.

    No job is still running when the iterator has ended or been closed. A `depth` of 0 runs them in this thread.
    """
    jobs = iter(jobs)
    if not depth:
        yield from (job() for job in jobs)
        return
    pool = ThreadPoolExecutor(depth, "bcmap-transfer")
    try:
        started = deque(pool.submit(job) for job in islice(jobs, depth))
        while started:
            result = _result(started.popleft())
            started.extend(pool.submit(job) for job in islice(jobs, 1))
            yield result
    finally:
        pool.shutdown(cancel_futures=True)


def together(jobs: Iterable[Callable[[], Result]], *, remote: bool) -> list[Result]:
    """The results of `jobs`, which run side by side if they wait for a bucket, and else in turn.

    Either way, what they write is safe only once all have ended, and in no particular order.
    """
    if not remote:
        with durability.batch():
            return [job() for job in jobs]
    with waiting():
        return list(ahead(jobs))


def _result(future: Future[Result]) -> Result:
    if future.done():
        return future.result()
    with waiting():
        return future.result()
