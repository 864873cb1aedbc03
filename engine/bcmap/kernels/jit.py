"""The options that every numba kernel shares.

Kernels use plain loops. Array expressions and slice assignments would double the time spent compiling.
"""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any

import numba
from numba.core.caching import FunctionCache
from numba.core.runtime import rtsys

log = logging.getLogger("bcmap")

_OPTIONS = {"nogil": True, "error_model": "numpy", "no_cfunc_wrapper": True}
# Reordering lets sums use vector instructions. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}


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


def _compiled(function: Callable[..., Any], **options: Any) -> Callable[..., Any]:
    dispatcher = numba.njit(**_OPTIONS, **options)(function)
    dispatcher._cache = _DiskCache(function)
    return dispatcher


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile once and keep the result on disk. Kernels release the GIL; Dask supplies the threads."""
    return _compiled(function)


def vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` whose floating-point sums may be reordered."""
    return _compiled(function, fastmath=_REORDER)


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` that makes no array, so that its slices need no reference counts."""
    return _compiled(function, _nrt=False, fastmath=False)


def bare_vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return _compiled(function, _nrt=False, fastmath=_REORDER)
