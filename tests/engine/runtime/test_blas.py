"""The limit on BLAS threads."""

import os
import subprocess
import sys

LATE_IMPORT = """
import numpy
from threadpoolctl import threadpool_info
from bcmap.runtime.blas import blas_threads
def show():
    print(*{pool["num_threads"] for pool in threadpool_info()})
with blas_threads(2):
    show()
import scipy.linalg
with blas_threads(3):
    show()
show()
"""


def test_a_library_that_is_loaded_later_is_limited_too_and_limits_are_lifted():
    single = dict.fromkeys(("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"), "1")
    done = subprocess.run([sys.executable, "-c", LATE_IMPORT], env=os.environ | single, capture_output=True, text=True)
    assert done.stdout.splitlines() == ["2", "3", "1"], done.stderr
