"""Survival and ordinal traits: type I error, effects, and power over cases and controls.

    python tools/validation/validate_families.py [level] [misfit] [effects] [power] [--quick]

`level` and `misfit` sample by importance, as validate_far_tail.py does. `effects` and `power` draw variants given the
trait, as validate_log_odds.py does.
"""

import argparse
import tempfile
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
from level_scenarios import RARE, Scenario
from messy_studies import Edited, Twist
from scipy.optimize import brentq
from scipy.special import expit, ndtr, ndtri
from threadpoolctl import threadpool_limits
from validate_far_tail import Effort, measure, ratios
from validate_log_odds import Setting

import bcmap
from bcmap.simulation import Genome, Population, Study, Traits, simulate_study
from tests.support.stages import column, fit, make_store, model_of, scan
from tools.reporting import conclude, print_table

KINDS = "survival", "ordinal", "binary", "quantitative"
LEVELS, BOUNDS = (1e-3, 1e-5, 5e-8), ((0.5, 1.5), (0.5, 1.5), (0, 1.5))
_RARE = Traits(kinds=KINDS, prevalence=(0.01, 0.5, 0.1, 0.5), levels=(100, 1, 1, 1), logit_variance=1)
_USUAL = replace(_RARE, prevalence=(0.9, 0.5, 0.1, 0.5), levels=(2, 5, 2, 1))
_STEEP = replace(_USUAL, prevalence=(0.2, 0.5, 0.1, 0.5), covariate_share=0.5, logit_variance=3)
_LOW, _COMMON = (Genome(frequencies=ends, log_uniform=True) for ends in ((0.001, 0.01), (0.01, 0.5)))
# Each has its traits, its null variants and its number of fits.
FITTING = {
    "99% censored, 100:1:1:1, MAF 1% to 50%": (_RARE, _COMMON, 8),
    "The same, MAF 0.1% to 1%": (_RARE, _LOW, 8),
    "10% censored, 2:5:2:1, MAF 0.1% to 1%": (_USUAL, _LOW, 4),
}
MISFITTING = {
    "80% censored, 2:5:2:1, MAF 1% to 50%": (_STEEP, _COMMON, 8),
    "The same, MAF 0.1% to 1%": (_STEEP, _LOW, 8),
}
SPARSE = {"kinship_model": "sparse"}
N, LIKENESS, BIAS, COVERAGE = 12_000, 0.3, 0.1, (0.9, 0.999)
SHAPES = {
    "99% censored": 0.01,
    "70% censored": 0.3,
    "5% censored": 0.95,
    "Levels 100:1:1:1": (100, 1, 1, 1),
    "Levels 4:3:2:1": (4, 3, 2, 1),
}


class Misfit(Twist):
    """The covariates are given as their exponentials, which have outliers and fit badly, and ages in whole years."""

    def options(self, study: Study, rng: np.random.Generator) -> dict:
        table, covariates = study.phenotypes.copy(), study.traits.covariate_names
        table[covariates] = np.exp((table[covariates] - table[covariates].mean()) / table[covariates].std())
        table["trait1_time"], table["trait1_entry"] = np.ceil(table["trait1_time"]), np.floor(table["trait1_entry"])
        return {"pheno": table}


def false_positives(out: Path, weights: np.ndarray) -> np.ndarray:
    """As validate_far_tail.py's, for the joint test, the survival trait and the ordinal one."""
    columns = column(out, "neg_log_10_p_value"), *column(out, "neg_log_10_p_trait").T[:2]
    found = [[weights @ (values > -np.log10(level)) for level in LEVELS] for values in columns]
    return np.array([found, np.outer([weights @ np.isfinite(values) for values in columns], LEVELS)])


def level_part(pool: ProcessPoolExecutor, quick: bool, designs: dict, twist: Twist) -> Iterator[str]:
    people, markers = Population(n_samples=3000 if quick else 10_000, family_share=0.5), Genome(n_variants=8000)
    rows = []
    for number, (title, (traits, null, fits)) in enumerate(list(designs.items())[: 1 if quick else None]):
        effort = Effort(fits=2 if quick else fits, frequencies=3)
        scenario = Scenario(title, people, markers, traits, null, RARE, options=SPARSE, twist=twist)
        work = partial(measure, scenario, effort, count=false_positives)
        seeds = (100 * number + np.arange(effort.fits)).reshape(1 if quick else 2, -1).tolist()
        weights, sampled, counted = map(
            np.array, zip(*(one for some in pool.map(work, seeds) for one in some), strict=True)
        )
        (mean, error), direct = ratios(sampled), ratios(counted)[0]
        if not abs(weights.mean() - 1) < 0.05:
            yield f"{title}: the importance weights average {weights.mean():.3f}"
        for a, test in enumerate(("Joint", "Survival", "Ordinal")):
            rows.append(
                [
                    title * (not a),
                    test,
                    f"{direct[a, 0]:.2f}",
                    *(f"{x:.2f} ({e:.2f})" for x, e in zip(mean[a], error[a], strict=True)),
                ]
            )
            for level, (least, most), value in zip(LEVELS, BOUNDS, mean[a], strict=True):
                if not least < value <= most:
                    yield f"{title}, {test}: {value:.2f} times nominal at {level:g}"
    print_table(["Scenario", "Test", "1e-3, counted", *(f"{level:g}" for level in LEVELS)], rows)


@dataclass(frozen=True)
class Design:
    """`shape` is the share of events, or the levels' sizes."""

    shape: float | tuple[int, ...]
    effect: float
    frequency: float
    siblings: bool

    @property
    def n_affected(self) -> float:
        return N * (self.shape if isinstance(self.shape, float) else 1 - max(self.shape) / sum(self.shape))

    def drawn(self, count: int, rng: np.random.Generator) -> tuple[dict[str, np.ndarray], np.ndarray]:
        """The table's columns, and variants that could each have caused them. A normal copula joins siblings."""
        setting, size, x = Setting(self.effect, self.frequency, 0.5), 1 + self.siblings, rng.standard_normal((N, 2))
        predictor, shared = (x @ [0.6, 0.3])[:, None] + self.effect * np.arange(3), LIKENESS * self.siblings
        family = np.sqrt(shared) * rng.standard_normal(N // size).repeat(size)
        quantile = ndtr(family + np.sqrt(1 - shared) * rng.standard_normal(N))
        own = np.arange(N), setting.draw(np.ones((N, 3)), size, 1, rng)[0].astype(int)
        if isinstance(self.shape, float):
            entry, length = rng.uniform(40, 70, N).round(1), rng.uniform(5, 15, N).round(1)
            hazard = np.exp(predictor + 0.08 * (entry[:, None] - 55))

            def up_to(years: np.ndarray, level: float) -> np.ndarray:
                return -np.expm1(-np.exp(level) * hazard * np.expm1(0.08 * years[:, None]))

            level = brentq(lambda a: up_to(length, a).mean(axis=0) @ setting.genotypes - self.shape, -20, 20)
            years = np.ceil(10 * np.log1p(-np.log1p(-quantile) / np.exp(level) / hazard[own]) / 0.08) / 10
            event, years = years <= length, np.minimum(years, length)
            bounds = up_to(years - 0.1 * event, level), np.where(event[:, None], up_to(years, level), 1)
            columns = {"time": (entry + years).round(1), "event": 1 * event, "entry": entry, "flat": 1 * event}
        else:
            shares = np.cumsum(self.shape)[:-1] / sum(self.shape)
            cuts = [
                brentq(lambda t, s=s: expit(t - predictor).mean(axis=0) @ setting.genotypes - s, -30, 30)
                for s in shares
            ]
            y, edges = (
                np.sum(quantile[:, None] > expit(cuts - predictor[own][:, None]), axis=1),
                np.r_[-np.inf, cuts, np.inf],
            )
            bounds = expit(edges[y, None] - predictor), expit(edges[y + 1, None] - predictor)
            columns = {"y": y, "flat": 1 * (y > np.abs(shares - 0.5).argmin())}
        low, high = ((ndtri(bound) - family[:, None]) / np.sqrt(1 - shared) for bound in bounds)
        likelihood = np.where(low > 0, ndtr(-low) - ndtr(-high), ndtr(high) - ndtr(low)) + 1e-300
        return columns | {"x1": x[:, 0], "x2": x[:, 1]}, setting.draw(likelihood, size, count, rng)


def scanned(design: Design, count: int, fits: int, flat: bool) -> np.ndarray:
    """Estimates, errors and -log10 p; with `flat`, then the -log10 p of the nearest split into cases and controls."""
    people = Population(n_samples=N, family_share=int(design.siblings), family="siblings", n_populations=1)
    study, found, is_timed = simulate_study(people, Genome(n_variants=100)), [], isinstance(design.shape, float)
    for seed in range(fits):
        columns, genotypes = design.drawn(count, np.random.default_rng(seed))
        source = Edited(
            study.null_genotypes(Genome(n_variants=count)), lambda c, at, _, g=genotypes: g[at : at + len(c)]
        )
        with tempfile.TemporaryDirectory() as name, threadpool_limits(1):
            study.write(folder := Path(name), genotypes=False)
            store, out = make_store(source, folder / "store"), folder / "out"
            given = {
                "pheno": study.phenotypes[["FID", "IID"]].assign(**columns),
                "kinship": folder / "kinship.grm.sp",
                "pcs": 0,
            }
            models = [
                {"traits": "y", "covariates": "x1,x2"}
                | ({"survival": "y=time:event:entry"} if is_timed else {"ordinal": "y"})
            ]
            results = []
            for model in models + [{"traits": "flat", "covariates": "x1,x2" + ",entry" * is_timed}] * flat:
                fit(model_of(study, store, **given, **model, **SPARSE), out)
                scan(store, out, bcmap.Tests(jasper_below=0))
                results += [
                    column(out, one)[:, 0]
                    for one in ("beta", "standard_error", "neg_log_10_p_trait")[2 * bool(results) :]
                ]
        found.append(results)
    return np.hstack(found)


def _recovery(design: Design) -> tuple[float, float]:
    """With enough replicates for a standard error of 2% in the mean.

    Where nearly everyone has an event, much of an estimate's error is common to the variants of one trait.
    """
    carriers = 2 * design.frequency * design.n_affected * min(np.exp(design.effect), 1)
    fits = 10 if design.n_affected > 0.9 * N else 2
    beta, error, _ = scanned(design, int(np.clip(2500 / design.effect**2 / carriers, 300, 2000)) // fits, fits, False)
    return beta.mean() / design.effect, np.mean(np.abs(beta - design.effect) < 1.96 * error)


def effects_part(pool: ProcessPoolExecutor, quick: bool) -> Iterator[str]:
    """Settings with fewer than 5 expected affected carriers are left out."""
    rows = []
    for (name, shape), siblings in product(
        list(SHAPES.items())[1::3] if quick else SHAPES.items(), (False, True)[quick:]
    ):
        pairs = [(1.5, 0.01)] if quick else product((-1, 0.3, 1.5), (0.003, 0.03, 0.3))
        designs = [Design(shape, effect, frequency, siblings) for effect, frequency in pairs]
        designs = [one for one in designs if 2 * one.frequency * one.n_affected * np.exp(one.effect) >= 5]
        found = np.array(list(pool.map(_recovery, designs)))
        rows.append(
            [
                name,
                "Siblings" if siblings else "Unrelated",
                len(designs),
                *(f"{x.min():.2f} to {x.max():.2f}" for x in found.T),
            ]
        )
        for design, (ratio, coverage) in zip(designs, found, strict=True):
            if not (abs(ratio - 1) <= BIAS and COVERAGE[0] <= coverage <= COVERAGE[1]):
                yield f"{design}: {ratio:.3f} of the truth, coverage {coverage:.3f}"
    print_table(["Trait", "People", "Settings", "Mean estimate over the truth", "Coverage of 95% intervals"], rows)


def power_part(pool: ProcessPoolExecutor, quick: bool) -> Iterator[str]:
    """In siblings, at a MAF of 30%, with effects that give a power of about a half."""
    effects = dict(zip(SHAPES, (0.75, 0.15, 0.085, 0.45, 0.15), strict=True))
    designs = {
        name: Design(SHAPES[name], effects[name], 0.3, True) for name in (list(SHAPES)[2::2] if quick else SHAPES)
    }
    work, rows = partial(scanned, count=200 if quick else 1000, fits=1 if quick else 4, flat=True), []
    for name, found in zip(designs, pool.map(work, designs.values()), strict=True):
        hits = found[2:] > -np.log10(5e-8)
        (whole, flat), error = hits.mean(axis=1), np.std(1.0 * hits[0] - hits[1]) / np.sqrt(hits.shape[1])
        rows.append([name, f"{whole:.3f}", f"{flat:.3f}", f"{whole - flat:.3f} ({error:.3f})"])
        # Where nearly everyone is censored or in one level, flattening loses next to nothing.
        if not 0.05 < whole < 0.95 or whole - flat < (2 if designs[name].n_affected > N / 20 else -2) * error:
            yield f"{name}: power {whole:.3f}, and {flat:.3f} as cases and controls"
    print_table(["Trait", "Power at 5e-8", "As cases and controls", "Gain"], rows)


def main() -> None:
    parts = {
        "level": partial(level_part, designs=FITTING, twist=Twist()),
        "misfit": partial(level_part, designs=MISFITTING, twist=Misfit()),
        "effects": effects_part,
        "power": power_part,
    }
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("parts", nargs="*", help=", ".join(parts))
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--processes", type=int)
    options = parser.parse_args()
    with ProcessPoolExecutor(options.processes) as pool:
        conclude([failure for name in options.parts or parts for failure in parts[name](pool, options.quick)])


if __name__ == "__main__":
    main()
