"""What the benchmarks share. Run them with nothing else on the machine; their data go in a temporary folder."""

import argparse
import os
import platform
import shutil
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path

import numpy as np
from llvmlite.binding import get_host_cpu_features
from threadpoolctl import threadpool_info, threadpool_limits

from bcmap import Resources
from bcmap.runtime.budget import available_cores
from bcmap.simulation import Genome, Population, Traits, simulate_study

ROOT = Path(__file__).resolve().parents[2]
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


def unpacked(commit: str, folder: Path) -> Path:
    """The code of a commit in this repository's history."""
    if not (folder / commit).exists():
        archive = ["git", "-C", ROOT, "archive", f"--prefix={commit}/", "-o", folder / "code.tar", commit]
        subprocess.run(archive, check=True)
        shutil.unpack_archive(folder / "code.tar", folder)
    return folder / commit


def _choose_instructions(*, avx2: bool) -> str:
    """Start again unless numba and BLAS both have AVX2 alone, or else all that the processor has. Returns its name."""
    features, names = get_host_cpu_features(), ("NUMBA_CPU_NAME", "NUMBA_CPU_FEATURES", "OPENBLAS_CORETYPE")
    held = dict(zip(names, ("haswell", "+avx2,+fma,+bmi,+bmi2,+popcnt,+lzcnt", "Haswell"), strict=True))
    wanted = {name: value for name, value in os.environ.items() if name not in names} | (held if avx2 else {})
    if wanted != os.environ:
        os.execve(sys.executable, sys.orig_argv, wanted)
    if features.get("avx512vnni") and not avx2:
        return "AVX-512 VNNI"
    return "AVX2" if features.get("avx2") else "portable vectors"


def run_parts(description: str, parts: dict[str, Callable[[Path], None]], *, instructions: bool = False) -> None:
    """Run the parts named on the command line, or all, each in a folder that is removed afterwards.

    With `instructions` the command line also chooses the instruction set, and may keep the folders.
    """
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.set_defaults(keep=None)
    if instructions:
        parser.add_argument("--avx2", action="store_true", help="Hold numba and BLAS to AVX2.")
        parser.add_argument("--keep", type=Path, help="A folder in which the data stay for another run.")
    options = parser.parse_args()
    machine = _choose_instructions(avx2=options.avx2) if instructions else platform.machine()
    kernels = {pool["architecture"] for pool in threadpool_info() if "architecture" in pool}
    print(f"{machine}, {THREADS} threads, BLAS kernels: {', '.join(kernels)}")
    for name in options.parts or parts:
        print(f"\n{name}", flush=True)
        with tempfile.TemporaryDirectory() as temporary:
            (folder := Path(options.keep or temporary).absolute() / name).mkdir(parents=True, exist_ok=True)
            parts[name](folder)
