"""A damaged piece of the work that analyses share costs only the time to do it again."""

import logging
import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import wraps
from typing import ParamSpec, TypeVar

from bcmap.errors import StoreError
from bcmap_storage.locations import Location

log = logging.getLogger("bcmap")

_P = ParamSpec("_P")
_T = TypeVar("_T")


class _DamagedCacheError(StoreError):
    def __init__(self, cause: StoreError, piece: Location) -> None:
        super().__init__(str(cause))
        self.piece = piece


@contextmanager
def watched(cache: Location) -> Iterator[Location]:
    """Under `repairing`. Joined batches and lists of carriers are the import's work, which a fit cannot redo."""
    try:
        yield cache
    except StoreError as error:
        found = re.search(rf"You may delete {re.escape(str(cache))}/(?!joined-|carriers-)([\w.-]+);", str(error))
        if found is None:
            raise
        raise _DamagedCacheError(error, cache / found[1]) from error


def repairing(stage: Callable[_P, _T]) -> Callable[_P, _T]:
    """Remove each damaged piece of a `watched` cache, once, and resume the stage."""

    @wraps(stage)
    def resumed(*arguments: _P.args, **named: _P.kwargs) -> _T:
        removed: set[str] = set()
        while True:
            try:
                return stage(*arguments, **named)
            except _DamagedCacheError as error:
                if error.piece.name in removed:
                    raise
                log.info("%s is damaged, so that work is done again.", error.piece)
                removed.add(error.piece.name)
                error.piece.delete()

    return resumed
