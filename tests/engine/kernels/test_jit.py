"""What a scan waits for before its first variant."""

import os
import subprocess
import sys

TWO_KERNELS = """
import logging, numpy as np
from bcmap.kernels.small_matrices import dot, quadratic
logging.basicConfig(level=logging.INFO)
assert dot(np.ones(2), np.ones(2)) + quadratic(np.eye(2), np.ones(2)) == 4
"""


def test_only_the_first_run_says_that_it_is_compiling(tmp_path):
    command, environment = [sys.executable, "-c", TWO_KERNELS], os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}
    runs = [subprocess.run(command, env=environment, capture_output=True, text=True, check=True) for _ in range(2)]
    assert [run.stderr.count("compiling, first run only") for run in runs] == [1, 0]


def test_a_scan_does_not_import_the_slowest_libraries():
    code = "import sys, bcmap.cli, bcmap.pipeline.commands, bcmap.report; print(*sys.modules)"
    loaded = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout.split()
    assert not {"matplotlib", "plotly", "pandas", "xarray", "zarr", "scipy.optimize", "scipy.linalg"} & set(loaded)
