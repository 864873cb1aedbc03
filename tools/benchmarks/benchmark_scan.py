"""The scan's speed, beside this machine's matrix-product bound.

    python tools/benchmarks/benchmark_scan.py [kernel] [scan] [sets] [--avx2] [--keep DIR]

`scan` needs 10 GB of disk.
"""

import shutil
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
from timing import ALL_CORES, THREADS, gemm_bound, reference_study, run_parts, seconds

from bcmap import Tests
from bcmap.kernels.blocks import SampleGroups, block_of
from bcmap.kernels.projection import Projection
from bcmap.simulation import Genome
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.sources.base import GenotypeSource
from bcmap_storage.store.reader import Store
from tests.support.stages import fit, make_store, model_of, scan
from tools.reporting import print_table

N = 50_000


@dataclass(frozen=True)
class Dosages:
    """Hard calls blurred as imputation would, at the precision of 8-bit BGEN."""

    source: GenotypeSource
    encoding: str = "dosage"

    def __getattr__(self, name: str):
        return getattr(self.source, name)

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        counts = calls.unpack(self.source.genotypes(start, stop), N).astype(np.uint16)
        blur = np.random.default_rng(start).integers(32, size=counts.shape, dtype=np.uint16)
        return calls.from_float(np.arange(511) / 255, "dosage")[np.where(counts == 2, 510 - blur, 255 * counts + blur)]


def kept_store(source: Callable[[], GenotypeSource], path: Path) -> Store:
    return Store.open(locate(path)) if (path / "zarr.json").exists() else make_store(source(), path, ALL_CORES)


def kernel(folder: Path) -> None:
    """One thread, 16 columns of weights at full precision, counting calls included."""
    view = kept_store(lambda: reference_study(N, 512).genotypes, folder / "store").view(np.arange(N))
    rows, groups = view.read(np.arange(512)), SampleGroups(view)
    projection = Projection(view, list(np.random.default_rng(0).standard_normal((16, N))))
    speed, bound = 512 * N / seconds(lambda: block_of(rows, groups).products(projection), 100), gemm_bound(1)
    print(f"Kernel {speed / 1e9:.1f} G genotypes/s; GEMM bound {bound / 1e9:.1f}; ratio {speed / bound:.2f}")


def fitted(folder: Path, **traits: object) -> Path:
    """The output folder of the study's sparse null model."""
    if not (folder / "out" / "null_model.json").exists():
        study = reference_study(N, 8000, **traits)
        study.write(folder, genotypes=False)
        store = make_store(study.genotypes, folder / "markers", ALL_CORES)
        model = model_of(study, store, kinship_model="sparse", kinship=folder / "kinship.grm.sp")
        fit(model, folder / "out", ALL_CORES)
    return folder / "out"


def null_variants(genome: Genome) -> GenotypeSource:
    return reference_study(N, 8000).null_genotypes(genome)


def scan_seconds(store: Store, out: Path, tests: Tests | None = None) -> float:
    """From opening the null model to the finished table and results.zarr, with the store in the page cache."""
    shutil.rmtree(out / "results.zarr", ignore_errors=True)
    (out / "variants.tsv.gz").unlink(missing_ok=True)
    return seconds(lambda: scan(store, out, tests, ALL_CORES))


def variants(folder: Path) -> None:
    """The best of three runs of each."""
    out, common = fitted(folder), Genome(n_variants=200_000, n_chromosomes=22)
    rare, missing = replace(common, frequencies=(1e-4, 0.01), log_uniform=True), replace(common, missing_rate=0.01)
    reference = kept_store(lambda: null_variants(common), folder / "common")
    dosages = kept_store(lambda: Dosages(null_variants(replace(common, n_variants=20_000))), folder / "dosages")
    many = fitted(folder / "20", kinds=("binary",) * 5 + ("quantitative",) * 15, correlation=0.2)
    jobs = {
        "Common variants": (reference, out),
        "1% of calls missing": (kept_store(lambda: null_variants(missing), folder / "missing"), out),
        "MAF 0.01% to 1%": (kept_store(lambda: null_variants(rare), folder / "rare"), out),
        "Dosages": (dosages, out),
        "Common, 20 traits": (reference, many),
    }
    times = [min(scan_seconds(*job) for _ in range(3)) for job in jobs.values()]
    bound, sizes = gemm_bound(THREADS), [len(store.variants) for store, _ in jobs.values()]
    print(f"GEMM bound {bound / 1e9:.1f} G genotypes/s. Missing calls cost {times[1] / times[0] - 1:.0%}.")
    rows = zip(jobs, sizes, times, strict=True)
    table = [(name, f"{m:,}", f"{t:.2f}", f"{N * m / t / 1e9:.3g}", f"{N * m / t / bound:.2f}") for name, m, t in rows]
    print_table(["Workload", "Variants", "Seconds", "G genotypes/s", "Of the bound"], table)


def sets(folder: Path) -> None:
    """20,000 sets of 50 variants in LD, half of them rare; neighbouring sets share 40."""
    source = null_variants(Genome(n_variants=200_040, n_chromosomes=1, ld=0.8, rare_share=0.5))
    position = source.variants(0, source.n_variants).position
    (folder / "sets.txt").write_text(
        "".join(f"1 {position[10 * k]} {position[10 * k + 49]} s{k}\n" for k in range(20_000))
    )
    store = kept_store(lambda: source, folder / "store")
    elapsed = scan_seconds(store, fitted(folder), Tests(sets=folder / "sets.txt"))
    print(f"20,000 sets and their variants: {elapsed:.0f} s")


if __name__ == "__main__":
    run_parts(__doc__, {"kernel": kernel, "scan": variants, "sets": sets}, instructions=True)
