"""The dense relationship matrix beside plink2, and finding relatives beside plink2 and an earlier commit.

python tools/benchmarks/benchmark_kinship.py [matrix] [relatives] [--avx2] [--keep DIR]
"""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
from scipy import sparse
from timing import ALL_CORES, ROOT, THREADS, reference_study, run_parts, seconds, unpacked

from bcmap.kinship.grm import compute_grm
from bcmap.kinship.markers import Markers
from bcmap.runtime.executor import executor_for
from bcmap_storage.sources.plink_writer import write_plink
from tests.support.stages import make_store
from tools.commands import command
from tools.reporting import print_table

N_SAMPLES, RELEASE, PIECES = 80_000, "89f4284", 16
SEARCH = """
import time, numpy, scipy.sparse, bcmap
from bcmap.kinship.models import KinshipBuilder, Store
from bcmap.runtime.executor import executor_for
from bcmap_storage.locations import locate
for name in ("small", "store"):
    store, start = Store.open(locate(name)), time.perf_counter()
    with executor_for(bcmap.Resources()) as executor:
        kinship = KinshipBuilder(store, numpy.arange(store.n_samples), locate("cache"), executor).build("sparse")
print(time.perf_counter() - start)
scipy.sparse.save_npz("found.npz", kinship.relatives)
"""


def matrix(folder: Path) -> None:
    """5,000 x 50,000. Both programs read genotypes from disk and write the matrix there."""
    source = reference_study(5000, 50_000).genotypes
    store = make_store(source, folder / "store", ALL_CORES)
    write_plink(source, folder / "study")

    def build() -> np.ndarray:
        (store.root / "derived").delete()
        with executor_for(ALL_CORES) as executor:
            return compute_grm(store, Markers.of(store), np.arange(5000), store.root / "derived", executor)

    ours = seconds(build, 2)
    theirs, _ = command(
        ["plink2", "--bfile", "study", "--maf", 0.050001, "--make-rel", "square", "bin4", "--threads", THREADS], folder
    )
    difference = np.abs(build() - np.fromfile(folder / "plink2.rel.bin", np.float32).reshape(5000, 5000)).max()
    print(f"bcmap {ours:.1f} s; plink2 {theirs:.1f} s; ratio {theirs / ours:.1f}; largest difference {difference:.1e}")


def _prepare(folder: Path) -> None:
    """The small store lets each version load its kernels first."""
    study = reference_study(N_SAMPLES, 20_000)
    make_store(study.genotypes, folder / "store", ALL_CORES)
    make_store(reference_study(4100, 1000).genotypes, folder / "small", ALL_CORES)
    write_plink(study.genotypes, folder / "study")
    sparse.save_npz(folder / "pedigree.npz", study.kinship)


def _search(code: Path, folder: Path) -> tuple[float, sparse.csr_array]:
    shutil.rmtree(folder / "cache", ignore_errors=True)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(str(code / part) for part in ("engine", "storage"))}
    printed = subprocess.check_output([sys.executable, "-c", SEARCH], cwd=folder, env=environment)
    return float(printed), sparse.load_npz(folder / "found.npz")


def relatives(folder: Path) -> None:
    """80,000 samples x 20,000 variants, from the store to ancestry PCs and decomposed families."""
    if not (folder / "pedigree.npz").exists():
        _prepare(folder)
    (earlier, then), (ours, now) = _search(unpacked(RELEASE, folder), folder), _search(ROOT, folder)
    king = ["plink2", "--bfile", "study", "--make-king-table", "--king-table-filter", 0.0442, "--threads", THREADS]
    theirs = PIECES * command([*king, "--parallel", PIECES // 2, PIECES], folder)[0]
    times = {"bcmap": ours, f"bcmap at {RELEASE}": earlier, f"plink2, {PIECES} times one --parallel piece": theirs}
    print_table(["Program", "Seconds", "Ratio"], ((name, f"{t:.1f}", f"{t / ours:.1f}") for name, t in times.items()))
    truth, rows = sparse.load_npz(folder / "pedigree.npz").tocoo(), []
    for name, value in (("First", 0.5), ("Second", 0.25), ("Third", 0.125)):
        pairs = (truth.data == value) & (truth.row < truth.col)
        found, before = (one[truth.row[pairs], truth.col[pairs]] > value / 2 for one in (now, then))
        rows.append([name, *(f"{chosen.sum():,}" for chosen in (pairs, found, before, before & ~found))])
    print_table(["Degree", "Pairs", "Found", f"Found at {RELEASE}", "Lost since"], rows)


if __name__ == "__main__":
    run_parts(__doc__, {"matrix": matrix, "relatives": relatives}, instructions=True)
