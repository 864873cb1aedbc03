"""Survival, ordinal and binary traits in unrelated people, against R's regressions on each variant.

    python tools/validation/validate_against_r.py [real] [messy] [--quick]

`real` adds simulated variants to data sets from R's packages. `messy` is the cohort of messy_cohort.py, with all its
traits in one analysis. Some of its variants are called in only a tenth of the people, among whom R fits everything
again, so its bounds are wider. Its distance from the LRT is shown but not judged: for a large effect at a low
frequency, R's own two tests are further apart than the bound.
"""

import argparse
import shutil
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
import pandas as pd
import xarray as xr
from messy_cohort import R_CALLS, TRAITS, MessyCohort
from r_regressions import data_set, regressions
from scipy.special import expit, ndtri_exp

import bcmap
from tests.support.stages import column
from tests.support.studies import MemorySource, analyse
from tools.reporting import conclude, print_table

# Each real study: R's table, its call with a place for the genotype, and bcmap's options.
_LIGHT_CHAINS = (
    "transform(subset(survival::flchain, futime > 0), exit = round(age + futime / 365.25 + 0.005, 2)%s)",
    "coxph(Surv(age, exit, death) ~ %s kappa + lambda + mgus + strata(sex), d)",
    {"survival": "y=exit:death:age", "strata": "sex", "covariates": "kappa,lambda,mgus"},
)
REAL = {
    "flchain: deaths by age, delayed entry, strata": (_LIGHT_CHAINS[0] % "", *_LIGHT_CHAINS[1:]),
    "flchain, with logarithms of the light chains": (
        _LIGHT_CHAINS[0] % ", kappa = log(kappa), lambda = log(lambda)",
        *_LIGHT_CHAINS[1:],
    ),
    "mgus2: months to death, many ties": (
        "subset(survival::mgus2, !is.na(hgb))",
        "coxph(Surv(futime, death) ~ %s age + hgb, d)",
        {"survival": "y=futime:death", "covariates": "age,hgb"},
    ),
    "rotterdam: a covariate whose effect is far from linear": (
        "survival::rotterdam",
        "coxph(Surv(dtime, death) ~ %s age + nodes + pgr, d)",
        {"survival": "y=dtime:death", "covariates": "age,nodes,pgr"},
    ),
    "soup: six levels of sureness": (
        "with(ordinal::soup, data.frame(y = SURENESS, test = 1 * (PROD == 'Test'), day = as.numeric(DAY)))",
        "clm(factor(y) ~ %s test + day, data = d)",
        {"ordinal": "y", "covariates": "test,day"},
    ),
}
NULL, BOUNDS = 0.01, {"Estimate": 0.2, "Standard error": 0.1, "z, LRT": 0.3, "z, Wald": 0.3}
MESSY_BOUNDS = {key: 3 * bound for key, bound in BOUNDS.items() if key != "z, LRT"}
COLUMNS = "beta", "standard_error", "neg_log_10_p_trait"


def no_relatives(ids: np.ndarray, folder: Path) -> dict:
    (folder / "none.kin0").write_text(f"#IID1\tIID2\tKINSHIP\n{ids[0]}\t{ids[1]}\t0\n")
    return {"kinship": folder / "none.kin0", "pcs": 0, "kinship_model": "sparse"}


def distances(ours: list[np.ndarray], theirs: pd.DataFrame) -> pd.DataFrame:
    """For the `COLUMNS`. Estimates differ in R's standard errors, and errors as a share.

    Tests part as effects grow, so the unit of z is a quarter of Wald's beyond 4, and a tenth of the LRT's beyond 10.
    """
    (beta, error, log_p), wald = ours, np.abs(theirs["beta"] / theirs["error"])
    z = -ndtri_exp(-np.log(10) * log_p - np.log(2))
    found = (
        (beta - theirs["beta"]) / theirs["error"],
        error / theirs["error"] - 1,
        (z - theirs["deviate"]) / np.maximum(theirs["deviate"] / 10, 1),
        (z - wald) / np.maximum(wald / 4, 1),
    )
    return pd.DataFrame(dict(zip(BOUNDS, found, strict=True))).abs()


def null_distance(model: xr.Dataset, theirs: pd.DataFrame) -> float:
    """The largest among the coefficients, their errors and an ordinal trait's thresholds, in R's standard errors."""
    ours = np.column_stack([model["coefficients"], model["coefficient_standard_errors"]])
    own, thresholds = (
        theirs.loc[model["covariate"].values],
        model.attrs["trait_details"].get("y", {}).get("thresholds", []),
    )
    cuts = theirs[: len(thresholds)]
    return np.append(
        np.abs(ours - own) / own[["error"]].to_numpy(), np.abs(thresholds - cuts["beta"]) / cuts["error"]
    ).max()


def simulated_variants(score: pd.Series, count: int) -> np.ndarray:
    """They are in LD and lack 2% of their calls, and half are associated with the `score`."""
    rng, n = np.random.default_rng(0), len(score)
    shift = np.outer(rng.normal(0, 4, count) * (np.arange(count) % 2), (score - score.mean()) / score.std())
    draws = np.repeat(rng.random((2, count // 4, n)), 4, axis=1)
    counts = np.sum(draws < expit(rng.uniform(-2.2, 0, (count, 1)) + shift / np.sqrt(n)), axis=0)
    return np.where(rng.random(counts.shape) < 0.02, np.nan, counts)


def real_study(study: tuple[str, str, dict], count: int) -> tuple[float, pd.DataFrame]:
    table, call, options = study
    data, time = data_set(table), options.get("survival", "")[2:].split(":")[0]
    counts = simulated_variants(data["death"] - data[time].rank(pct=True) if time else data["y"], count)
    (null, variants), source = regressions(call, data, counts), MemorySource.of(counts)
    with tempfile.TemporaryDirectory() as name:
        options |= no_relatives(source.samples.id, folder := Path(name))
        pheno = data.drop(columns="id", errors="ignore").assign(IID=source.samples.id)
        found = analyse(folder / "out", genotypes=source.write(folder / "g"), pheno=pheno, traits="y", **options)
        model = bcmap.open_null_model(folder / "out").sel(trait="y", covariate=options["covariates"].split(","))
    return null_distance(model, null), distances([found[one].values[:, 0] for one in COLUMNS], variants)


def messy_study(seed: int, count: int) -> dict[str, pd.DataFrame]:
    """The causal variants, and others of the same region. All have a MAC above 100."""
    rng, found = np.random.default_rng(seed), {}
    with tempfile.TemporaryDirectory() as name:
        cohort = MessyCohort.of(4000, Path(name))
        causal, _, table = cohort.drawn(rng)
        rows = np.union1d(causal, rng.choice(cohort.common, count))
        out = cohort.analysed(table, rows, **no_relatives(table["IID"].values, cohort.folder))
        for trait, call in R_CALLS.items():
            ours = [column(out, one)[:, TRAITS.index(trait)] for one in COLUMNS]
            found[trait] = distances(ours, regressions(call, table, cohort.counts[rows])[1])
    return found


def judged(studies: dict[str, pd.DataFrame], bounds: dict[str, float]) -> Iterator[str]:
    """Prints the largest distance, and the root mean square in brackets."""
    rows = []
    for name, found in studies.items():
        largest, typical = found.max(skipna=False), (found**2).mean() ** 0.5
        rows.append([name, len(found), *(f"{largest[key]:.2f} ({typical[key]:.2f})" for key in BOUNDS)])
        yield from (f"{name}: {key} differs by {largest[key]:.3g}" for key in bounds if not largest[key] <= bounds[key])
    print_table(["Data", "Variants", *BOUNDS], rows)


def real(pool: ProcessPoolExecutor, quick: bool) -> Iterator[str]:
    found = dict(zip(REAL, pool.map(partial(real_study, count=8 if quick else 120), REAL.values()), strict=True))
    print_table(["Data", "Null fit"], ([name, f"{null:.1g}"] for name, (null, _) in found.items()))
    yield from (f"{name}: the null fit differs by {null:.3g}" for name, (null, _) in found.items() if not null <= NULL)
    yield from judged({name: variants for name, (_, variants) in found.items()}, BOUNDS)


def messy(pool: ProcessPoolExecutor, quick: bool) -> Iterator[str]:
    found = list(pool.map(partial(messy_study, count=4 if quick else 100), range(1 if quick else 6)))
    yield from judged({trait: pd.concat(one[trait] for one in found) for trait in R_CALLS}, MESSY_BOUNDS)


def main() -> None:
    parts = {"real": real, "messy": messy}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true")
    options = parser.parse_args()
    if not shutil.which("Rscript"):
        conclude(["R is not installed"])
    with ProcessPoolExecutor() as pool:
        conclude([failure for name in options.parts or parts for failure in parts[name](pool, options.quick)])


if __name__ == "__main__":
    main()
