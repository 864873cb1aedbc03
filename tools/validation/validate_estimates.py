"""Effect sizes in a messy study, against the truth and against plink2's regressions.

    python tools/validation/validate_estimates.py [--quick]

Unrelated people have coalescent LD in three populations, batches with missing calls, a skewed trait whose spread
differs between batches, a trait that a batch partly lacks, and a disease. Some variants have large effects, and some of
those are private to the batch with the widest spread. For each trait, the slopes of our estimates on plink2's and on
the truth must be 0.9 to 1.1, and 90% to 99% of the 95% intervals must cover.
"""

import argparse
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd
from coalescent import Merged
from messy_studies import BATCHES, Edited, family_lots
from scipy.special import expit

from bcmap import Model, Tests
from bcmap.simulation import Genome, Population, simulate_study
from bcmap_storage.genotypes import calls
from bcmap_storage.sources.plink_writer import write_plink
from tests.support.stages import column, fit, make_store, scan
from tools.reporting import conclude, print_table

TRAITS, COVARIATES = ["skewed", "partial", "disease"], ["batch", "second", "third"]
REGION = 2000  # `Coalescent` takes so many tested variants from each region.


def replicates(n: int, count: int, folder: Path) -> pd.DataFrame:
    """Each has one causal variant for each trait, so that a marginal estimate has the truth as its target."""
    study = simulate_study(Population(n_samples=n, family_share=0, n_populations=1), Genome(n_variants=4000))
    batch, rng = family_lots(study, BATCHES), np.random.default_rng(0)
    merged = Merged().tested(study, study.null_genotypes(Genome(n_variants=REGION)))

    def confine(counts: np.ndarray, start: int, _: np.random.Generator) -> np.ndarray:
        return np.where(((start + np.arange(len(counts))) % 3 == 0)[:, None], counts * (batch == 1), counts)

    markers = make_store(Merged().markers(study), folder / "markers")
    tested = make_store(source := Edited(merged, confine), folder / "tested")
    view = tested.view(np.arange(n))
    counts = calls.to_float(view.read(np.arange(REGION)), view.n_slots)[:, view.slots]
    write_plink(replace(source, edit=lambda values, start, _: counts[start : start + len(values)]), folder / "tested")
    minor = np.minimum(np.nansum(counts, axis=1), np.nansum(2 - counts, axis=1))
    table = study.phenotypes[["FID", "IID"]].assign(batch=1 * (batch == 1), second=0, third=0)
    table.loc[int(0.6 * n) : int(0.85 * n) - 1, "second"], table.loc[int(0.85 * n) :, "third"] = 1, 1
    ids, found = tested.variants.take(np.arange(REGION)).id, []
    for _ in range(count):
        rows, truth = rng.choice(np.flatnonzero(minor > 100), 3), rng.choice([-1.0, 1.0], 3) * rng.uniform(0.5, 1.2, 3)
        genetic = truth[:, None] * np.nan_to_num(counts[rows] - np.nanmean(counts[rows], axis=1, keepdims=True))
        table["skewed"] = genetic[0] + rng.lognormal(0, 0.6, n) * np.array([1, 3, 1])[batch] + table["third"]
        table["partial"] = np.where(rng.random(n) < 0.5 * table["batch"], np.nan, genetic[1] + rng.normal(size=n))
        table["disease"] = 1 + (rng.random(n) < expit(genetic[2] - 2.5 + 2 * table["batch"] + table["second"]))
        table.to_csv(folder / "table.tsv", sep="\t", index=False, na_rep="NA")
        (folder / "causal.txt").write_text("\n".join(ids[np.unique(rows)]) + "\n")
        options = {"traits": TRAITS, "covariates": COVARIATES, "kinship_model": "sparse"}
        fit(Model(genotypes=str(markers.root), pheno=folder / "table.tsv", **options), out := folder / "out")
        scan(tested, out, Tests(extract=folder / "causal.txt"))
        places = np.searchsorted(np.unique(rows), rows), np.arange(3)
        ours = {name: column(out, name)[places] for name in ("beta", "standard_error")}
        peer = [plink2(folder, trait, ids[row]) for trait, row in zip(TRAITS, rows, strict=True)]
        found.append(pd.DataFrame({"trait": TRAITS, "truth": truth, "peer": peer, "private": rows % 3 == 0, **ours}))
    return pd.concat(found).dropna()


def plink2(folder: Path, trait: str, variant: str) -> float:
    """The effect of the .bim's first allele. A covariate that is constant among the called makes it NaN."""
    files = "--bfile tested --pheno table.tsv --covar table.tsv --threads 1 --glm firth hide-covar omit-ref"
    names = ["--pheno-name", trait, "--covar-name", *COVARIATES, "--snp", variant]
    subprocess.run(["plink2", *files.split(), *names], cwd=folder, check=True, capture_output=True)
    row = pd.read_csv(next(folder.glob(f"plink2.{trait}.glm.*")), sep="\t").iloc[0]
    return float(np.log(row["OR"]) if "OR" in row else row["BETA"])


def slope(x: pd.Series, y: pd.Series) -> float:
    return float(x @ y / (x @ x)) if x.any() else np.nan


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="A few replicates, judged against plink2 alone.")
    quick, rows, failures = parser.parse_args().quick, [], []
    if not shutil.which("plink2"):
        conclude(["plink2 is not installed"])
    with tempfile.TemporaryDirectory() as name:
        found = replicates(*(2000, 8) if quick else (4000, 120), Path(name))
    for trait, part in found.groupby("trait", sort=False):
        private = part[part["private"]]
        slopes = [slope(some[x], some["beta"]) for x in ("peer", "truth") for some in (part, private)]
        covered = np.mean(np.abs(part["beta"] - part["truth"]) < 1.96 * part["standard_error"])
        rows.append([trait, len(part), *(f"{value:.3f}" for value in (*slopes, covered))])
        judged = slopes[:1] if quick else slopes
        if not all(abs(value - 1) < 0.1 for value in judged) or not (quick or 0.9 <= covered <= 0.99):
            failures.append(trait)
    print_table(["Trait", "Variants", "On plink2", "Private", "On the truth", "Private", "Coverage"], rows)
    conclude(failures)


if __name__ == "__main__":
    main()
