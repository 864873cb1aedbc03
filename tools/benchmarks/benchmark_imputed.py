"""Imputed dosages: the store's size, the whole first command beside plink2, and the scan of dense dosages.

    python tools/benchmarks/benchmark_imputed.py [files] [dense] [--keep DIR]

`files` needs plink2 and 6 GB of disk.
"""

import shutil
import struct
import zlib
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
from benchmark_scan import Dosages, N, fitted, scan_seconds
from timing import ALL_CORES, THREADS, gemm_bound, reference_study, run_parts

from bcmap.simulation import Genome
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.store.reader import Store
from tests.support.stages import make_store
from tools.commands import BCMAP, command
from tools.reporting import print_table

PEOPLE, DISTINCT, COPIES, DENSE = 20_000, 30_000, 10, 40_000


def imputed(counts: np.ndarray, rng: np.random.Generator) -> bytes:
    """A variant's compressed 8-bit probabilities. Its uncertain calls are about ten times its MAF, and 30% at most."""
    n, minor = len(counts), min(counts.mean(), 2 - counts.mean()) / 2
    chances = np.zeros((3, n), np.uint8)
    chances[2 - counts, np.arange(n)] = 255
    who = np.union1d(
        rng.integers(n, size=int(n * min(10 * minor, 0.18) * rng.uniform(0.2, 1.8))),
        np.flatnonzero(counts)[: 1 + int(n * 0.01)],
    )
    doubt = np.minimum(np.ceil(255 * rng.beta(0.3, 4, len(who))), 254).astype(np.uint8)
    chances[2 - counts[who], who] -= doubt
    chances[np.where(counts[who] == 1, 2 * (rng.random(len(who)) > minor), 1), who] = doubt
    block = struct.pack("<IHBB", n, 2, 2, 2) + b"\2" * n + b"\0\x08" + chances[:2].T.tobytes()
    return struct.pack("<I", len(block)) + zlib.compress(block)


def write_bgen(path: Path, records: list[tuple[str, bytes]], copies: int) -> None:
    """Each chromosome's copies follow one another along it."""
    with path.open("wb") as file:
        file.write(struct.pack("<IIII4sI", 20, 20, copies * len(records), PEOPLE, b"bgen", 1 | 2 << 2))
        for contig, group in groupby(records, lambda record: record[0]):
            for number, (_, data) in enumerate(list(group) * copies, 1):
                names = [f"{contig}:{number}".encode()] * 2 + [contig.encode()]
                file.write(b"".join(struct.pack("<H", len(name)) + name for name in names))
                file.write(struct.pack("<IHIcIcI", 300 * number, 2, 1, b"A", 1, b"G", len(data)) + data)


def imputed_records(source) -> Iterator[tuple[str, bytes]]:
    rng, contigs = np.random.default_rng(0), source.variants(0, source.n_variants).contig
    for start in range(0, source.n_variants, 250):
        for row, counts in enumerate(calls.unpack(source.genotypes(start, start + 250), PEOPLE), start):
            yield contigs[row], imputed(counts, rng)


def prepare(folder: Path, name: str, copies: int) -> None:
    """`name`.bgen and `name`.pgen. MAFs are log-uniform from 0.01% to 50%."""
    study = reference_study(PEOPLE, 2000, kinds=("quantitative",) * 3)
    study.write(folder, genotypes=False)
    genome = Genome(n_variants=DISTINCT, n_chromosomes=22, frequencies=(1e-4, 0.5), log_uniform=True)
    write_bgen(folder / f"{name}.bgen", list(imputed_records(study.null_genotypes(genome))), copies)
    people = "".join(f"{family} {sample} 0\n" for family, sample in study.phenotypes[["FID", "IID"]].to_numpy())
    (folder / f"{name}.sample").write_text("ID_1 ID_2 missing\n0 0 0\n" + people)
    command(["plink2", "--bgen", f"{name}.bgen", "ref-last", "--sample", f"{name}.sample", "--out", name], folder)


def files(folder: Path) -> None:
    """Three quantitative traits and 12 covariates, with the families' kinship supplied to bcmap."""
    if not (folder / "imputed.pvar").exists():
        prepare(folder, "imputed", COPIES)
    names = (folder / "phenotypes.tsv").read_text().partition("\n")[0].split()
    traits, covariates = (",".join(name for name in names if name.startswith(kind)) for kind in ("trait", "cov"))
    ours = ["--pheno", "phenotypes.tsv", "--traits", traits, "--covariates", covariates, "--out", "out"]
    ours += ["--kinship-model", "sparse", "--kinship", "kinship.grm.sp"]
    theirs = ["--pheno", "phenotypes.tsv", "--pheno-name", traits, "--covar", "phenotypes.tsv"]
    theirs += ["--covar-name", covariates, "--glm", "hide-covar", "--threads", THREADS]
    inputs = {
        "imputed.pgen": ["--pfile", "imputed"],
        "imputed.bgen": ["--bgen", "imputed.bgen", "ref-last", "--sample", "imputed.sample"],
    }
    rows = []
    for file, flags in inputs.items():
        shutil.rmtree(folder / "out", ignore_errors=True)
        bcmap = command([*BCMAP, "run", "--genotypes", file, *ours], folder)[0]
        stored = [path for path in (folder / "out" / "genotypes.zarr").rglob("*") if "derived" not in path.parts]
        size = sum(path.stat().st_size for path in stored) / (folder / "imputed.bgen").stat().st_size
        plink2 = command(["plink2", *flags, *theirs], folder)[0]
        rows.append((file, f"{bcmap:.1f}", f"{plink2:.1f}", f"{plink2 / bcmap:.2f}", f"{size:.2f}"))
    print(f"{PEOPLE:,} people and {DISTINCT * COPIES:,} variants")
    print_table(["File", "bcmap run", "plink2 --glm", "Times as fast", "Store over the BGEN's size"], rows)


def dense(folder: Path) -> None:
    """The reference workload, on common variants at which every call is uncertain."""
    if not (folder / "store" / "manifests").exists():
        source = Dosages(fitted(folder).null_genotypes(Genome(n_variants=DENSE, n_chromosomes=22)))
        make_store(source, folder / "store", ALL_CORES)
    speed, bound = N * DENSE / scan_seconds(Store.open(locate(folder / "store")), folder / "out"), gemm_bound(THREADS)
    print(f"{speed / 1e9:.2f} G genotypes/s; GEMM bound {bound / 1e9:.1f}; ratio {speed / bound:.2f}")


if __name__ == "__main__":
    run_parts(__doc__, {"files": files, "dense": dense})
