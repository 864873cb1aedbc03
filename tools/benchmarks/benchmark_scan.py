"""The scan's speed, beside this machine's matrix-product bound and plink2.

    python tools/benchmarks/benchmark_scan.py [kernel] [scan] [sets]

`scan` needs 8 GB of disk.
"""

import shutil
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
from bcmap_storage.sources.base import GenotypeSource
from bcmap_storage.sources.plink_writer import write_plink
from tests.support.stages import fit, make_store, model_of, scan
from tools.commands import command
from tools.reporting import print_table

N = 50_000


@dataclass(frozen=True)
class Dosages:
    """Hard calls blurred as imputation would."""

    source: GenotypeSource
    encoding: str = "dosage"

    def __getattr__(self, name: str):
        return getattr(self.source, name)

    def genotypes(self, start: int, stop: int) -> np.ndarray:
        counts = calls.unpack(self.source.genotypes(start, stop), N).astype(np.uint16)
        blur = np.random.default_rng(start).integers(256, size=counts.shape, dtype=np.uint16) * 8
        return np.where(counts == 2, 2 * calls.DOSAGE_SCALE - blur, counts * calls.DOSAGE_SCALE + blur)


def kernel(folder: Path) -> None:
    """One thread, 16 columns of weights at full precision, counting calls included."""
    view = make_store(reference_study(N, 512).genotypes, folder / "store").view(np.arange(N))
    rows, groups = view.read(np.arange(512)), SampleGroups(view)
    projection = Projection(view, list(np.random.default_rng(0).standard_normal((16, N))))
    speed, bound = 512 * N / seconds(lambda: block_of(rows, groups).products(projection), 100), gemm_bound(1)
    print(f"Kernel {speed / 1e9:.1f} G genotypes/s; GEMM bound {bound / 1e9:.1f}; ratio {speed / bound:.2f}")


def fitted(folder: Path, **traits: object):
    """A study with its sparse null model in `folder`/out."""
    study = reference_study(N, 8000, **traits)
    study.write(folder, genotypes=False)
    store = make_store(study.genotypes, folder / "markers", ALL_CORES)
    fit(model_of(study, store, kinship_model="sparse", kinship=folder / "kinship.grm.sp"), folder / "out", ALL_CORES)
    return study


def scan_seconds(store, out: Path, tests: Tests | None = None, repeats: int = 3) -> float:
    """From opening the null model to the finished table and results.zarr, with the store in the page cache."""

    def once() -> float:
        shutil.rmtree(out / "results.zarr", ignore_errors=True)
        (out / "variants.tsv.gz").unlink(missing_ok=True)
        return seconds(lambda: scan(store, out, tests, ALL_CORES))

    return min(once() for _ in range(repeats))


def variants(folder: Path) -> None:
    study, bound, rows = fitted(folder), gemm_bound(THREADS), []
    fitted(folder / "20", kinds=("binary",) * 5 + ("quantitative",) * 15, correlation=0.2)
    common = Genome(n_variants=200_000, n_chromosomes=22)
    sources = {
        "Common variants": study.null_genotypes(common),
        "MAF 0.01% to 1%": study.null_genotypes(replace(common, frequencies=(1e-4, 0.01), log_uniform=True)),
        "1% of calls missing": study.null_genotypes(replace(common, missing_rate=0.01)),
        "Dosages": Dosages(study.null_genotypes(replace(common, n_variants=20_000))),
    }
    for name, source in sources.items():
        store = make_store(source, folder / "store", ALL_CORES)
        outs = {name: folder / "out"} | ({"20 traits": folder / "20" / "out"} if not rows else {})
        rows += [(title, source.n_variants, scan_seconds(store, out)) for title, out in outs.items()]
        store.root.delete()
    if shutil.which("plink2"):
        write_plink(study.null_genotypes(replace(common, n_variants=20_000)), folder / "plink")
        tables = [
            "--pheno",
            "phenotypes.tsv",
            "--pheno-name",
            "trait2,trait3,quantitative",
            "--covar",
            "phenotypes.tsv",
        ]
        study.phenotypes.assign(quantitative=study.phenotypes["trait1"] + 0.5).to_csv(
            folder / "phenotypes.tsv", sep="\t", index=False
        )
        options = ["--covar-name", ",".join(study.traits.covariate_names), "--glm", "hide-covar", "--threads", THREADS]
        rows.append(("plink2 --glm", 20_000, command(["plink2", "--bfile", "plink", *tables, *options], folder)[0]))
    print(f"GEMM bound {bound / 1e9:.1f} G genotypes/s")
    table = [(name, f"{m:,}", f"{t:.2f}", f"{N * m / t / 1e9:.3g}", f"{N * m / t / bound:.3f}") for name, m, t in rows]
    print_table(["Workload", "Variants", "Seconds", "G genotypes/s", "Of the bound"], table)


def sets(folder: Path) -> None:
    """20,000 sets of 50 variants in LD, half of them rare; neighbouring sets share 40."""
    study = fitted(folder)
    source = study.null_genotypes(Genome(n_variants=200_040, n_chromosomes=1, ld=0.8, rare_share=0.5))
    position = source.variants(0, source.n_variants).position
    (folder / "sets.txt").write_text(
        "".join(f"1 {position[10 * k]} {position[10 * k + 49]} s{k}\n" for k in range(20_000))
    )
    store = make_store(source, folder / "store", ALL_CORES)
    elapsed = scan_seconds(store, folder / "out", Tests(sets=folder / "sets.txt"), 1)
    print(f"20,000 sets and their variants: {elapsed:.0f} s")


if __name__ == "__main__":
    run_parts(__doc__, {"kernel": kernel, "scan": variants, "sets": sets})
