"""Are log odds ratios unbiased, and do their intervals cover? Do they agree with R's logistf?

    python tools/validation/validate_log_odds.py [--rscript PATH] [--quick]

Each setting's trait is drawn with one causal variant. Many more are then drawn from that variant's law given the trait,
so that one fit gives hundreds of replicates. Settings with fewer than 5 expected case carriers are left out. For
logistf: micromamba create -n r -c conda-forge r-logistf
"""

import argparse
import shutil
import subprocess
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from itertools import product
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd
from messy_studies import Edited
from scipy.optimize import brentq
from scipy.special import expit, ndtr, ndtri

from bcmap import Tests
from bcmap.simulation import Genome, Population, Study, simulate_study
from tests.support.stages import column, fit, make_store, model_of, scan
from tools.reporting import conclude, print_table

EFFECTS, FREQUENCIES, CASE_SHARES = (-1.5, -0.8, -0.3, 0.3, 0.8, 1.5), (0.01, 0.05, 0.3), (0.02, 0.1, 0.5)
BIAS, COVERAGE, FROM_LOGISTF = 0.1, (0.9, 0.999), 0.2  # The last is in standard errors.
N, LIKENESS = 12_000, 0.3
STUDIES = {"Unrelated": (0, "bcmap"), "Siblings": (1, "bcmap"), "Siblings, LT-Fam": (1, "lt-fam")}
LOGISTF = """library(logistf); d <- read.delim("data.tsv")
fit <- function(name) coef(logistf(d$y ~ d[[name]] + d$x1 + d$x2, pl = FALSE))[2]
writeLines(as.character(sapply(grep("^g", names(d), value = TRUE), fit)), "estimates.txt")"""
_CHILDREN = np.array([np.convolve([1 - a / 2, a / 2], [1 - b / 2, b / 2]) for a, b in product(range(3), repeat=2)])


@dataclass(frozen=True)
class Setting:
    effect: float
    frequency: float
    case_share: float

    @property
    def genotypes(self) -> np.ndarray:
        return np.convolve(*[[1 - self.frequency, self.frequency]] * 2)

    def risks(self, rest: np.ndarray) -> np.ndarray:
        """Shape (people, genotypes), where `rest` is the log odds but for the intercept and the variant."""
        log_odds = rest[:, None] + self.effect * np.arange(3)
        return expit(
            log_odds + brentq(lambda a: expit(log_odds + a).mean(0) @ self.genotypes - self.case_share, -20, 20)
        )

    @property
    def case_carriers(self) -> float:
        return N * self.risks(np.zeros(1))[0, 1:] @ self.genotypes[1:]

    def draw(self, likelihood: np.ndarray, size: int, count: int, rng: np.random.Generator) -> np.ndarray:
        """`count` variants in sibships of `size`, given each person's `likelihood` of each genotype."""
        by_parents = likelihood.reshape(-1, size, 1, 3) * _CHILDREN
        parents = by_parents.sum(axis=3).prod(axis=1) * np.outer(self.genotypes, self.genotypes).ravel()
        parents, children = (np.cumsum(p, -1)[..., :-1] / p.sum(-1, keepdims=True) for p in (parents, by_parents))
        drawn = np.empty((count, len(likelihood)), np.float32)
        for row in drawn:
            chosen = np.sum(rng.random((len(parents), 1)) > parents, axis=1)
            bounds = children[np.arange(len(parents)), :, chosen].reshape(-1, 2)
            row[:] = np.sum(rng.random((len(bounds), 1)) > bounds, axis=1)
        return drawn


def estimates(study: Study, folder: Path, model: str, setting: Setting, count: int, seed: int, rscript: str | None):
    """Estimates and their errors, and for four with p < 0.05 the largest distance from logistf's, in errors."""
    rng, size = np.random.default_rng(seed), int(np.bincount(study.pedigree.family[study.pedigree.sampled]).max())
    x = rng.standard_normal((N, 2))
    # Siblings' liabilities are correlated in a way that leaves each person's risk logistic.
    shared, risks = LIKENESS * (size > 1), setting.risks(x @ [0.6, 0.3])
    risks = ndtr(
        (ndtri(risks) + np.sqrt(shared) * rng.standard_normal(N // size).repeat(size)[:, None]) / np.sqrt(1 - shared)
    )
    y = rng.random(N) < risks[np.arange(N), setting.draw(np.ones((N, 3)), size, 1, rng)[0].astype(int)]
    genotypes = setting.draw(np.where(y[:, None], risks, 1 - risks), size, count, rng)
    table = study.phenotypes[["FID", "IID"]].assign(y=1 * y, x1=x[:, 0], x2=x[:, 1])
    source = Edited(
        study.null_genotypes(Genome(n_variants=count), seed=seed), lambda c, at, _: genotypes[at : at + len(c)]
    )
    shutil.rmtree(folder / "store", ignore_errors=True)
    store, out = make_store(source, folder / "store"), folder / "out"
    options = {"model": model, "prevalence": setting.case_share} if model != "bcmap" else {"kinship_model": "sparse"}
    options |= {"pheno": table, "traits": "y", "covariates": "x1,x2", "kinship": folder / "kinship.grm.sp", "pcs": 0}
    fit(model_of(study, store, **options), out)
    scan(store, out, Tests(jasper_below=0))
    beta, error, distance = column(out, "beta")[:, 0], column(out, "standard_error")[:, 0], np.nan
    if rscript and len(chosen := np.flatnonzero(column(out, "neg_log_10_p_value") > -np.log10(0.05))[:4]):
        pd.concat([table, pd.DataFrame(genotypes[chosen].T).add_prefix("g")], axis=1).to_csv(
            folder / "data.tsv", sep="\t"
        )
        subprocess.run([rscript, "-e", LOGISTF], cwd=folder, check=True, capture_output=True)
        distance = np.max(np.abs(beta[chosen] - np.loadtxt(folder / "estimates.txt")) / error[chosen])
    return beta, error, distance


def measure(settings: list[Setting], fits: int, rscript: str | None, name: str) -> np.ndarray:
    """For each setting: the mean estimate over the truth, the coverage, and the distance from logistf."""
    (share, model), rows = STUDIES[name], []
    study = simulate_study(
        Population(n_samples=N, family_share=share, family="siblings", n_populations=1), Genome(n_variants=100)
    )
    with tempfile.TemporaryDirectory() as folder:
        study.write(folder, genotypes=False)
        for number, setting in enumerate(settings):
            # Enough replicates for a standard error of 2% in the mean.
            count = (
                int(np.clip(2500 / setting.effect**2 / setting.case_carriers / (1 - setting.case_share), 400, 4000))
                // fits
            )
            runs = [
                estimates(
                    study, Path(folder), model, setting, count, fits * number + k, None if k or share else rscript
                )
                for k in range(fits)
            ]
            beta, error = (np.concatenate([run[k] for run in runs]) for k in (0, 1))
            rows.append(
                [beta.mean() / setting.effect, np.mean(np.abs(beta - setting.effect) < 1.96 * error), runs[0][2]]
            )
    return np.array(rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--rscript", default=shutil.which("Rscript"))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    settings = [
        s for values in product(EFFECTS, FREQUENCIES, CASE_SHARES) if (s := Setting(*values)).case_carriers >= 5
    ]
    if options.quick:
        settings, options.rscript = [Setting(-1.5, 0.01, 0.1), Setting(1.5, 0.05, 0.02)], None
    elif not options.rscript:
        parser.error("Rscript with logistf is needed. Give --rscript.")
    with ProcessPoolExecutor(options.processes) as pool:
        found = dict(
            zip(STUDIES, pool.map(partial(measure, settings, 2 - options.quick, options.rscript), STUDIES), strict=True)
        )
    spans = [
        [name, len(v), *(f"{v[:, k].min():.3f} to {v[:, k].max():.3f}" for k in (0, 1))] for name, v in found.items()
    ]
    print_table(["Study", "Settings", "Mean estimate over the truth", "Coverage of 95% intervals"], spans)
    if options.rscript:
        print(f"The largest distance from logistf is {np.nanmax(found['Unrelated'][:, 2]):.3f} standard errors.")
    conclude(
        [
            f"{name}, {setting}: {ratio:.3f} of the truth, coverage {coverage:.3f}, {distance:.2f} from logistf"
            for name, rows in found.items()
            for setting, (ratio, coverage, distance) in zip(settings, rows, strict=True)
            if not (abs(ratio - 1) <= BIAS and COVERAGE[0] <= coverage <= COVERAGE[1]) or distance > FROM_LOGISTF
        ]
    )


if __name__ == "__main__":
    main()
