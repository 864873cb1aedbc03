"""The dense relationship matrix beside plink2, and finding relatives from genotypes.

python tools/benchmarks/benchmark_kinship.py [matrix] [relatives]
"""

import time
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
from timing import ALL_CORES, THREADS, reference_study, run_parts, seconds

from bcmap.kinship.grm import compute_grm
from bcmap.kinship.markers import Markers
from bcmap.kinship.models import KinshipBuilder
from bcmap.runtime.executor import executor_for
from bcmap_storage.sources.plink_writer import write_plink
from tests.support.stages import make_store
from tools.commands import command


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


def relatives(folder: Path) -> None:
    """100,000 samples x 30,000 variants, from the store to ancestry PCs and decomposed families."""
    study = reference_study(100_000, 30_000)
    store = make_store(study.genotypes, folder / "store", ALL_CORES)
    with executor_for(ALL_CORES) as executor:
        start = time.perf_counter()
        kinship = KinshipBuilder(store, np.arange(100_000), store.root / "derived", executor).build("sparse")
        print(f"{time.perf_counter() - start:.0f} s; {kinship.summary}")
    truth = study.kinship.tocoo()
    for name, value in (("first", 0.5), ("second", 0.25), ("third", 0.125)):
        pairs = (truth.data == value) & (truth.row < truth.col)
        found = kinship.relatives[truth.row[pairs], truth.col[pairs]] > value / 2
        print(f"{name}-degree pairs found: {found.sum():,} of {pairs.sum():,}")


if __name__ == "__main__":
    run_parts(__doc__, {"matrix": matrix, "relatives": relatives})
