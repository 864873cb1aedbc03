"""Dask graphs of independent tasks, on this machine's threads or on a distributed cluster.

Each task reads its own chunks and returns little, so a graph has one shared node and one small node for each task.
"""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import dask.threaded
import numpy as np

from bcmap.options import Resources
from bcmap.runtime.blas import blas_threads
from bcmap.runtime.budget import Budget, available_cores, machine_memory
from bcmap.runtime.cluster import Cluster, Task, after, cluster_at
from bcmap.runtime.progress import progress
from bcmap_storage.locations.transfers import TASKS_PER_THREAD, computing, waits_so_far
from bcmap_storage.store.prefetch import PREFETCH_BYTES


@dataclass(frozen=True)
class Executor:
    threads: int
    budget: Budget
    cluster: Cluster | None = None
    _earlier_waits: int = field(default_factory=waits_so_far, compare=False)

    def holding(self, size: float) -> "Executor":
        """This executor while the caller keeps `size` more bytes."""
        return replace(self, budget=replace(self.budget, held=self.budget.held + int(size)))

    @property
    def room_for_task(self) -> float:
        """The bytes that one task may take. The budget does not cover a cluster's workers."""
        return self.budget.for_data if self.cluster is None else math.inf

    def require_task(self, task_bytes: int, purpose: str, alternative: str = "") -> None:
        """Refuse tasks of which not even one fits."""
        if task_bytes > self.room_for_task:
            self.budget.require(task_bytes, purpose, alternative)

    def map(self, label: str, function: Task, shared: Any, items: Sequence[Any], task_bytes: int = 0) -> list[Any]:
        """`function(shared, item)` for each item. As many run at once as fit the budget at `task_bytes` each."""
        results: list[Any] = [None] * len(items)
        self._each(label, function, shared, items, results.__setitem__, task_bytes)
        return results

    def map_then(
        self, label: str, function: Task, shared: Any, items: Sequence[Any], task_bytes: int, last: Callable[[], Any]
    ) -> Any:
        """The result of `last`, which follows the tasks in their graph, on a worker if there is a cluster."""
        return self._each(label, function, shared, items, lambda *_: None, task_bytes, last)

    def sum(
        self, label: str, function: Task, shared: Any, items: Sequence[Any], shape: tuple[int, ...], task_bytes: int
    ) -> np.ndarray:
        """The sum in float64 of the results, which have this `shape`. Each is let go once it has been added."""
        total, lock = np.zeros(shape), threading.Lock()

        def add(_: int, part: np.ndarray) -> None:
            with lock:
                np.add(total, part, out=total)

        self._each(label, function, shared, items, add, task_bytes)
        return total

    def _each(
        self,
        label: str,
        function: Task,
        shared: Any,
        items: Sequence[Any],
        receive: Callable[[int, Any], None],
        task_bytes: int = 0,
        last: Callable[[], Any] | None = None,
    ) -> Any:
        """Like `map`, but hand each result with its item's number to `receive`, from any thread, and keep none."""
        if not (items or last):
            return None
        with progress(label, len(items)) as advance:

            def finish(number: int, result: Any) -> None:
                receive(number, result)
                advance()

            if self.cluster is not None:
                return self.cluster.run(function, shared, items, finish, last)
            self.budget.require(task_bytes, label)
            workers, cores = self._tasks_at_once(len(items), task_bytes), threading.Semaphore(self.threads)
            task = partial(_run_next, cores, function, shared, deque(enumerate(items)), finish)
            graph: dict[tuple[str, int], tuple] = {(label, number): (task,) for number in range(len(items))}
            graph[label, -1] = (partial(after, last, min(self.threads, available_cores())), list(graph))
            # Leaving the pool waits for running tasks, so none still writes after an error has been reported.
            with blas_threads(1), ThreadPoolExecutor(workers) as pool:
                return dask.threaded.get(graph, (label, -1), pool=pool)

    def _tasks_at_once(self, n_tasks: int, task_bytes: int) -> int:
        """More than there are threads once this analysis has used a bucket; `threads` of them compute at a time."""
        wanted = self.threads
        if waits_so_far() != self._earlier_waits:
            wanted, task_bytes = wanted * TASKS_PER_THREAD, task_bytes + PREFETCH_BYTES
        return max(1, min(wanted, n_tasks, self.budget.for_data // max(task_bytes, 1)))


class InTask(Executor):
    """For work that is itself a task: one item after another, in the caller's thread."""

    def _each(
        self,
        label: str,
        function: Task,
        shared: Any,
        items: Sequence[Any],
        receive: Callable[[int, Any], None],
        task_bytes: int = 0,
        last: Callable[[], Any] | None = None,
    ) -> Any:
        for number, item in enumerate(items):
            receive(number, function(shared, item))
        return last and last()


def _run_next(
    cores: threading.Semaphore, function: Task, shared: Any, waiting: deque, finish: Callable[[int, Any], None]
) -> None:
    """Dask would scatter the items, but neighbours share what is prepared for their chromosome."""
    with computing(cores):
        number, item = waiting.popleft()
        result = function(shared, item)
    finish(number, result)


@contextmanager
def executor_for(resources: Resources) -> Iterator[Executor]:
    """Use the named scheduler, else the program's dask.distributed Client if it has one, else threads."""
    threads = resources.threads or available_cores()
    budget = Budget(3 * machine_memory() // 4 if resources.memory is None else int(resources.memory))
    budget.require(0, "bcmap")
    # BLAS threads spin, so too many are far slower.
    with blas_threads(min(threads, available_cores())), cluster_at(resources.scheduler) as cluster:
        yield Executor(threads, budget, cluster)
