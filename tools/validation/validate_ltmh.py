"""LTMH on the simulations of Kim, Kwak and Won at prevalence 0.1: Tables 1 and 2, and the sizes of Tables 3 to 5.

Criteria, each at 3 Monte Carlo standard errors: mean estimates agree with the truth, 95% intervals cover it, the mean
standard error matches the spread, and tests have their nominal size. A mean or size must also agree with the published
one, unless that is itself more than 3 of its own errors from the truth. Published spreads are shown, not judged.

    python tools/validation/validate_ltmh.py [--replicates 150] [--quick | --speed]
"""

import argparse
import time
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import _repository  # noqa: F401
import numpy as np
from scipy.stats import binom
from threadpoolctl import threadpool_limits

from bcmap.heritability.ltmh import estimate
from bcmap.heritability.ltmh.fit import Fit, fit
from bcmap.heritability.ltmh.null import empirical_log_p, fit_null
from tests.support.liability_families import (
    EFFECT,
    Study,
    extended,
    likelihood_of,
    nuclear,
    published_study,
    random_study,
)
from tools.reporting import conclude, print_table

PUBLISHED_REPLICATES = 2000
QUICK = (5, 150)  # Replicates and families.
LEVELS = (0.01, 0.05, 0.1)
PUBLISHED_H2_SIZE = {False: (0.0050, 0.0480, 0.1020), True: (0.0005, 0.0045, 0.0095)}
PUBLISHED_EFFECT_SIZE = (0.0155, 0.0661, 0.1023)


class Scenario(NamedTuple):
    """Published values are the mean and the standard deviation of the estimates."""

    name: str
    ascertained: bool
    h2: float
    published_h2: tuple[float, float] | None = None
    published_effect: tuple[float, float] | None = None
    effect: float = EFFECT
    prevalence: bool = True


SCENARIOS = [
    Scenario("Random", False, 0.2, (0.1958, 0.1000), (0.1242, 0.0191)),
    Scenario("Random", False, 0.4, (0.4210, 0.0962), (0.1292, 0.0180)),
    Scenario("Probands", True, 0.2, (0.2086, 0.0342), (0.1257, 0.0135)),
    Scenario("Probands", True, 0.4, (0.3866, 0.0341), (0.1168, 0.0144)),
    Scenario("Probands, no prevalence", True, 0.4, prevalence=False),
    Scenario("Probands, effect 0.8", True, 0.4, effect=0.8),
]


def fitted(study: Study, seed: int) -> Fit:
    likelihood = likelihood_of(study, seed)
    return fit(likelihood, fit_null(study[0], likelihood))


def judge_mean(
    name: str, values: np.ndarray, truth: float, published: tuple[float, float] | None
) -> tuple[str, list[str]]:
    """The table's cell for the published value, and the failures."""
    error = values.std(ddof=1) / np.sqrt(len(values))
    failures = [] if abs(values.mean() - truth) <= 3 * error else [f"{name}: mean {values.mean():.4f}, not {truth}"]
    if published is None:
        return "", failures
    mean, spread = published
    cell, missed = against_published(name, values.mean(), error, mean, spread / np.sqrt(PUBLISHED_REPLICATES), truth)
    return f"{cell} ({spread:.4f})", failures + missed


def against_published(
    name: str, ours: float, error: float, theirs: float, their_error: float, truth: float
) -> tuple[str, list[str]]:
    """A star marks a published value that we do not reproduce."""
    if abs(ours - theirs) <= 3 * np.hypot(error, their_error):
        return f"{theirs:.4f}", []
    excused = abs(theirs - truth) > 3 * their_error
    return f"{theirs:.4f}*", [] if excused else [f"{name}: {ours:.4f}, published {theirs}"]


def judge_share(name: str, hits: np.ndarray, truth: float) -> list[str]:
    """Exact binomial limits, as wide as 3 standard errors of a normal."""
    low, high = binom.interval(0.9973, len(hits), truth)
    return [] if low <= hits.sum() <= high else [f"{name}: {hits.mean():.4f}, not {truth}"]


def estimates_row(scenario: Scenario, replicates: int, families: int) -> tuple[list[str], list[str]]:
    rng, results = np.random.default_rng([1, SCENARIOS.index(scenario)]), []
    for seed in range(replicates):
        (problem, kinship), spread = published_study(rng, scenario.h2, scenario.ascertained, scenario.effect, families)
        one = fitted((problem if scenario.prevalence else replace(problem, prevalence=None), kinship), seed)
        (low, high), covariance = one.h2_interval(), one.covariance()
        error = np.sqrt(covariance[-1, -1]) if one.maximum.interior[-1] else np.nan
        slope = [one.point.theta[1] / spread, np.sqrt(covariance[1, 1]) / spread]
        results.append([one.point.h2, error, *slope, low <= scenario.h2 <= high, one.maximum.converged])
    h2, h2_error, effect, effect_error, covered, converged = np.array(results).T
    name = f"{scenario.name}, h2 {scenario.h2}"
    row, failures = [scenario.name, str(scenario.h2)], judge_share(f"{name}, coverage", covered, 0.95)
    failures += [] if converged.all() else [f"{name}: a fit did not converge"]
    for what, values, errors, truth, published in (
        ("h2", h2, h2_error, scenario.h2, scenario.published_h2),
        ("effect", effect, effect_error, scenario.effect, scenario.published_effect),
    ):
        cell, missed = judge_mean(f"{name}, {what}", values, truth, published)
        if abs(np.log(values.std(ddof=1) / np.nanmean(errors))) > 3 / np.sqrt(2 * (replicates - 1)):
            missed.append(f"{name}, {what}: the standard errors do not match the spread")
        row += [f"{values.mean():.4f} ({values.std(ddof=1):.4f})", f"{np.nanmean(errors):.4f}", cell]
        failures += missed
    return [*row, f"{covered.mean():.3f}"], failures


def size_row(name: str, log_p: np.ndarray, published: Sequence[float] | None) -> tuple[list[str], list[str]]:
    row, failures = [name, f"{len(log_p):,}"], [f"{name}: a p-value is missing"] if np.isnan(log_p).any() else []
    for index, level in enumerate(LEVELS):
        hits, cell = log_p < np.log(level), ""
        failures += judge_share(f"{name} at {level}", hits, level)
        if published:
            errors = np.sqrt(level * (1 - level) / np.array([len(log_p), PUBLISHED_REPLICATES]))
            cell, missed = against_published(name, hits.mean(), errors[0], published[index], errors[1], level)
            failures += missed
        row += [f"{hits.mean():.4f}", cell]
    return row, failures


def size_rows(replicates: int, families: int) -> Iterator[tuple[list[str], list[str]]]:
    rng = np.random.default_rng(2)
    for ascertained, sampling in ((False, "random"), (True, "probands")):
        log_p = []
        for _ in range(10 * replicates):
            study = published_study(rng, 0, ascertained, families=families)[0]
            likelihood = likelihood_of(study)
            null = fit_null(study[0], likelihood)
            log_p.append([null.log_p, empirical_log_p(likelihood, null.point)])
        exact, empirical = np.array(log_p).T
        yield size_row(f"h2, {sampling}", exact, PUBLISHED_H2_SIZE[ascertained])
        # The paper's own form is known to be conservative, so it is only shown.
        yield size_row(f"h2, {sampling}, empirical variance", empirical, PUBLISHED_H2_SIZE[ascertained])[0], []
    for ascertained, name, published in ((False, "random", PUBLISHED_EFFECT_SIZE), (True, "probands", None)):
        fits = (fitted(published_study(rng, 0.2, ascertained, 0, families)[0], seed) for seed in range(2 * replicates))
        effect, prevalence = np.array([[one.coefficient_log_p()[1], one.prevalence_log_p()] for one in fits]).T
        yield size_row(f"Effect, {name}", effect, published)
        yield size_row(f"Prevalence, {name}", prevalence, None)


def validate(replicates: int, families: int) -> list[str]:
    failures: list[str] = []

    def rows(judged: Iterable[tuple[list[str], list[str]]]) -> Iterator[list[str]]:
        for row, missed in judged:
            failures.extend(missed)
            yield row

    columns = [column for what in ("h2", "Effect") for column in (f"{what} (SD)", "Mean SE", "Published")]
    estimates = (estimates_row(scenario, replicates, families) for scenario in SCENARIOS)
    print_table(["Sampling", "True h2", *columns, "Coverage"], rows(estimates))
    print()
    columns = [column for level in LEVELS for column in (f"At {level}", "Published")]
    print_table(["Test", "Replicates", *columns], rows(size_rows(replicates, families)))
    return failures


def speed() -> list[str]:
    rng = np.random.default_rng(3)
    studies = {
        "500 nuclear families with probands, 1 covariate": published_study(rng, 0.4, True)[0],
        "500 families of 5, 10 covariates": random_study([nuclear(3)] * 500, 0.4, rng, 10),
        "50 pedigrees of 30, 1 covariate": random_study([extended(30, rng) for _ in range(50)], 0.4, rng),
        "2 pedigrees of 200, 1 covariate": random_study([extended(200, rng) for _ in range(2)], 0.4, rng),
    }
    seconds = {}
    for name, study in studies.items():
        start = time.process_time()
        estimate(*study)
        seconds[name] = time.process_time() - start
    print_table(["Study", "CPU seconds"], [(name, f"{taken:.1f}") for name, taken in seconds.items()])
    return [f"{name}: over 10 s" for name, taken in seconds.items() if name.startswith("500") and taken > 10]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replicates", type=int, default=150)
    parser.add_argument("--quick", action="store_true")
    parser.add_argument("--speed", action="store_true")
    arguments = parser.parse_args()
    with threadpool_limits(1):
        conclude(speed() if arguments.speed else validate(*QUICK if arguments.quick else (arguments.replicates, 500)))


if __name__ == "__main__":
    main()
