"""The options that every numba kernel shares.

Kernels use plain loops. Array expressions and slice assignments would double the time spent compiling.
"""

from collections.abc import Callable
from typing import Any

from bcmap_storage.compiling import compiled

# Reordering lets sums use vector instructions. NaN and infinity keep their meaning.
_REORDER = {"reassoc", "contract", "nsz", "arcp"}


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile once and keep the result on disk. Kernels release the GIL; Dask supplies the threads."""
    return compiled(function)


def vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` whose floating-point sums may be reordered."""
    return compiled(function, fastmath=_REORDER)


def bare_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """A `kernel` that makes no array, so that its slices need no reference counts."""
    return compiled(function, _nrt=False, fastmath=False)


def bare_vector_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    return compiled(function, _nrt=False, fastmath=_REORDER)
