"""Running tasks on dask.distributed."""

import logging
import pickle
import re
import socket
import sys
import uuid
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

from bcmap.errors import AnalysisError, BcmapError
from bcmap.runtime.blas import blas_threads
from bcmap.runtime.budget import available_cores
from bcmap_storage.zarr_io.written import Sizes, recording, require_written

log = logging.getLogger("bcmap")

Task = Callable[[Any, Any], Any]

_ABOUT_ACCESS = re.compile(r"(s3|gs|az)://.*(: cannot |variables are incomplete)")


class Cluster:
    def __init__(self, client: Any) -> None:
        self._client = client
        self._shared: Any = None
        self._sent: Any = None

    def _send(self, shared: Any) -> Any:
        """As the result of a task, which each worker fetches once and the scheduler can make again if it is lost."""
        if self._sent is None or shared is not self._shared:
            data = pickle.dumps(shared, pickle.HIGHEST_PROTOCOL)
            with warnings.catch_warnings():
                # The remedy that Dask suggests, scattering, does not survive the death of a worker.
                warnings.filterwarnings("ignore", "Sending large graph")
                self._shared, self._sent = shared, self._client.submit(pickle.loads, data, key=_key("shared"))
        return self._sent

    def run(
        self,
        function: Task,
        shared: Any,
        items: Sequence[Any],
        finish: Callable[[int, Any], None],
        last: Callable[[], Any] | None,
    ) -> Any:
        from distributed import KilledWorker, as_completed

        common, name = self._send(shared), _key(function.__name__.strip("_"))
        numbers = {f"{name}-{number}": number for number in range(len(items))}
        task = partial(_run_on_worker, function)
        futures = self._client.map(task, [common] * len(items), list(items), key=list(numbers))
        pending = as_completed(futures, loop=self._client.loop)
        final = last and self._client.submit(after, last, None, futures, key=_key(f"{name}-last"))
        del futures  # So that each result is released once it has been received.
        try:
            for future in pending:
                result, written = future.result()
                require_written(written)
                finish(numbers[future.key], result)
            return final and final.result()
        except KilledWorker as error:
            raise AnalysisError(f"The cluster's workers keep dying, most often for lack of memory: {error}") from error
        finally:
            self._client.cancel(list(pending.futures))


def after(last: Callable[[], Any] | None, threads: int | None, _: object) -> Any:
    """The task that waits for all the others. It has BLAS to itself."""
    with blas_threads(threads or available_cores()):
        return last and last()


def _key(prefix: str) -> str:
    return f"{prefix}-{uuid.uuid4().hex}"


def _run_on_worker(function: Task, shared: Any, item: Any) -> tuple[Any, Sizes]:
    """With what the task leaves on disk, and the last that it leaves in a bucket, for the client to look for."""
    blas_threads(1)  # Not restored: the worker's other threads run tasks at the same time.
    with recording() as written, _naming_the_worker():
        result = function(shared, item)
    remote = [where for where in written if where.is_remote]
    chosen = [where for where in written if not where.is_remote] + remote[-1:]
    return result, {where: written[where] for where in chosen if where.is_file()}


@contextmanager
def _naming_the_worker() -> Iterator[None]:
    """Otherwise advice on credentials would send the user to the settings of the wrong machine."""
    try:
        yield
    except BcmapError as error:
        if not _ABOUT_ACCESS.match(str(error)):
            raise
        where = f"This was a Dask worker on {socket.gethostname()}, which uses its own credentials and variables."
        raise type(error)(f"{error} {where}") from None


def _current_client() -> Any:
    if "distributed" not in sys.modules:
        return None
    try:
        return sys.modules["distributed"].default_client()
    except ValueError:
        return None


@contextmanager
def cluster_at(address: str | None) -> Iterator[Cluster | None]:
    """The cluster of the scheduler at `address`, or else that of the program's own Client, if it has one."""
    if address is None:
        client = _current_client()
        yield None if client is None else Cluster(client)
        return
    from distributed import Client

    try:
        client = Client(address, set_as_default=False)
    except (OSError, ValueError) as error:
        raise AnalysisError(f"--scheduler {address}: cannot connect: {error}") from error
    with client:
        log.info("The cluster has %d worker threads. Tasks wait until it has some.", sum(client.nthreads().values()))
        yield Cluster(client)
