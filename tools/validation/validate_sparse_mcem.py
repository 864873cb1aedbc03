"""Judge sparse MCEM against enumeration and against REML. tables.md has the results.

    python tools/validation/validate_sparse_mcem.py [--quick | --speed]

Enumeration: on 12 variants in LD, every inclusion probability is within 2 / √(sweeps kept) of the exact one, which is
four standard errors of a frequency, and the exact log likelihood at the estimate is within 0.05 of its maximum.

Simulation: as in Golan and Rosset (2011), an error is the distance from REML with the true causal variants. With 0.1%
causal variants, the error variance is below REML's by the one-sided Pitman-Morgan test at 5%. In every scenario, the
95% intervals cover the true h² and share no less often than the binomial distribution's 0.5% point.
"""

import argparse
import time
from typing import NamedTuple

import _repository  # noqa: F401
import numpy as np
from scipy import stats

from bcmap.heritability import reml
from bcmap.heritability.sparse_mcem import estimate
from bcmap.heritability.sparse_mcem.fit import DEFAULT_EFFORT, Effort
from bcmap.kinship.eigen import DenseEigen
from tests.support.sparse_traits import Enumeration, draw_trait, eigen_of, linked_genotypes
from tools.reporting import conclude, print_table

SHORT = Effort(batch=250, most_batches=1, e_step=5)


class Scenario(NamedTuple):
    name: str
    samples: int
    variants: int
    share: float
    h2: float
    replicates: int
    effort: Effort
    beats_reml: bool = False


SCENARIOS = (
    Scenario("0.1% causal", 700, 10_000, 0.001, 0.5, 50, Effort(e_step=5), beats_reml=True),
    Scenario("1% causal", 700, 10_000, 0.01, 0.5, 25, SHORT),
    Scenario("all causal", 300, 1000, 1, 0.5, 30, SHORT),
    Scenario("no heritability", 300, 1000, 1, 0, 30, SHORT),
)
QUICK = (Scenario("0.3% causal", 150, 1200, 0.003, 0.6, 12, Effort(80, 1, e_step=5), beats_reml=True),)


def check_enumeration(cases: int, sweeps: int) -> list[str]:
    rows, failures, tolerance = [], [], 2 / np.sqrt(4 * 0.8 * sweeps)
    h2_grid, priors = np.linspace(0, 0.99, 397), np.geomspace(0.02 / 12, 1, 100)
    for case, (count, h2) in enumerate([(3, 0.4), (1, 0.3), (6, 0.5), (12, 0.5)][:cases]):
        rng = np.random.default_rng([1, case])
        genotypes = linked_genotypes(rng, 150, 12)
        problem = draw_trait(rng, genotypes[rng.choice(12, count, replace=False)], h2)
        exact, found = Enumeration(problem, genotypes), estimate(problem, genotypes, Effort(sweeps, 1, e_step=sweeps))
        surface, prior = exact.log_likelihood(h2_grid, priors), exact.prior_for(found.details["causal_share"])
        best_prior, best_h2 = np.unravel_index(surface.argmax(), surface.shape)
        best_share = np.exp(exact.log_prior(priors[best_prior])) @ exact.counts / 12
        loss = surface.max() - exact.log_likelihood(np.array([found.h2]), np.array([prior])).item()
        error = np.abs(found.per_variant["inclusion_probability"] - exact.posterior(found.h2, prior) @ exact.sets).max()
        figures = found.h2, h2_grid[best_h2], found.details["causal_share"], best_share, loss, error
        rows.append([count, *(f"{figure:.3f}" for figure in figures)])
        if not (loss <= 0.05 and error <= tolerance):
            failures.append(f"12 variants, {count} causal: log likelihood lost {loss:.3f}, inclusion error {error:.3f}")
    header = "Causal", "h²", "Exact", "Share", "Exact", "Log likelihood lost", "Largest inclusion error"
    print_table(header, rows)
    return failures


def replicate(scenario: Scenario, genotypes: np.ndarray, eigen: DenseEigen, number: int) -> list[float]:
    """Our error, REML's, the share's error, whether each interval covers, and whether the chains converged."""
    rng, causal = np.random.default_rng([3, number]), np.zeros(scenario.variants, bool)
    while not causal.any():
        causal = rng.random(scenario.variants) < scenario.share
    problem = draw_trait(rng, genotypes[causal], scenario.h2)
    found, usual = estimate(problem, genotypes.copy(), scenario.effort), reml.estimate(problem, eigen).h2
    target = scenario.h2 if causal.all() else reml.estimate(problem, eigen_of(genotypes[causal])).h2
    (low, high), (fewest, most) = found.h2_interval, found.details["causal_share_interval"]
    errors = [found.h2 - target, usual - target, found.details["causal_share"] - causal.mean()]
    return [*errors, low <= scenario.h2 <= high, fewest <= scenario.share <= most, found.convergence["converged"]]


def check_scenario(scenario: Scenario, failures: list[str]) -> list[object]:
    genotypes = linked_genotypes(np.random.default_rng(2), scenario.samples, scenario.variants)
    eigen, total = eigen_of(genotypes), scenario.replicates
    ours, usual, shares, *counted = np.array([replicate(scenario, genotypes, eigen, i) for i in range(total)]).T
    h2_covered, share_covered, converged = (int(column.sum()) for column in counted)
    p_value = stats.pearsonr(ours + usual, ours - usual, alternative="less").pvalue
    if scenario.beats_reml and not p_value < 0.05:
        failures.append(f"{scenario.name}: the error variance is not below REML's (p = {p_value:.2g})")
    if min(h2_covered, share_covered) < stats.binom.ppf(0.005, total, 0.95):
        failures.append(f"{scenario.name}: the intervals cover too seldom")
    return [
        f"{scenario.name}, {scenario.samples} x {scenario.variants:,}",
        *(f"{errors.mean():+.3f} ± {errors.std(ddof=1):.3f}" for errors in (ours, usual)),
        f"{p_value:.1g}",
        f"{stats.bartlett(ours, usual).pvalue:.1g}",
        "{:+.3%} to {:+.3%}".format(*np.percentile(shares, [2.5, 97.5])) if scenario.share < 1 else "",
        f"{h2_covered}, {share_covered}, {converged} of {total}",
    ]


def measure_speed() -> None:
    rng, rows = np.random.default_rng(4), []
    genotypes = linked_genotypes(rng, 700, 10_000)
    estimate(draw_trait(rng, genotypes[:2], 0.5), genotypes[:20].copy(), Effort(20, 1, e_step=5))
    for count, h2 in (10, 0.5), (100, 0.5), (10_000, 0.5), (10_000, 0):
        problem = draw_trait(rng, genotypes[rng.choice(10_000, count, replace=False)], h2)
        start = time.process_time()
        found = estimate(problem, genotypes.copy(), DEFAULT_EFFORT)
        seconds, error = f"{time.process_time() - start:.0f}", f"{found.h2_monte_carlo_error:.3f}"
        rows.append([count, h2, seconds, found.convergence["sweeps"], error, found.convergence["converged"]])
    print_table(("Causal", "h²", "CPU seconds", "Sweeps", "Monte Carlo error of h²", "Converged"), rows)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a small version that takes seconds")
    parser.add_argument("--speed", action="store_true", help="time fits of 700 samples and 10,000 variants")
    arguments = parser.parse_args()
    if arguments.speed:
        measure_speed()
        return
    failures = check_enumeration(1, 600) if arguments.quick else check_enumeration(4, 3000)
    header = "Scenario", "Error", "REML's error", "Pitman-Morgan p", "Bartlett p", "Share's error"
    rows = (check_scenario(scenario, failures) for scenario in (QUICK if arguments.quick else SCENARIOS))
    print_table((*header, "h² covered, share covered, converged"), rows)
    conclude(failures)


if __name__ == "__main__":
    main()
