"""How numba compiles a kernel: once for each processor, kept on disk, and to run without the interpreter's lock."""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

log = logging.getLogger("bcmap.storage")


def compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    dispatcher = numba.njit(nogil=True, error_model="numpy", no_cfunc_wrapper=True, **options)(function)
    dispatcher._cache = _DiskCache(function)
    return dispatcher


class _DiskCache(FunctionCache):
    def load_overload(self, signature: Any, context: Any) -> Any:
        """numba would first prepare its whole compiler, which takes longer than a short scan's kernels do to load."""
        rtsys.initialize(context)
        loaded = None
        with self._guard_against_spurious_io_errors():
            loaded = self._load_overload(signature, context)
        if loaded is None:
            _say_compiling()
        return loaded


@cache
def _say_compiling() -> None:
    log.info("Preparing kernels for this processor (compiling, first run only).")
