"""What the benchmarks share. Run them with nothing else on the machine; their data goes in a temporary folder."""

import argparse
import platform
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from threadpoolctl import threadpool_info, threadpool_limits

from bcmap import Resources
from bcmap.runtime.budget import available_cores
from bcmap.simulation import Genome, Population, Traits, simulate_study

THREADS = available_cores()
ALL_CORES = Resources(threads=THREADS)


def reference_study(n_samples: int, n_variants: int, **traits: object):
    """Three traits, one binary, with 12 covariates; 30% of the people are in families."""
    settings = {"kinds": ("binary", "quantitative", "quantitative"), "n_covariates": 12, "polygenic": "pedigree"}
    population = Population(n_samples=n_samples, family_share=0.3)
    return simulate_study(population, Genome(n_variants=n_variants, n_chromosomes=22), Traits(**settings | traits))


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The shortest of the runs."""
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        work()
        times.append(time.perf_counter() - start)
    return min(times)


def gemm_bound(threads: int) -> float:
    """Genotypes a second if each cost 32 flops at the speed of a large float32 matrix product."""
    matrix = np.ones((3072, 3072), np.float32)
    with threadpool_limits(threads):
        return 2 * 3072**3 / seconds(lambda: matrix @ matrix[::-1].copy(), 5) / 32


def run_parts(description: str, parts: dict[str, Callable[[Path], None]]) -> None:
    """Run the parts named on the command line, or all, each in a folder that is removed afterwards."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    names = parser.parse_args().parts or parts
    kernels = {pool["architecture"] for pool in threadpool_info() if "architecture" in pool}
    print(f"{platform.machine()}, {THREADS} threads, BLAS kernels: {', '.join(kernels)}")
    for name in names:
        print(f"\n{name}", flush=True)
        with tempfile.TemporaryDirectory() as folder:
            parts[name](Path(folder))
