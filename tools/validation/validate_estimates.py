"""Effect sizes in the cohort of messy_cohort.py, against the truth and against plink2's or R's regressions.

    python tools/validation/validate_estimates.py [--quick]

Relatives and PCs come from the markers. For each trait, the slopes of our estimates on the peer's and on the truth must
be 0.9 to 1.1, and 90% to 99% of the 95% intervals must cover.
"""

import argparse
import shutil
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd
from messy_cohort import COVARIATES, R_CALLS, TRAITS, MessyCohort
from r_regressions import regressions

from tests.support.stages import column
from tools.reporting import conclude, print_table

BY_PLINK = "skewed", "partial", "disease"


def replicates(n: int, count: int, parent: Path, seed: int) -> pd.DataFrame:
    (folder := parent / str(seed)).mkdir()
    cohort, rng, found = MessyCohort.of(n, folder), np.random.default_rng(seed), []
    for _ in range(count):
        rows, truth, table = cohort.drawn(rng)
        out, places = cohort.analysed(table, rows), (np.searchsorted(np.unique(rows), rows), np.arange(len(rows)))
        ours = {name: column(out, name)[places] for name in ("beta", "standard_error")}
        peer = [
            plink2(folder, trait, cohort.ids(row))
            if trait in BY_PLINK
            else regressions(R_CALLS[trait], table, cohort.counts[[row]])[1]["beta"].item()
            for trait, row in zip(TRAITS, rows, strict=True)
        ]
        found.append(pd.DataFrame({"trait": TRAITS, "truth": truth, "peer": peer, "private": rows % 3 == 0, **ours}))
    return pd.concat(found, ignore_index=True)


def plink2(folder: Path, trait: str, variant: str) -> float:
    """The effect of the .bim's first allele. A covariate that is constant among the called makes it NaN."""
    files = "--bfile tested --pheno table.tsv --covar table.tsv --threads 1 --glm firth hide-covar omit-ref"
    names = ["--pheno-name", trait, "--covar-name", *COVARIATES, "--snp", variant]
    subprocess.run(["plink2", *files.split(), *names], cwd=folder, check=True, capture_output=True)
    row = pd.read_csv(next(folder.glob(f"plink2.{trait}.glm.*")), sep="\t").iloc[0]
    return float(np.log(row["OR"]) if "OR" in row else row["BETA"])


def slope(x: pd.Series, y: pd.Series) -> float:
    """Among the variants that have an `x`."""
    x, y = x[x.notna()], y[x.notna()]
    return float(x @ y / (x @ x)) if x.any() else np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="A few replicates, judged against the peers alone.")
    quick, rows, failures = parser.parse_args().quick, [], []
    if absent := [program for program in ("plink2", "Rscript") if not shutil.which(program)]:
        conclude([f"{program} is not installed" for program in absent])
    with tempfile.TemporaryDirectory() as name, ProcessPoolExecutor() as pool:
        work = partial(replicates, *(2000, 8) if quick else (4000, 120), Path(name))
        found = pd.concat(pool.map(work, range(1 if quick else 2)), ignore_index=True)
    for trait, part in found.groupby("trait", sort=False):
        private = part[part["private"]]
        slopes = [slope(some[x], some["beta"]) for x in ("peer", "truth") for some in (part, private)]
        covered = np.mean(np.abs(part["beta"] - part["truth"]) < 1.96 * part["standard_error"])
        rows.append([trait, len(part), *(f"{value:.3f}" for value in (*slopes, covered))])
        judged = slopes[:1] if quick else slopes
        if not all(abs(value - 1) < 0.1 for value in judged) or not (quick or 0.9 <= covered <= 0.99):
            failures.append(trait)
    print_table(["Trait", "Variants", "On the peer", "Private", "On the truth", "Private", "Coverage"], rows)
    conclude(failures)


if __name__ == "__main__":
    main()
