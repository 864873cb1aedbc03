"""The logistic mixed model against the exact likelihood, and on the simulations of Papachristou et al. (2011).

Criteria, with binomial limits at three standard errors:
- On nuclear families, σ is within 4% of the exact maximum in every data set (or both are on the same boundary), the
  coefficients are within a tenth of a standard error, the standard error of h2 is within 15%, and the likelihood-ratio
  statistic is within four of its Monte Carlo errors plus 0.05.
- Over seeds, the spread of σ is between 0.6 and 1.5 times the Monte Carlo error reported.
- With σ = 0, the test rejects no more than 5% of the time.
- In a 491-person pedigree with σ = 4, the intervals cover 95% of the time.
- With --speed, that pedigree takes under 120 CPU seconds.
"""

import argparse
import itertools
import time
from dataclasses import replace

import _repository  # noqa: F401
import numpy as np
from scipy import optimize, sparse
from scipy.special import expit, logsumexp

from bcmap.heritability.glmm import estimate
from bcmap.heritability.problem import TraitData
from tools.reporting import conclude, print_table

NUCLEAR = np.array([[1, 0, 0.5, 0.5], [0, 1, 0.5, 0.5], [0.5, 0.5, 1, 0.5], [0.5, 0.5, 0.5, 1]])
RESIDUAL = np.pi**2 / 3


def nuclear_kinship(families):
    return sparse.csr_array(sparse.kron(sparse.eye_array(families), NUCLEAR))


def inbred_kinship(people=491, seed=0):
    """The last four of eleven generations of a closed population with 64 founders and about six children a couple."""
    rng, sizes = np.random.default_rng(seed), [64, *[190] * 6, *np.diff(np.linspace(0, people, 5).astype(int))]
    matrix, start = np.eye(sum(sizes)), 0
    for parents, children in itertools.pairwise(sizes):
        couples = start + rng.permutation(parents)[: children // 6 * 2].reshape(-1, 2)
        start += parents
        for child, (father, mother) in enumerate(rng.choice(couples, children), start):
            matrix[child, :child] = matrix[:child, child] = (matrix[father, :child] + matrix[mother, :child]) / 2
            matrix[child, child] = 1 + matrix[father, mother] / 2
    return sparse.csr_array(matrix[-people:, -people:])


def simulate(effects, intercept, slope, rng):
    """A trait with one balanced covariate of ±1, unless `slope` is None."""
    design = np.ones((len(effects), 1))
    if slope is not None:
        design = np.column_stack([design, rng.permutation(np.resize([-1.0, 1.0], len(effects)))])
    values = rng.random(len(effects)) < expit(design @ [intercept, slope][: design.shape[1]] + effects)
    return TraitData("trait", True, values.astype(float), design, np.arange(len(effects)).astype(str))


def nuclear_problem(families, sd, intercept, slope, seed):
    rng = np.random.default_rng(seed)
    return simulate(
        sd * (rng.standard_normal((families, 4)) @ np.linalg.cholesky(NUCLEAR).T).ravel(), intercept, slope, rng
    )


def dense_problem(kinship, sd, intercept, slope, seed):
    rng = np.random.default_rng(seed)
    root = np.linalg.cholesky(kinship.toarray() + 1e-9 * np.eye(kinship.shape[0]))
    return simulate(sd * root @ rng.standard_normal(len(root)), intercept, slope, rng)


class ExactNuclear:
    """Equation 3 by the trapezoid rule. Given the parents' effects the children are independent."""

    def __init__(self, problem):
        rows = np.column_stack([problem.values, problem.design])
        self.kinds, kind = np.unique(rows, axis=0, return_inverse=True)
        self.families, self.counts = np.unique(kind.reshape(-1, 4), axis=0, return_counts=True)

    def log_likelihood(self, coefficients, sd):
        size = 2 * int(16 + 6 * abs(sd)) + 1
        points, means = np.linspace(-7, 7, size), np.linspace(-7, 7, 2 * size - 1)
        weights = np.exp(-(points**2) / 2 - logsumexp(-(points**2) / 2))
        sign, fixed = 2 * self.kinds[:, :1] - 1, self.kinds[:, 1:] @ coefficients[:, None]
        parent = expit(sign * (fixed + sd * points)) * weights
        child = expit(sign[..., None] * (fixed[..., None] + sd * (means[:, None] + points / np.sqrt(2)))) @ weights
        father, mother, first, second = self.families.T
        couples = [np.convolve(parent[a], parent[b]) for a, b in zip(father, mother, strict=True)]
        return self.counts @ np.log((couples * child[first] * child[second]).sum(axis=1))

    def at_share(self, coefficients, share):
        return self.log_likelihood(coefficients, np.sqrt(RESIDUAL * share / (1 - share)))

    def profile(self, share):
        """The highest log-likelihood for this h2, and its coefficients."""
        start = np.zeros(self.kinds.shape[1] - 1)
        best = optimize.minimize(lambda coefficients: -self.at_share(coefficients, share), start, jac="3-point")
        return -best.fun, best.x

    def maximum(self):
        """h2, its standard error, the coefficients and the likelihood-ratio statistic."""
        inner = optimize.minimize_scalar(lambda share: -self.profile(share)[0], bounds=(0, 0.97), method="bounded").x
        share = max((0, 0.97, inner), key=lambda each: self.profile(each)[0])
        (height, coefficients), error = self.profile(share), np.nan
        if share == inner:
            gap = min(share, 1 - share) / 20
            error = gap / np.sqrt(2 * height - self.profile(share - gap)[0] - self.profile(share + gap)[0])
        return share, error, coefficients, 2 * (height - self.profile(0)[0])


def against_quadrature(scenarios, replicates):
    rows, failures = [], []
    for index, (families, sd, intercept, slope) in enumerate(scenarios):
        gaps, boundaries = [], 0
        for seed in range(100 * index, 100 * index + replicates):
            problem = nuclear_problem(families, sd, intercept, slope, seed)
            share, error, coefficients, statistic = ExactNuclear(problem).maximum()
            fit, exact = estimate(problem, nuclear_kinship(families)), np.sqrt(RESIDUAL * share / (1 - share))
            test, boundaries = fit.h2_test, boundaries + np.isnan(error)
            gaps.append(
                [
                    abs(fit.details["genetic_sd"]["estimate"] - exact) / max(exact, 1e-9),
                    np.max(np.abs(fit.coefficients - coefficients) / np.sqrt(np.diag(fit.coefficient_covariance))),
                    abs(fit.h2_error / error - 1),
                    abs(test["statistic"] - statistic),
                ]
            )
            limits = [0.04, 0.1, 0.15, 4 * test["monte_carlo_error"] + 0.05]
            names = ["σ", "a coefficient", "the standard error", "the statistic"]
            failures += [
                f"data set {seed} (exact σ {exact:.2f}): {name} is off by {gap:.3f}"
                for name, gap, limit in zip(names, gaps[-1], limits, strict=True)
                if gap > limit
            ]
        worst, mean = np.fmax.reduce(gaps), np.mean(gaps, axis=0)[0]
        figures = f"{mean:.1%}", f"{worst[0]:.1%}", f"{worst[1]:.3f}", f"{worst[2]:.1%}", f"{worst[3]:.2f}"
        rows.append([families, sd, intercept, "no" if slope is None else "yes", boundaries, *figures])
    header = ["Families", "σ", "Intercept", "Covariate", "On a boundary", "σ, mean", "σ, worst", "β, worst, in SE"]
    print_table([*header, "SE of h2, worst", "Statistic, worst"], rows)
    return failures


def over_seeds(seeds):
    """The paper's Figure 1: one set of 52 families, many runs."""
    problem, kinship = nuclear_problem(52, 1.42, 0, None, 0), nuclear_kinship(52)
    share = ExactNuclear(problem).maximum()[0]
    exact = np.sqrt(RESIDUAL * share / (1 - share))
    runs = [estimate(replace(problem, seed=seed), kinship).details["genetic_sd"] for seed in range(seeds)]
    values, errors = np.array([(run["estimate"], run["monte_carlo_error"]) for run in runs]).T
    ratio = values.std(ddof=1) / np.sqrt(np.mean(errors**2))
    row = [seeds, f"{exact:.3f}", f"{np.abs(values / exact - 1).mean():.1%}", f"{ratio:.2f}"]
    print_table(["Seeds", "Exact σ", "Mean relative error", "Spread over reported error"], [row])
    return [] if 0.6 < ratio < 1.5 else [f"the spread over seeds is {ratio:.2f} times the reported error"]


def allowance(replicates):
    return 0.05 + 3 * np.sqrt(0.05 * 0.95 / replicates)


def size_of_test(replicates):
    kinship = nuclear_kinship(100)
    fits = [estimate(nuclear_problem(100, 0, -1, 0.3, 1000 + seed), kinship) for seed in range(replicates)]
    size = np.mean([fit.h2_test["p"] < 0.05 for fit in fits])
    row = [replicates, f"{np.mean([fit.h2 == 0 for fit in fits]):.3f}", f"{size:.3f}"]
    print_table(["Data sets with σ = 0", "Estimated at 0", "Rejected at 5%"], [row])
    return [f"the test's size is {size:.3f}"] * bool(size > allowance(replicates))


def pedigree_problem(kinship, seed):
    """The paper's β₁ = -0.25 for sex. Its β₀ = -1 cannot give its prevalence of 12%; -5.3 does."""
    return dense_problem(kinship, 4, -5.3, -0.125, seed)


def in_a_pedigree(replicates):
    kinship = inbred_kinship()
    problems = [pedigree_problem(kinship, seed) for seed in range(replicates)]
    fits = [estimate(problem, kinship) for problem in problems]
    values = np.array([fit.details["genetic_sd"]["estimate"] for fit in fits])
    intervals = np.array([fit.h2_interval for fit in fits]) - 16 / (16 + RESIDUAL)
    covered = np.mean(intervals.prod(axis=1) < 0)
    figures = np.mean([problem.values for problem in problems]), values.mean(), np.median(values), values.std(ddof=1)
    counts = sum(fit.h2_boundary == "upper" for fit in fits), sum(fit.convergence["converged"] for fit in fits)
    header = ["Data sets", "Prevalence", "Mean σ", "Median σ", "SD", "Coverage", "At the upper limit", "Converged"]
    print_table(header, [[replicates, *(f"{figure:.2f}" for figure in (*figures, covered)), *counts]])
    return [f"the intervals cover {covered:.2f} of the time"] * bool(1 - covered > allowance(replicates))


def speed_cases():
    kinship = inbred_kinship()
    yield "One inbred pedigree", pedigree_problem(kinship, 0), kinship
    for families in (1000, 12_500):
        yield "Nuclear families", nuclear_problem(families, 1.5, -2, 0.3, 0), nuclear_kinship(families)
    for people in (1000, 4000):
        genotypes = np.random.default_rng(0).standard_normal((people, 5000))
        kinship = sparse.csr_array(genotypes @ genotypes.T / 5000)
        yield "Dense genomic matrix", dense_problem(kinship, 1.5, -1, 0.3, 1), kinship


def speed():
    estimate(nuclear_problem(50, 1, 0, None, 0), nuclear_kinship(50))
    seconds = []

    def timed(name, problem, kinship):
        start, fit = time.process_time(), estimate(problem, kinship)
        seconds.append(round(time.process_time() - start, 1))
        return [name, len(problem.values), f"{fit.h2:.2f}", fit.convergence["converged"], seconds[-1]]

    print_table(["Data", "People", "h2", "Converged", "CPU seconds"], itertools.starmap(timed, speed_cases()))
    return ["the pedigree takes over two minutes"] * (seconds[0] > 120)


def main():
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="a few data sets against quadrature")
    parser.add_argument("--speed", action="store_true", help="only the timings")
    options = parser.parse_args()
    scenarios = [(52, 1.42, 0, None), (250, 0.7, -1, 0.3), (250, 1.5, -2.5, 0.3), (250, 3, -2, 0.5)]
    if options.speed:
        conclude(speed())
    if options.quick:
        conclude(against_quadrature(scenarios[:2], 2))
    conclude(against_quadrature(scenarios, 6) + over_seeds(25) + size_of_test(150) + in_a_pedigree(12))


if __name__ == "__main__":
    main()
