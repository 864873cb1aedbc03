"""How many threads BLAS and OpenMP may use."""

import sys
from contextlib import AbstractContextManager
from functools import lru_cache

from threadpoolctl import ThreadpoolController


def blas_threads(count: int) -> AbstractContextManager[object]:
    """The limit holds from this call on, and is lifted if the result is used in a `with` block."""
    return _libraries(len(sys.modules)).limit(limits=count)


@lru_cache(maxsize=1)
def _libraries(_n_modules: int) -> ThreadpoolController:
    """Finding them takes longer than many a task, and only an import loads another."""
    return ThreadpoolController()
