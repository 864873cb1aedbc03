"""Imputed dosages: the store's size, the whole first command beside plink2, and the scan of dense dosages.

    python tools/benchmarks/benchmark_imputed.py [files] [dense] [--avx2] [--keep DIR]

`files` needs plink2 and 6 GB of disk, and `dense` 3 GB.
"""

import os
import shutil
import struct
import zlib
from collections.abc import Iterator
from itertools import groupby
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
from benchmark_scan import Dosages, N, fitted, kept_store, null_variants, scan_seconds
from benchmark_sequence import running
from timing import ROOT, THREADS, gemm_bound, reference_study, run_parts

from bcmap.simulation import Genome
from bcmap_storage.genotypes import calls
from tools.commands import command
from tools.reporting import print_table

PEOPLE, DISTINCT, COPIES, DENSE = 20_000, 30_000, 10, 40_000
TRAITS, COVARIATES = "trait1,trait2,trait3", ",".join(f"covariate{number}" for number in range(1, 13))


def imputed(counts: np.ndarray, rng: np.random.Generator) -> bytes:
    """A variant's compressed 8-bit probabilities. Uncertain calls are about ten times its MAF, or 18% if less."""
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


def prepare(folder: Path) -> None:
    """`imputed` and the far smaller `few`, as BGEN and PGEN. Ancestral MAFs are log-uniform from 0.01% to 50%."""
    study = reference_study(PEOPLE, 2000, kinds=("quantitative",) * 3)
    study.write(folder, genotypes=False)
    genome = Genome(n_variants=DISTINCT, n_chromosomes=22, frequencies=(1e-4, 0.5), log_uniform=True)
    records = list(imputed_records(study.null_genotypes(genome)))
    people = "".join(f"{family} {sample} 0\n" for family, sample in study.phenotypes[["FID", "IID"]].to_numpy())
    for name, some, copies in (("few", records[::15], 1), ("imputed", records, COPIES)):
        write_bgen(folder / f"{name}.bgen", some, copies)
        (folder / f"{name}.sample").write_text("ID_1 ID_2 missing\n0 0 0\n" + people)
        command(["plink2", "--bgen", f"{name}.bgen", "ref-last", "--sample", f"{name}.sample", "--out", name], folder)


def run_seconds(folder: Path, file: str, *options: str) -> float:
    shutil.rmtree(folder / "out", ignore_errors=True)
    os.sync()
    model = ["--pheno", "phenotypes.tsv", "--traits", TRAITS, "--covariates", COVARIATES]
    kinship = ["--kinship-model", "sparse", "--kinship", "kinship.grm.sp"]
    return command([*running(ROOT), "run", "--genotypes", file, *model, *kinship, *options, "--out", "out"], folder)[0]


def files(folder: Path) -> None:
    """Three quantitative traits and 12 covariates. bcmap also fits the families, whose kinship is supplied."""
    if not (folder / "imputed.pvar").exists():
        prepare(folder)
    glm = ["--pheno", "phenotypes.tsv", "--pheno-name", TRAITS, "--covar", "phenotypes.tsv", "--covar-name", COVARIATES]
    glm += ["--glm", "hide-covar", "--threads", str(THREADS)]
    inputs = {
        "pgen": ["--pfile", "imputed"],
        "bgen": ["--bgen", "imputed.bgen", "ref-last", "--sample", "imputed.sample"],
    }
    rows = []
    for suffix, flags in inputs.items():
        run_seconds(folder, f"few.{suffix}")  # Compiles the kernels.
        plink2, file = command(["plink2", *flags, *glm], folder)[0], folder / f"imputed.{suffix}"
        for options in (["--pcs", "0"], [])[: 2 if suffix == "pgen" else 1]:
            bcmap = run_seconds(folder, file.name, *options)
            stored = [path for path in (folder / "out" / "genotypes.zarr").rglob("*") if "derived" not in path.parts]
            size = sum(path.stat().st_size for path in stored) / file.stat().st_size
            title = f"{suffix.upper()}, {'the same covariates' if options else 'bcmap also finding ancestry PCs'}"
            rows.append((title, f"{bcmap:.1f}", f"{plink2:.1f}", f"{plink2 / bcmap:.2f}", f"{size:.2f}"))
    print(f"{PEOPLE:,} people and {COPIES} copies of {DISTINCT:,} variants")
    print_table(["From", "bcmap run", "plink2 --glm", "Times as fast", "Store over the file's size"], rows)


def dense(folder: Path) -> None:
    """The reference workload, on common variants at which nearly every call is uncertain. The best of three."""
    store = kept_store(lambda: Dosages(null_variants(Genome(n_variants=DENSE, n_chromosomes=22))), folder / "store")
    speed, bound = N * DENSE / min(scan_seconds(store, fitted(folder)) for _ in range(3)), gemm_bound(THREADS)
    print(f"{speed / 1e9:.2f} G genotypes/s; GEMM bound {bound / 1e9:.1f}; ratio {speed / bound:.2f}")


if __name__ == "__main__":
    run_parts(__doc__, {"files": files, "dense": dense}, instructions=True)
