"""Whole commands: a scan of sequence variants beside plink2, and the fixed time of a scan beside an earlier commit's.

    python tools/benchmarks/benchmark_sequence.py [sequence] [fixed] [--avx2] [--keep DIR]

`sequence` needs plink2 and 9 GB of disk. It scans five copies of the variants of make_biobank.py, whose files it
makes unless the variable BIOBANK names a folder that has them.
"""

import os
import shutil
import sys
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd
from timing import ROOT, THREADS, reference_study, run_parts, unpacked

from tools.commands import BCMAP, command
from tools.reporting import print_table

COPIES, TRAITS, EARLIER = 5, "height,ldl,crp", "89f4284"


def write_copies(biobank: Path, folder: Path) -> None:
    """`sequence.pgen`, in which each chromosome's copies follow one another along it."""
    variants = pd.read_csv(biobank / "all.bim", sep="\t", names=["contig", "id", "cm", "position", "first", "second"])
    rows = np.memmap(biobank / "all.bed", np.uint8, "r", 3).reshape(len(variants), -1)
    with (folder / "copies.bed").open("wb") as bed, (folder / "copies.bim").open("w") as bim:
        bed.write(b"\x6c\x1b\x01")
        for contig, part in variants.groupby("contig"):
            for copy in range(COPIES):
                position = part["position"] + copy * part["position"].max()
                moved = part.assign(id=f"{contig}:" + position.astype(str), cm=0, position=position)
                moved.to_csv(bim, sep="\t", header=False, index=False)
                bed.write(rows[part.index[0] : part.index[-1] + 1])
    shutil.copy(biobank / "all.fam", folder / "copies.fam")
    command(["plink2", "--bfile", "copies", "--make-pgen", "--out", "sequence"], folder)
    (folder / "copies.bed").unlink()


def prepare(folder: Path) -> None:
    """The variants, and the default null model from the array's markers."""
    biobank = Path(os.environ.get("BIOBANK", folder / "biobank")).absolute()
    if not (biobank / "pheno.tsv").exists():
        biobank.mkdir(exist_ok=True)
        command([sys.executable, ROOT / "tools" / "validation" / "make_biobank.py", biobank], folder)
    write_copies(biobank, folder)
    shutil.copy(biobank / "pheno.tsv", folder)
    model = ["--genotypes", biobank / "array.bed", "--pheno", "pheno.tsv", "--traits", TRAITS]
    command([*BCMAP, "fit", *model, "--covariates", "age,sex", "--out", "fitted"], folder)


def scan_seconds(program: list[object], folder: Path, fitted: str, *options: str) -> float:
    """Of `bcmap scan` with its report, in a copy of the `fitted` folder."""
    shutil.rmtree(folder / "out", ignore_errors=True)
    shutil.copytree(folder / fitted, folder / "out", copy_function=_link_or_copy)
    return command([*program, "scan", "--out", "out", *options], folder)[0]


def _link_or_copy(source: str, target: str) -> None:
    (os.link if ".zarr" in source else shutil.copy)(source, target)


def running(code: Path) -> list[object]:
    """`bcmap` from this code, with its bytecode kept as an installation's is."""
    return ["env", "-u", "PYTHONDONTWRITEBYTECODE", f"PYTHONPATH={code / 'engine'}:{code / 'storage'}", *BCMAP]


def sequence(folder: Path) -> None:
    if not (folder / "fitted").exists():
        prepare(folder)
    shutil.rmtree(folder / "store.zarr", ignore_errors=True)
    bcmap = running(ROOT)
    importing = command([*bcmap, "import", "sequence.pgen", "--store", "store.zarr"], folder)[0]
    os.sync()
    tables = [
        "--pheno",
        "pheno.tsv",
        "--pheno-name",
        TRAITS,
        "--covar",
        "pheno.tsv",
        "--covar-name",
        "age,sex,ancestry",
    ]
    glm = ["plink2", "--pfile", "sequence", *tables, "--glm", "hide-covar", "--threads", THREADS]
    turns = [
        (scan_seconds(bcmap, folder, "fitted", "--genotypes", "store.zarr"), command(glm, folder)[0]) for _ in range(3)
    ]
    scan, plink2 = np.min(turns, axis=0)
    times = {"bcmap import": importing, "bcmap scan, best of three": scan, "plink2 --glm, best of three": plink2}
    rows = [(name, f"{value:.2f}", f"{value / plink2:.2f}") for name, value in times.items()]
    print_table(["Command", "Seconds", "Over plink2's"], rows)


def fixed(folder: Path) -> None:
    """1,000 people and 2,000 variants. Each version scans with its own null model, in turn."""
    versions = {"now": running(ROOT), EARLIER: running(unpacked(EARLIER, folder))}
    if not (folder / EARLIER / "fitted").exists():
        (study := reference_study(1000, 2000)).write(folder)
        names = ["--traits", ",".join(study.traits.trait_names), "--covariates", ",".join(study.traits.covariate_names)]
        model = ["--genotypes", "study.bed", "--pheno", "phenotypes.tsv", *names, "--kinship", "kinship.grm.sp"]
        for name, program in versions.items():
            command([*program, "fit", *model, "--kinship-model", "sparse", "--out", f"{name}/fitted"], folder)
    turns = [[scan_seconds(program, folder, f"{name}/fitted") for name, program in versions.items()] for _ in range(6)]
    now, then = np.median(turns[1:], axis=0)
    print(f"A tiny scan with its report: {now:.2f} s, against {then:.2f} s at {EARLIER}; ratio {now / then:.2f}")


if __name__ == "__main__":
    run_parts(__doc__, {"sequence": sequence, "fixed": fixed}, instructions=True)
