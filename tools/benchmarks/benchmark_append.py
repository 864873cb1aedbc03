"""What adding 5% more samples to 20,000 costs, beside the first import and kinship, and the scan after 20 appends.

    python tools/benchmarks/benchmark_append.py [matrix] [sparse] [scan]

`matrix` needs 5 GB of memory.
"""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
from benchmark_scan import scan_seconds
from timing import ALL_CORES, reference_study, run_parts, seconds

import bcmap
from bcmap.kinship.grm import compute_grm
from bcmap.kinship.markers import Markers
from bcmap.kinship.models import KinshipBuilder
from bcmap.runtime.executor import Executor, executor_for
from bcmap.simulation import Genome
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.sources.base import Samples, Variants
from bcmap_storage.sources.plink_writer import write_plink
from bcmap_storage.store.append import Addition, append
from bcmap_storage.store.reader import Store
from tests.support.stages import fit, make_store, model_of

FIRST, ADDED = 20_000, 1000
KINSHIP_VARIANTS, SCAN_VARIANTS = 30_000, 100_000


@dataclass(frozen=True)
class People:
    """The samples from `start` to `stop` of packed `rows`, as a source."""

    rows: np.ndarray
    table: Variants
    everyone: Samples
    start: int
    stop: int
    encoding: calls.Encoding = "packed"

    @classmethod
    def split(cls, source, edges: list[int]) -> "list[People]":
        """The whole source, and then its parts between `edges`."""
        size = source.n_variants
        rows = np.concatenate([source.genotypes(start, min(start + 1024, size)) for start in range(0, size, 1024)])
        table, spans = source.variants(0, size), [(0, edges[-1]), *zip([0, *edges], edges, strict=False)]
        return [cls(rows, table, source.samples, *span) for span in spans]

    @property
    def fingerprint(self) -> str:
        return f"samples {self.start} to {self.stop}"

    description = fingerprint

    @property
    def samples(self) -> Samples:
        return self.everyone.take(np.arange(self.start, self.stop))

    @property
    def n_variants(self) -> int:
        return len(self.rows)

    def variants(self, start: int, stop: int) -> Variants:
        return self.table.take(slice(start, stop))

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        rows = self.rows[start:stop, self.start // 4 : -(-self.stop // 4)]
        if self.start % 4 == self.stop % 4 == 0:
            return rows
        return calls.pack(calls.unpack(rows, self.stop - self.start // 4 * 4)[:, self.start % 4 :])


def _costs(folder: Path, kinship: Callable[[Store, Executor], object]) -> None:
    _, first, later = People.split(reference_study(FIRST + ADDED, KINSHIP_VARIANTS).genotypes, [FIRST, FIRST + ADDED])
    root, totals = folder / "store", []
    for name, command, part in (("import", bcmap.import_genotypes, first), ("append", bcmap.append, later)):
        write_plink(part, folder / name)
        storing = seconds(lambda: command(folder / f"{name}.bed", store=root, resources=ALL_CORES))  # noqa: B023
        with executor_for(ALL_CORES) as executor:
            relating = seconds(lambda: kinship(Store.open(locate(root)), executor))
        totals.append(storing + relating)
        print(f"{name} {storing:.1f} s, kinship {relating:.1f} s", flush=True)
    print(f"The append costs {totals[1] / totals[0]:.1%} of the first import and kinship; the aim is at most 20%.")


def matrix(folder: Path) -> None:
    """The dense relationship matrix, up to having it in memory. Its eigendecomposition is not incremental."""

    def kinship(store: Store, executor: Executor) -> np.ndarray:
        samples = np.argsort(store.samples().id)
        return compute_grm(store, Markers.of(store), samples, store.root / "derived", executor)

    _costs(folder, kinship)


def sparse(folder: Path) -> None:
    """Relatives, ancestry PCs and decomposed families, from the genotypes."""

    def kinship(store: Store, executor: Executor) -> object:
        return KinshipBuilder(store, np.argsort(store.samples().id), store.root / "derived", executor).build("sparse")

    _costs(folder, kinship)


def scan(folder: Path) -> None:
    """The same 21,000 samples and null model, from one import and from an import and 20 appends of 50."""
    study, out = reference_study(FIRST + ADDED, 4000), folder / "out"
    study.write(folder, genotypes=False)
    markers = make_store(study.genotypes, folder / "markers", ALL_CORES)
    fit(model_of(study, markers, kinship_model="sparse", kinship=folder / "kinship.grm.sp", pcs=0), out, ALL_CORES)
    source = study.null_genotypes(Genome(n_variants=SCAN_VARIANTS, n_chromosomes=22))
    whole, first, *later = People.split(source, list(range(FIRST, FIRST + ADDED + 1, ADDED // 20)))
    single, grown = make_store(whole, folder / "single", ALL_CORES), make_store(first, folder / "grown", ALL_CORES)
    with executor_for(ALL_CORES) as executor:
        for part in later:
            grown = append(grown.root, Addition(part), executor)
    times = np.min([[scan_seconds(store, out, repeats=1) for store in (single, grown)] for _ in range(4)], axis=0)
    print(f"One import {times[0]:.2f} s; 20 appends {times[1]:.2f} s")
    print(f"The scan keeps {times[0] / times[1]:.0%} of its speed; the aim is at least 80%.")


if __name__ == "__main__":
    run_parts(__doc__, {"matrix": matrix, "sparse": sparse, "scan": scan})
