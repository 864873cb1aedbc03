"""Judge the full estimator against the Fisher information and against GEMMA. tables.md has the results.

    python tools/validation/validate_estimator.py [--quick]

Recovery: section 2.4's settings, drawn from equation 2.30 with known means and unit variances, at the paper's size and
at 1,000 times that. Estimates match the information if, for every parameter, the bias is at most 0.05 + 3.5 / √R
predicted standard deviations and the spread is within 0.03 + 3.5 / √(2R) of the predicted one, for R replicates.
That prediction presumes a truth well inside the parameter space. Where it is less than 3 standard errors from a
singular Cg or Ce, the match is reported, and only the upper limit on the spread is required. Every fit must converge
to a likelihood no lower than the truth's.

Standard errors: whole fits, with covariates. They must meet the same limit on the spread. With binary traits those
of D and Ce are judged. Cg is then too poorly determined for one standard error to describe it.

GEMMA: every entry of Vg and Ve agrees within 0.002 of the traits' variances, and our likelihood is not lower.
"""

import argparse
import logging
import re
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import _repository  # noqa: F401
import numpy as np
from scipy.stats import wishart
from threadpoolctl import threadpool_limits

from bcmap.cohort.assembly import Cohort
from bcmap.kernels.small_matrices import to_correlation
from bcmap.kinship.eigen import DenseEigen, double_centre
from bcmap.null_model.ascent import maximise
from bcmap.null_model.fit import fit_null_model
from bcmap.null_model.likelihood import Likelihood, Point, Rows
from bcmap.null_model.solver import Components
from bcmap.traits.equations import MAX_HERITABILITY
from tests.support.variance_components import (
    components_of,
    draw_cohort,
    exchangeable,
    family_eigen,
    parameters_of,
    plain_covariance,
    profile_likelihood,
)

Row = tuple[list[str], bool | None]  # Cells, and the verdict if there is one.

INSIDE = 3.0
GEMMA_TOLERANCE = 0.002


def five_traits(first_with_fourth: float) -> np.ndarray:
    genetic = [0.5, 0, 0.2, first_with_fourth, 0.3, 0.4, 0.1, -0.3, -0.1, 0.1]
    return np.array([0.1, 0.5, 0.3, 0.5, 0.4, *genetic, *[0.5] * 10])


SETTINGS = [  # Equation, family, people, parameters.
    ("2.53", "siblings", 1000, np.array([0.3, 0.5, 0.4, 0, 0.5, -0.5, -0.1, 0.3, 0])),
    ("2.54", "siblings", 1000, five_traits(-0.5)),
    ("2.55", "three-generation", 1008, np.array([0.5, 0.3, 0.2, -0.3, 0.5, 0.5, 0, 0.5, -0.5])),
    ("2.56", "three-generation", 1008, five_traits(-0.2)),
]


def distance_to_boundary(parameters: np.ndarray, covariance: np.ndarray) -> float:
    """In standard errors of the lowest and the highest heritability that a weighted sum of the traits has."""

    def gaps(values: np.ndarray) -> np.ndarray:
        return Point.at(components_of(values)).diagonals.min(axis=1)

    slopes = np.array([gaps(parameters + step) - gaps(parameters) for step in 1e-6 * np.eye(len(parameters))]) / 1e-6
    return float((gaps(parameters) / np.sqrt(np.diag(slopes.T @ covariance @ slopes))).min())


def spread_limit(replicates: int) -> float:
    return 0.03 + 3.5 / np.sqrt(2 * replicates)


def span(values: np.ndarray) -> str:
    return f"{values.min():.2f} to {values.max():.2f}"


def draw_rows(truth: Components, eigenvalues: np.ndarray, counts: np.ndarray, rng: np.random.Generator) -> Rows:
    """Rows with one eigenvalue matter only through their sums of products, which are drawn directly."""
    p = len(truth.heritability)
    scales = eigenvalues[:, None, None] * truth.genetic + truth.environmental
    products = [wishart.rvs(count, scale, random_state=rng) for count, scale in zip(counts, scales, strict=True)]
    values = np.linalg.cholesky(np.array(products)).mT.reshape(-1, p)
    shrunk = 1 + MAX_HERITABILITY * (eigenvalues - 1)
    return Rows(values, np.repeat(shrunk, p), np.repeat(counts / p, p), np.ones(p, bool))


def recovery(replicates: int) -> Iterator[Row]:
    for index, (equation, family, n, parameters) in enumerate(SETTINGS):
        truth = components_of(parameters)
        p = len(truth.heritability)
        eigenvalues, counts = np.unique(family_eigen(n, family).values.round(10), return_counts=True)
        for times in (1, 1000):
            rng, estimates, failures, singular = np.random.default_rng([index, times]), [], 0, 0
            for _ in range(replicates):
                rows = draw_rows(truth, eigenvalues, counts * times, rng)
                start = to_correlation(rows.values.T @ rows.values)
                ascent = maximise(rows, Components(np.full(p, 0.5), start, start))
                failures += not ascent.converged or ascent.likelihood.value < Likelihood(rows, Point.at(truth)).value
                singular += ascent.likelihood.point.diagonals.min() < 1e-3
                estimates.append(parameters_of(ascent.likelihood.point.components))
            covariance = plain_covariance(parameters, eigenvalues, counts * times, np.zeros(p, bool))
            errors = (np.array(estimates) - parameters) / np.sqrt(np.diag(covariance))
            bias, spread, limit = (
                np.abs(errors.mean(axis=0)).max(),
                errors.std(axis=0, ddof=1),
                spread_limit(replicates),
            )
            matches = bias <= 0.05 + 3.5 / np.sqrt(replicates) and np.abs(spread - 1).max() <= limit
            distance = distance_to_boundary(parameters, covariance)
            passed = not failures and (matches if distance >= INSIDE else spread.max() <= 1 + limit)
            cells = [f"{equation}: {family}, {p} traits", f"{n * times:,}", f"{distance:.1f}"]
            cells += [f"{singular / replicates:.0%}", str(failures), f"{bias:.2f}", span(spread)]
            yield [*cells, "yes" if matches else "no"], bool(passed)


def standard_errors(replicates: int) -> Iterator[Row]:
    eigen = family_eigen(1008)
    scenarios = [
        ("3 quantitative", 0, 0.3, 0.0),
        ("3 quantitative, 10% missing", 0, 0.3, 0.1),
        ("2 binary (30% cases), 1 quantitative", 2, 0.3, 0.0),
        ("2 binary (5% cases), 1 quantitative", 2, 0.05, 0.0),
    ]
    for index, (name, n_binary, prevalence, missing) in enumerate(scenarios):
        for estimator in ("fast", "full"):
            rng, fits = np.random.default_rng([10, index]), []
            for _ in range(replicates):
                cohort = draw_cohort(eigen, exchangeable(3), rng, n_binary, prevalence)
                cohort.traits[rng.random(cohort.traits.shape) < missing] = np.nan
                fit = fit_null_model(cohort, eigen, estimator)
                failed = not fit.joint.converged or (estimator == "full" and fit.full is None)
                fits.append((parameters_of(fit.joint.components), parameters_of(fit.errors), failed))
            estimates, errors, failures = map(np.array, zip(*fits, strict=True))
            spread = estimates.std(axis=0, ddof=1) / np.nanmedian(errors, axis=0)
            judged = np.delete(spread, np.s_[3:6]) if n_binary else spread
            passed = not failures.any() and bool(np.abs(judged - 1).max() <= spread_limit(replicates))
            yield [name, estimator, str(failures.sum()), *map(span, np.split(spread, 3))], passed


def run_gemma(cohort: Cohort, kinship: np.ndarray) -> np.ndarray:
    """Its maximum-likelihood Vg and Ve under the null model. It insists on a variant to test."""
    n, p = cohort.traits.shape
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        np.savetxt(folder / "traits", cohort.traits)
        np.savetxt(folder / "covariates", np.column_stack([np.ones(n), cohort.covariates]))
        np.savetxt(folder / "kinship", kinship, fmt="%.10g")
        (folder / "genotypes").write_text("variant, A, C, " + ", ".join(map(str, np.arange(n) % 3)) + "\n")
        command = ["gemma", "-g", "genotypes", "-p", "traits", "-c", "covariates", "-k", "kinship", "-lmm", "2"]
        command += ["-emp", "1e-6", "-n"]  # At its default of 1e-4 it can stop far below its own maximum.
        subprocess.run([*command, *map(str, range(1, p + 1))], cwd=folder, check=True, capture_output=True)
        text = (folder / "output" / "result.log.txt").read_text()
    matrices = np.zeros((2, p, p))
    for matrix, part in zip(matrices, "ge", strict=True):
        lines = re.split(rf"## MLE estimate for V{part} in the null model: *\n", text)[1].splitlines()
        for a in range(p):
            matrix[a, : a + 1] = matrix[: a + 1, a] = np.array(lines[a].split()[: a + 1], float)
    return matrices


def against_gemma(n: int, sizes: tuple[int, ...]) -> Iterator[Row]:
    """K is a centred, noisy estimate of the pedigrees' kinship, as from 5,000 variants."""
    rng, families = np.random.default_rng(20), family_eigen(n)
    markers = families.apply(np.sqrt(families.values), rng.standard_normal((n, 5000)))
    kinship = double_centre(markers @ markers.T / 5000)
    eigen = DenseEigen.of(kinship.copy())
    for p in sizes:
        cohort = draw_cohort(eigen, exchangeable(p), rng)
        cohort.traits[:] *= np.arange(1, p + 1)
        fit = fit_null_model(cohort, eigen, "full")
        spread = np.sqrt(fit.joint.variances) * fit.data.trait_sd
        units, theirs = np.outer(spread, spread), run_gemma(cohort, kinship)
        ours = np.array([fit.joint.components.genetic, fit.joint.components.environmental]) * units
        gaps = np.abs((ours - theirs) / units).max(axis=(1, 2))
        lead = profile_likelihood(cohort, eigen, ours) - profile_likelihood(cohort, eigen, theirs)
        cells = [str(p), f"{n:,}", f"{gaps[0]:.1e}", f"{gaps[1]:.1e}", f"{lead:.1e}"]
        yield cells, bool(gaps.max() <= GEMMA_TOLERANCE and lead > -1e-5)


def print_table(header: list[str], rows: Iterator[Row]) -> bool:
    print("| " + " | ".join([*header, "Verdict"]) + " |\n" + "|---" * (len(header) + 1) + "|")
    passed = True
    for cells, verdict in rows:
        print(
            "| " + " | ".join([*cells, {True: "pass", False: "FAIL", None: "not judged"}[verdict]]) + " |", flush=True
        )
        passed &= verdict is not False
    print()
    return passed


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--quick", action="store_true", help="Few replicates, and GEMMA only if it is installed.")
    quick = parser.parse_args(arguments).quick
    with threadpool_limits(1):
        header = ["Setting", "People", "SEs from the boundary", "Singular fits", "Failed fits", "Largest bias / SE"]
        passed = print_table([*header, "Spread / predicted", "Matches"], recovery(12 if quick else 500))
        header = ["Traits", "Estimator", "Failed fits", "Spread / SE: D", "Cg", "Ce"]
        passed &= print_table(header, standard_errors(6 if quick else 200))
        if shutil.which("gemma"):
            header = ["Traits", "People", "Largest gap: Vg", "Ve", "Our log-likelihood less GEMMA's"]
            passed &= print_table(header, against_gemma(320, (2,)) if quick else against_gemma(1008, (2, 3, 5)))
        else:
            print("GEMMA is not installed, so the comparison with it was not made.")
            passed &= quick
    return 0 if passed else 1


if __name__ == "__main__":
    logging.disable(logging.WARNING)
    sys.exit(main())
