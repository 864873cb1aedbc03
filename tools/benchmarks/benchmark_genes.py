"""The gene tests' time and memory. Linux only.

    python tools/benchmarks/benchmark_genes.py release FOLDER [--commit 89f4284] [--turns 3]
    python tools/benchmarks/benchmark_genes.py exome [--people 500000] [--genes 200]

`release` takes a FOLDER that tools/validation/make_biobank.py has filled. In turns, it times this code
with two masks and two cut-offs, and an earlier commit with two masks at 1%. No median ratio may be over 1.

`exome` scans genes of about 700 variants, half of them singletons, and one of ten times as many, under three masks and
three cut-offs. The sets' time is what a scan takes beyond one with a single gene. It must stay within 4 GB, and take at
most twice as long as with the same carriers among a fifth of the people. Variants are not left out of significant
genes, because among so few genes one can be significant by chance, and the projection would multiply its time.
"""

import argparse
import resource
import shutil
import tempfile
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
from scipy import sparse
from timing import ALL_CORES, ROOT, reference_study, unpacked

from tests.support.gene_data import MASKS, Carriers, numbered_genes, write_genes
from tests.support.stages import fit, make_store, model_of
from tools.commands import BCMAP, command
from tools.reporting import conclude, print_table

EXOME, MEMORY = 20_000, 4e9


def measured(arguments: list[object], folder: Path, code: Path = ROOT) -> np.ndarray:
    """CPU seconds, wall seconds and peak bytes of a command of the bcmap in `code`."""
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    wall, peak = command(["env", f"PYTHONPATH={code / 'engine'}:{code / 'storage'}", *arguments], folder)
    return np.array([sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before, wall, peak])


def release(options: argparse.Namespace, folder: Path) -> list[str]:
    files = {"genotypes": "all.bed", "pheno": "gene_traits.txt", "covar": "pheno.tsv", "sets": "sets.txt"}
    files |= {"annotations": "anno.txt", "masks": "masks.txt"}
    run = [*BCMAP, "run", *(f"--{flag}={options.data.absolute() / name}" for flag, name in files.items()), "--out=out"]
    run += ["--traits=level", "--covariates=age,sex", "--kinship-model=sparse", "--max-maf=0.01"]
    versions, times = {unpacked(options.commit, folder): [], ROOT: ["--maf-cutoffs=0.01,0.001"]}, []
    for _ in range(1 + options.turns):  # The first compiles the kernels.
        for code, flags in versions.items():
            whole = measured([*run, *flags], folder, code)
            shutil.rmtree(folder / "out" / "results.zarr")
            times.append([*whole[:2], *measured([*BCMAP, "scan", "--out=out"], folder, code)[:2]])
            shutil.rmtree(folder / "out")
    then, now = np.array(times[2::2]), np.array(times[3::2])
    names, table = ["run, CPU", "run, wall", "scan, CPU", "scan, wall"], np.median([then, now, now / then], axis=1).T
    rows = ([name, *(f"{value:.2f}" for value in row)] for name, row in zip(names, table, strict=True))
    print_table(["Command", f"Seconds at {options.commit}", "Seconds now", "Ratio"], rows)
    return [f"{name}: {ratio:.2f} times as long" for name, ratio in zip(names, table[:, 2], strict=True) if ratio > 1]


def exome_scans(people: int, options: argparse.Namespace, folder: Path) -> tuple[np.ndarray, np.ndarray]:
    """`measured` with one gene and with all. Allele counts, and the cut-offs as counts, do not depend on `people`."""
    rng, study = np.random.default_rng(0), reference_study(people, 2000)
    sizes = np.rint(rng.lognormal(np.log(700) - 0.18, 0.6, options.genes)).astype(int)
    sizes[-1] = 7000
    alleles = np.minimum(2 + 2 * rng.pareto(0.7, sizes.sum()), 0.02 * options.people).astype(int)
    alleles[rng.random(len(alleles)) < 0.5] = 1
    genes = numbered_genes(sizes, rng.choice(["lof", "missense", "synonymous"], len(alleles), p=[0.08, 0.62, 0.3]))
    carriers = np.concatenate([rng.choice(people, count, replace=False) for count in alleles])
    entries = np.ones(len(carriers), np.int8), carriers, np.cumsum([0, *alleles])
    source = Carriers(study.pedigree.samples, sparse.csr_array(entries, (len(alleles), people)))
    make_store(source, folder / "exome", ALL_CORES)
    study.write(folder, genotypes=False)
    markers = make_store(study.genotypes, folder / "markers", ALL_CORES)
    fit(model_of(study, markers, kinship=folder / "kinship.grm.sp", kinship_model="sparse"), folder / "out", ALL_CORES)
    scale, found = options.people / people, []
    scan = [*BCMAP, "scan", "--leave-out-below=0", "--out=out", "--genotypes=exome", "--overwrite"]
    scan += [f"--memory={MEMORY:.0f}", f"--maf-cutoffs={0.01 * scale:g},{0.001 * scale:g},singleton"]
    for some in (genes[: sizes[:2].sum()], genes[: sizes[0]], genes):  # The first compiles the kernels.
        files = write_genes(folder, some, MASKS | {"all": "lof,missense,synonymous"})
        found.append(measured([*scan, *(f"--{flag}={path}" for flag, path in files.items())], folder))
    return found[1], found[2]


def exome(options: argparse.Namespace, folder: Path) -> list[str]:
    rows, seconds = [], []
    for people in (options.people // 5, options.people):
        single, whole = exome_scans(people, options, folder / str(people))
        seconds.append(sets := (whole - single)[:2])
        hours = sets * EXOME / (options.genes - 1) / 3600
        rows.append([f"{people:,}", *(f"{value:.2f}" for value in (whole[0], *sets, *hours, whole[2] / 1e9))])
    header = [
        "People",
        "Scan, CPU seconds",
        "Sets, CPU seconds",
        "Wall",
        f"{EXOME:,} genes, CPU hours",
        "Wall",
        "Peak GB",
    ]
    print_table(header, rows)
    failures = [f"the scan took {whole[2] / 1e9:.2f} GB"] * int(whole[2] > MEMORY)
    ratio = seconds[1][0] / seconds[0][0]
    return failures + [f"five times the people take {ratio:.2f} times as long"] * int(not 0 < ratio <= 2)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parts = parser.add_subparsers(dest="part", required=True)
    first, second = parts.add_parser("release"), parts.add_parser("exome")
    first.add_argument("data", type=Path)
    first.add_argument("--commit", default="89f4284")
    first.add_argument("--turns", type=int, default=3)
    second.add_argument("--people", type=int, default=500_000)
    second.add_argument("--genes", type=int, default=200)
    options = parser.parse_args()
    with tempfile.TemporaryDirectory() as name:
        conclude({"release": release, "exome": exome}[options.part](options, Path(name)))
