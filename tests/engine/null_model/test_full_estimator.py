"""The full estimator against plain float64 versions of its equations."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import logm
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

from bcmap.kinship.eigen import DenseEigen, double_centre
from bcmap.null_model.ascent import maximise
from bcmap.null_model.em import em_step, expected_statistics
from bcmap.null_model.fit import fit_null_model
from bcmap.null_model.likelihood import Likelihood, Point, Rows, standard_errors
from bcmap.null_model.parametrisation import coordinate_change, from_coordinates, log_correlation, to_coordinates
from tests.support.scripts import run_script
from tests.support.variance_components import (
    components_of,
    draw_cohort,
    exchangeable,
    family_eigen,
    parameters_of,
    plain_covariance,
    profile_likelihood,
)

TRUTH = components_of(np.array([0.3, 0.5, 0.6, 0.1, 0.4, -0.3, -0.1, 0.3, 0.2]))
FIXED = [(False, False, False), (True, False, False), (True, True, True)]


def draw(eigenvalues, truth=TRUTH, seed=0):
    roots = np.linalg.cholesky(eigenvalues[:, None, None] * truth.genetic + truth.environmental)
    return np.einsum("lab,lb->la", roots, np.random.default_rng(seed).standard_normal(roots.shape[:2]))


def rows_of(fixed, n=400):
    """Some eigenvalues are 0, some tied and the rest distinct."""
    eigenvalues = np.concatenate([np.zeros(5), np.full(95, 0.5), np.linspace(0.05, 3, n - 100)])
    values = draw(eigenvalues)
    return Rows.of(values, eigenvalues, np.array(fixed)), values, eigenvalues


def plain_likelihood(values, eigenvalues, genetic, environmental):
    covariances = eigenvalues[:, None, None] * genetic + environmental
    squares = np.vdot(values, np.linalg.solve(covariances, values[:, :, None]))
    return -(np.linalg.slogdet(2 * np.pi * covariances)[1].sum() + squares) / 2


def symmetric_step(size=3):
    step = np.random.default_rng(1).standard_normal((2, size, size))
    return step + step.mT


def dense(eigen):
    return eigen.times(np.eye(len(eigen.values)))


def test_coordinates_are_the_papers_and_invert():
    pair, step = np.array([TRUTH.genetic, TRUTH.environmental]) * 4, symmetric_step()
    coordinates = to_coordinates(pair)
    np.testing.assert_allclose(np.exp(-np.exp(coordinates[3:6])), TRUTH.heritability)
    correlation = TRUTH.genetic_correlation
    np.testing.assert_allclose(log_correlation(correlation), logm(correlation)[np.tril_indices(3, -1)])
    np.testing.assert_allclose(from_coordinates(coordinates, 3), pair, atol=1e-9)
    slope = (to_coordinates(pair + 1e-6 * step) - to_coordinates(pair - 1e-6 * step)) / 2e-6
    np.testing.assert_allclose(coordinate_change(pair, step), slope, atol=1e-7)


def test_likelihood_and_derivatives():
    rows, values, eigenvalues = rows_of(FIXED[0])
    point, step = Point.at(TRUTH), symmetric_step()
    at = Likelihood(rows, point)
    up, down = (plain_likelihood(values, eigenvalues, *point.moved(h * step).covariances) for h in (1e-5, -1e-5))
    assert len(rows.values) < len(values)
    assert at.value == pytest.approx(plain_likelihood(values, eigenvalues, TRUTH.genetic, TRUTH.environmental))
    assert np.vdot(at.gradient, step) == pytest.approx((up - down) / 2e-5, rel=1e-4)
    assert np.vdot(at.curvature(step), step) == pytest.approx((2 * at.value - up - down) / 1e-10, rel=1e-4)


def test_e_step_follows_equations_2_37_to_2_40():
    rows, values, eigenvalues = rows_of(FIXED[0])
    (genetic, environmental), expected = Point.at(TRUTH).pair, np.zeros((2, 3, 3))
    for y, delta in zip(values, 0.01 + 0.99 * eigenvalues, strict=True):
        gain = delta * genetic @ np.linalg.inv(delta * genetic + environmental)
        g, spread = gain @ y, gain @ environmental
        expected += [(np.outer(g, g) + spread) / delta, np.outer(y - g, y - g) + spread]
    np.testing.assert_allclose(expected_statistics(Likelihood(rows, Point.at(TRUTH))), expected / len(values))


@pytest.mark.parametrize("fixed", FIXED)
def test_em_alone_climbs_to_the_same_maximum(fixed):
    rows = rows_of(fixed, n=3000)[0]
    at, best = Likelihood(rows, Point.at(exchangeable(3))), maximise(rows, exchangeable(3)).likelihood
    for _ in range(150):
        at, previous = Likelihood(rows, em_step(at)), at
        assert at.value >= previous.value - 1e-9
    np.testing.assert_allclose(at.point.variances[rows.fixed], 1)
    assert -1e-6 < best.value - at.value < 0.01
    np.testing.assert_allclose(at.point.covariances, best.point.covariances, atol=0.01)


@pytest.mark.parametrize("fixed", FIXED)
def test_standard_errors_follow_equation_2_52(fixed):
    rows, _, eigenvalues = rows_of(fixed)
    plain = plain_covariance(parameters_of(TRUTH), eigenvalues, np.ones(len(eigenvalues)), ~rows.fixed)
    errors = standard_errors(Likelihood(rows, Point.at(TRUTH)))
    np.testing.assert_allclose(parameters_of(errors), np.sqrt(np.diag(plain)), rtol=1e-6)


@pytest.mark.parametrize("powers", [(-0.3, -0.3), (0.2, -0.3), (0.2, 1), (-0.3, 1)])
@pytest.mark.parametrize("fixed", [False, True])
def test_no_general_optimiser_does_better_at_the_boundary(powers, fixed):
    """Spreads that fall as δ rises ask for a heritability below 0, and those that follow δ for one above 1."""
    eigenvalues = np.linspace(0.05, 2, 150)
    values = (np.random.default_rng(2).standard_normal((150, 2)) * eigenvalues[:, None] ** powers) @ [[1, 0.4], [0, 1]]
    ascent = maximise(Rows.of(values, eigenvalues, np.array([fixed, False])), exchangeable(2))

    def loss(entries):
        factors = entries.reshape(2, 2, 2)
        pair = factors @ factors.mT
        scale = np.array([pair[:, 0, 0].sum() ** -0.5 if fixed else 1, 1])
        genetic, environmental = pair * np.outer(scale, scale)
        return -plain_likelihood(values, eigenvalues, 0.99 * genetic, environmental + 0.01 * genetic)

    assert ascent.converged
    assert ascent.likelihood.point.diagonals.min() < 1e-4
    assert ascent.likelihood.value == pytest.approx(-minimize(loss, np.tile([0.7, 0, 0, 0.7], 2)).fun, abs=1e-4)


def test_quantitative_fit_is_the_maximum_of_the_mixed_model():
    eigen = DenseEigen.of(double_centre(dense(family_eigen(320))))
    cohort = draw_cohort(eigen, exchangeable(2), np.random.default_rng(0))
    cohort.traits[:] *= [0.1, 30]
    fit = fit_null_model(cohort, eigen, "full")
    spread = np.sqrt(fit.joint.variances) * fit.data.trait_sd
    pair = np.array([fit.joint.components.genetic, fit.joint.components.environmental]) * np.outer(spread, spread)
    assert fit.full.log_likelihood == pytest.approx(profile_likelihood(cohort, eigen, pair), abs=1e-6)
    for size in (1e-3, -1e-3):
        moved = pair + size * symmetric_step(2) * np.outer(spread, spread)
        assert profile_likelihood(cohort, eigen, moved) < fit.full.log_likelihood


def test_mixed_fit_solves_both_sets_of_equations():
    eigen = family_eigen(320)
    cohort = draw_cohort(eigen, exchangeable(2, 0.7), np.random.default_rng(1), n_binary=1)
    fit, kinship = fit_null_model(cohort, eigen, "full"), dense(eigen)
    assert not (fit.full.genetic_singular or fit.full.environmental_singular)
    residuals, roots = fit.data.residuals(fit.joint.coefficients, fit.joint.variances)

    def covariance(components):
        return np.kron(kinship, components.genetic) + np.kron(np.eye(320), components.environmental)

    sigma = covariance(fit.joint.components)
    inverse, parameters = np.linalg.inv(sigma), parameters_of(fit.joint.components)
    weighted = inverse @ residuals.ravel()
    assert np.abs(fit.data.covariates.T @ (roots * weighted.reshape(-1, 2))).max() < 1e-5  # Equation 3.6.
    assert weighted[1::2] @ residuals[:, 1] == pytest.approx(320, abs=1e-3)  # The quantitative trait's σ².
    for step in 1e-7 * np.eye(4):
        slope = (covariance(components_of(parameters + step)) - sigma) / 1e-7
        assert weighted @ slope @ weighted == pytest.approx(np.vdot(inverse, slope), abs=2e-3)  # Equation 2.26.
    scales = np.log(roots[:, 0]).sum() - np.log(roots[:, 1] / fit.data.trait_sd[1]).sum()
    assert fit.full.log_likelihood == pytest.approx(multivariate_normal(cov=sigma).logpdf(residuals.ravel()) - scales)


@pytest.mark.parametrize("n_binary", [0, 1])
def test_one_trait_gives_the_fast_estimate(n_binary):
    eigen = family_eigen(480)
    cohort = draw_cohort(eigen, exchangeable(1), np.random.default_rng(2), n_binary)
    fast, full = (fit_null_model(cohort, eigen, estimator) for estimator in ("fast", "full"))
    assert full.full is not None
    assert full.joint.components.heritability == pytest.approx(fast.joint.components.heritability, abs=1e-4)
    assert full.errors.heritability == pytest.approx(fast.errors.heritability, rel=1e-3)


def test_twenty_traits_converge_and_flag_the_boundary(caplog):
    eigen = family_eigen(480)
    fit = fit_null_model(draw_cohort(eigen, exchangeable(20), np.random.default_rng(3), 5), eigen, "full")
    assert fit.full.genetic_singular
    assert "genetic covariance is singular" in caplog.text
    assert np.isfinite(fit.joint.score_weights(fit.data)[0]).all()


def test_identity_kinship_is_not_identifiable(caplog):
    eigen = DenseEigen.of(double_centre(np.eye(100)))
    fit = fit_null_model(draw_cohort(eigen, TRUTH, np.random.default_rng(4), 1), eigen, "full")
    assert fit.full is None
    assert not fit.joint.components.heritability.any()
    assert "not separately identifiable" in caplog.text


def test_missing_traits_use_the_people_with_all_or_the_fast_estimator(caplog):
    eigen, rng = family_eigen(640), np.random.default_rng(5)
    cohort = draw_cohort(eigen, TRUTH, rng, 1)

    def without(missing):
        return fit_null_model(replace(cohort, traits=np.where(missing, np.nan, cohort.traits)), eigen, "full")

    missing = rng.random((640, 3)) < [0, 0.2, 0.2]
    fit, complete = without(missing), ~missing.any(axis=1)
    assert fit.full.n == complete.sum()
    assert f"{complete.sum()} of 640 people" in caplog.text
    assert np.array_equal(fit.joint.score_weights(fit.data)[0][:, :, 0] != 0, ~missing)
    assert without(np.arange(640)[:, None] % 3 == np.arange(3)).full is None
    assert "0 people have every trait" in caplog.text
    assert without((cohort.traits[:, :1] == 1) & [False, True, False]).full is None
    assert "not typical in 'trait1'" in caplog.text


def test_quick_validation_passes(capsys):
    assert "| pass |" in run_script("tools/validation/validate_estimator.py", "--quick")
