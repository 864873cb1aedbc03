"""Burden, SKAT and SKAT-O against R's SKAT package, for unrelated people and a quantitative trait.

    python tools/validation/validate_skat.py [--rscript PATH] [--genes 200] [--people 5000]

Genes have coalescent LD and variants up to 5%, and none is collapsed. A third have effects, of one sign or of both.
They are compared with all their calls, and with 2% missing. With d for R's -log10 p, wherever d is at most 6:

- no gene's difference may exceed 0.15 + 0.1 d, since bcmap corrects its tails and R does not;
- the mean absolute difference must be at most 0.05, and the slope on d from 0.95 to 1.05.

Beyond 6, R's own integrals lose their accuracy, and bcmap need only give more than 5.
"""

import argparse
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd
from gene_cohorts import Cohort, unrelated
from scipy import sparse

from bcmap_storage.genotypes import calls
from tests.support.gene_data import MASKS, Carriers
from tests.support.stages import column, make_store
from tools.reporting import conclude, print_table

TESTS, DEEPEST = ("burden", "skat", "skato"), 6
PROGRAM = """
suppressMessages(library(SKAT))
people <- read.csv("people.csv")
null <- SKAT_Null_Model(level ~ age + sex, data = people, out_type = "C", Adjustment = FALSE)
genotypes <- file("genotypes.bin", "rb")
found <- sapply(scan("sizes.txt", quiet = TRUE), function(size) {
  Z <- matrix(readBin(genotypes, "integer", size * nrow(people), size = 1), nrow(people))
  Z[Z == 3] <- NA
  test <- function(...) suppressWarnings(SKAT(Z, null, weights.beta = c(1, 25), ...)$p.value)
  c(test(r.corr = 1), test(), test(method = "SKATO"))
})
write(found, "p.txt", 3)
"""


def draw_trait(cohort: Cohort, counts: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    n = len(cohort.table)
    level = 0.03 * cohort.table["age"].to_numpy() + 0.3 * cohort.table["sex"].to_numpy() + rng.normal(size=n)
    for number, (_, gene) in enumerate(list(cohort.variants.groupby("gene", sort=False))[::3]):
        burden = rng.choice([1, (-1) ** number], len(gene)) @ counts[gene.index]
        level += burden / burden.std() * np.sqrt(rng.uniform(5, 35) / n)
    return level


def in_r(cohort: Cohort, codes: np.ndarray, level: np.ndarray, rscript: str) -> np.ndarray:
    """-log10 p, shape (tests, genes)."""
    codes.astype(np.int8).tofile(cohort.folder / "genotypes.bin")
    cohort.table.assign(level=level).to_csv(cohort.folder / "people.csv")
    np.savetxt(cohort.folder / "sizes.txt", cohort.variants.groupby("gene", sort=False).size(), "%d")
    (cohort.folder / "skat.R").write_text(PROGRAM)
    subprocess.run([rscript, "skat.R"], cwd=cohort.folder, check=True)
    return -np.log10(np.maximum(pd.read_csv(cohort.folder / "p.txt", sep=" ", header=None).to_numpy().T, 1e-300))


def compare(title: str, ours: np.ndarray, theirs: np.ndarray) -> tuple[list[object], list[str]]:
    near, deep = theirs <= DEEPEST, theirs > DEEPEST
    depth, gap = theirs[near], np.abs(ours - theirs)[near]
    slope, apart = depth @ ours[near] / (depth @ depth), np.flatnonzero(near)[~(gap <= 0.15 + 0.1 * depth)]
    missed = np.sum(~(ours[deep] > DEEPEST - 1))
    checks = {
        ", ".join(f"G{gene} has {ours[gene]:.2f} for R's {theirs[gene]:.2f}" for gene in apart): not len(apart),
        f"the mean difference is {gap.mean():.3f}": gap.mean() <= 0.05,
        f"the slope is {slope:.3f}": abs(slope - 1) <= 0.05,
        f"{missed} of R's strongest genes are missed": missed == 0,
    }
    row = [title, len(gap), f"{gap.mean():.3f}", f"{gap.max():.2f}", f"{slope:.3f}", deep.sum()]
    return row, [f"{title}: {text}" for text, holds in checks.items() if not holds]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rscript", default="Rscript")
    parser.add_argument("--genes", type=int, default=200)
    parser.add_argument("--people", type=int, default=5000)
    options, rng, found = parser.parse_args(), np.random.default_rng(0), []
    with tempfile.TemporaryDirectory() as name:
        cohort = unrelated(options.people, options.genes, Path(name), rng, commonest=0.05)
        counts = cohort.read(cohort.variants.index)
        cohort.fit({"level": (level := draw_trait(cohort, counts, rng))})
        for title, rate in {"all calls": 0, "2% missing": 0.02}.items():
            absent = np.uint8(calls.MISSING_CALL) * (rng.random(counts.shape, np.float32) < rate)
            carriers = sparse.csr_array(counts, dtype=np.int8), np.arange(len(counts)), calls.pack(absent)
            exome = make_store(Carriers(cohort.exome.samples(), *carriers), cohort.folder / title)
            out = replace(cohort, exome=exome).scan({"coding": MASKS["coding"]}, collapse_mac=0, min_mac=1)
            theirs = in_r(cohort, np.maximum(counts, absent), level, options.rscript)
            for test, depths in zip(TESTS, theirs, strict=True):
                found.append(compare(f"{test}, {title}", column(out, f"set_neg_log_10_p_{test}"), depths))
    header = ["Test", "Genes", "Mean difference in -log10 p", "Largest", "Slope", f"Genes beyond {DEEPEST}"]
    print_table(header, (row for row, _ in found))
    conclude([failure for _, failures in found for failure in failures])


if __name__ == "__main__":
    main()
