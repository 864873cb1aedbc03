"""Two-step model averaging in the simulations of chapter 3: 500 people, 200 covariates, one chain of 10,000 iterations.

Criteria, for the average causal effect in each scenario: the bias is within 3 Monte Carlo errors of 0; the coverage is
no more than 3 binomial errors under 95%; and the root mean squared error is under that with all covariates.
With --speed: 10,000 iterations, in each of the command's four chains, take under 30 CPU seconds.
"""

import argparse
import time
from dataclasses import dataclass

import _repository  # noqa: F401
import numpy as np
from scipy.special import expit, ndtr
from threadpoolctl import threadpool_limits

from bcmap.effect.averaging import ExposureData, average_models, effects_of, round_length, set_strata
from bcmap.effect.search import fit_model
from bcmap.effect.summary import estimates_of
from tools.reporting import conclude, print_table

N_PEOPLE, N_COVARIATES, ITERATIONS = 500, 200, 10_000
ROUNDS = ITERATIONS // round_length(N_COVARIATES)
METHODS = ("two-step", "true model", "all covariates", "unadjusted")


@dataclass(frozen=True)
class Scenario:
    """`each` covariates are confounders, as many act on the exposure only, and as many on the outcome only."""

    each: int
    coefficient: float
    autocorrelation: float
    log_odds_ratio: float

    def coefficients(self) -> tuple[np.ndarray, np.ndarray]:
        index = np.arange(N_COVARIATES)
        values, group = self.coefficient * (-1.0) ** index, index // self.each
        return values * np.isin(group, (0, 1)), values * np.isin(group, (0, 2))

    def draw(self, rng: np.random.Generator) -> tuple[ExposureData, float]:
        """A study, and the true average causal effect among its people."""
        terms = rng.standard_normal((N_COVARIATES, N_PEOPLE))
        for j in range(1, N_COVARIATES):
            terms[j] = self.autocorrelation * terms[j - 1] + np.sqrt(1 - self.autocorrelation**2) * terms[j]
        on_exposure, on_outcome = (coefficients @ terms for coefficients in self.coefficients())
        exposure = 1.0 * (rng.random(N_PEOPLE) < ndtr(on_exposure))
        outcome = 1.0 * (rng.random(N_PEOPLE) < expit(on_outcome + self.log_odds_ratio * exposure))
        effect = np.mean(expit(on_outcome + self.log_odds_ratio) - expit(on_outcome))
        return ExposureData(exposure, outcome, terms, np.ones(N_COVARIATES, int)), effect


# For the autocorrelated scenario the chapter's text gives coefficients of 0.5, and its figure 3.9 gives 0.25.
SCENARIOS = {
    "base, βx = 0": Scenario(2, 0.3, 0, 0),
    "autocorrelated, ±0.5": Scenario(10, 0.5, 0.4, 0),
    "base, βx = 0.4": Scenario(2, 0.3, 0, 0.4),
    "autocorrelated, ±0.25": Scenario(10, 0.25, 0.4, 0),
    "base, βx = 0.2": Scenario(2, 0.3, 0, 0.2),
}


def one_model(problem: ExposureData, for_exposure: np.ndarray, for_outcome: np.ndarray) -> dict:
    space = problem.outcome_space()
    set_strata(space, fit_model(problem.exposure_space(), for_exposure).log_odds)
    mode, covariance = effects_of(space, fit_model(space, for_outcome))
    return estimates_of(mode[None, None], covariance[None, None], 0)


def replicate(scenario: Scenario, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The errors of the estimate and both limits, as (methods, 2 measures, 3), and the covariates' inclusion."""
    problem, effect = scenario.draw(rng)
    posterior = average_models(problem, ROUNDS, 1, int(rng.integers(2**32)))
    everything = np.ones(N_COVARIATES, bool)
    results = [
        estimates_of(posterior.modes, posterior.covariances, 0),
        one_model(problem, *(coefficients != 0 for coefficients in scenario.coefficients())),
        one_model(problem, everything, everything),
        one_model(problem, ~everything, ~everything),
    ]
    errors = []
    for result in results:
        ace, ratio = ([result[m]["estimate"], *result[m]["interval"]] for m in ("average_causal_effect", "odds_ratio"))
        errors.append([np.array(ace) - effect, np.log(ratio) - scenario.log_odds_ratio])
    inclusion = [trace.inclusion.mean(axis=(0, 1)) for trace in (posterior.exposure, posterior.outcome)]
    return np.array(errors), np.array(inclusion)


def validate(name: str, replicates: int) -> list[str]:
    scenario, rng = SCENARIOS[name], np.random.default_rng(list(SCENARIOS).index(name))
    errors, inclusion = map(np.array, zip(*(replicate(scenario, rng) for _ in range(replicates)), strict=True))
    bias, noise = errors[..., 0].mean(axis=0), errors[..., 0].std(axis=0, ddof=1) / np.sqrt(replicates)
    rmse = np.sqrt(np.mean(errors[..., 0] ** 2, axis=0))
    coverage = np.mean((errors[..., 1] <= 0) & (errors[..., 2] >= 0), axis=0)

    def cells(*at: int) -> list[str]:
        return [f"{bias[at]:+.3f} ({noise[at]:.3f})", f"{rmse[at]:.3f}", f"{coverage[at]:.0%}"]

    print(f"\n{name}: {replicates} replicates\n")
    header = ["Method", "ACE bias (error)", "RMSE", "Coverage", "log OR bias (error)", "RMSE", "Coverage"]
    print_table(header, ([method, *cells(k, 0), *cells(k, 1)] for k, method in enumerate(METHODS)))
    confounders, idle = inclusion[..., : scenario.each], inclusion[..., 3 * scenario.each :]
    for label, values in (("confounders", confounders), ("idle covariates", idle)):
        print("Inclusion of {}: exposure {:.2f}, outcome {:.2f}".format(label, *values.mean(axis=(0, 2))), flush=True)
    criteria = {
        "bias": abs(bias[0, 0]) <= 3 * noise[0, 0],
        "coverage": coverage[0, 0] >= 0.95 - 3 * np.sqrt(0.95 * 0.05 / replicates),
        "error": rmse[0, 0] < rmse[2, 0],
    }
    return [f"{name}: {criterion}" for criterion, met in criteria.items() if not met]


def speed() -> list[str]:
    seconds = {}
    for name in list(SCENARIOS)[:2]:
        problem, _ = SCENARIOS[name].draw(np.random.default_rng(0))
        average_models(problem, 2, 1, 0)
        start = time.process_time()
        average_models(problem, ROUNDS, 4, 0)
        seconds[name] = time.process_time() - start
    print_table(["Scenario", "CPU seconds, 4 chains of 10,000"], ([name, f"{t:.1f}"] for name, t in seconds.items()))
    return [f"{name}: speed" for name, taken in seconds.items() if taken >= 30]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--quick", action="store_true", help="The first scenario, with 8 replicates.")
    parser.add_argument("--speed", action="store_true")
    parser.add_argument("--replicates", type=int, default=100)
    options = parser.parse_args()
    names, replicates = (list(SCENARIOS)[:1], 8) if options.quick else (list(SCENARIOS), options.replicates)
    with threadpool_limits(1):
        conclude(speed() if options.speed else [failure for name in names for failure in validate(name, replicates)])


if __name__ == "__main__":
    main()
