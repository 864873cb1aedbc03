"""The tails behind `neg_log_10_p_value`, against exact distributions and plain float64 versions."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, sparse, special, stats

from bcmap.kernels import elementary
from bcmap.kernels.small_matrices import symmetric_power
from bcmap.simulation import Genome, Population, simulate_study
from bcmap.tails.cauchy import log_cauchy
from bcmap.tails.cgf import ScoreCgf
from bcmap.tails.descent import allele_clusters, sharing_variances
from bcmap.tails.distributions import log_mixture_tail
from bcmap.tails.few_carriers import ClustersBySize, carrier_families
from bcmap.tails.normalised import Shortfall, is_large, normalised, running_jumps
from bcmap.tails.spa import Alleles, Saddlepoint
from bcmap_storage.genotypes import calls

PROPERTY = settings(max_examples=40, deadline=None, derandomize=True)


def unrelated_jumps(weights, limit=384, **more):
    n = len(weights)
    return ScoreCgf.of(sparse.eye_array(n, format="csr"), np.ones(n), weights, np.ones(n), limit, **more)


def alleles_of(jumps, count, frequency):
    return Alleles(np.full(count, frequency), np.full(count, 2.0), np.tile(jumps.rates, (count, 1)))


def deviances(jumps, scores, frequency):
    """For uncorrelated scores."""
    statistic = np.nansum(scores**2, axis=1)
    return Saddlepoint(jumps).deviances(scores, statistic, alleles_of(jumps, len(scores), frequency))


def tail(jumps, scores, count, n):
    scores = np.atleast_2d(scores)
    return stats.chi2.sf(deviances(jumps, scores, count / (2 * n))[0], (~np.isnan(scores)).sum(axis=1))


def skewed_weights(n, rng):
    """Two rare diseases that go together, and a measurement; centred and whitened."""
    liability = rng.standard_normal((n, 3)) + rng.standard_normal((n, 1))
    weights = np.column_stack([liability[:, :2] > 2.6, liability[:, 2]]) + 0.01 * rng.standard_normal((n, 3))
    weights -= weights.mean(axis=0)
    return weights @ symmetric_power(weights.T @ weights, -0.5)


@PROPERTY
@given(st.floats(-60, 60), st.floats(1e-200, 1e200))
def test_vectorisable_exp_and_log(x, y):
    assert elementary.exp(x) == pytest.approx(np.exp(x), rel=1e-7 if abs(x) > 8 else 1e-12)
    assert elementary.log(y) == pytest.approx(np.log(y), rel=1e-12, abs=1e-13)


@pytest.mark.parametrize(
    ("cases", "count", "affected"),
    [(40, 20, 4), (40, 20, 8), (40, 200, 15), (40, 6, 4), (1000, 12, 12), (1000, 40, 33)],
)
def test_case_control_tail_is_close_to_the_exact_one(cases, count, affected):
    n, share = 2000, cases / 2000
    weights = (np.arange(n) < cases) - share
    frequency = count / (2 * n)
    z = (affected - count * share) / np.sqrt(2 * frequency * (1 - frequency) * weights @ weights)
    exact = stats.hypergeom(2 * n, 2 * cases, count)
    # The two-sided p-value lies between the doubled tails without and with the observed count.
    assert (
        2 * exact.sf(affected) < tail(unrelated_jumps(weights[:, None]), [z], count, n)[0] < 3 * exact.sf(affected - 1)
    )
    if cases == 40:
        assert stats.chi2.sf(z**2, 1) < exact.sf(affected - 1) / 100


@pytest.mark.parametrize("z", [2.5, 3.0])
def test_a_few_vast_residuals_among_the_controls_leave_the_cases_tail_as_it_is(z):
    rng, n, count = np.random.default_rng(0), 2000, 12
    weights = (np.arange(n) < 400) - rng.exponential(0.2, n)
    weights[-3:] = -12, -10, -8
    weights -= weights.mean()
    drawn = weights[rng.integers(n, size=(1_000_000, count))].sum(axis=1) / np.sqrt(count * weights.var())
    found = tail(unrelated_jumps(weights[:, None]), [z], count, n)[0]
    assert found / 2 == pytest.approx(np.mean(drawn > z), rel=0.3)


def test_normal_weights_and_a_common_variant_give_chi_square():
    weights = np.random.default_rng(0).standard_normal((20_000, 3))
    scores = np.array([[3.0, -2, 4], [0, 6, 0], [np.nan, 3, -3]])
    expected = stats.chi2.logsf(np.nansum(scores**2, axis=1), [3, 3, 2])
    found = np.log(tail(unrelated_jumps(weights - weights.mean(axis=0)), scores, 12_000, 20_000))
    np.testing.assert_allclose(found, expected, rtol=0.005)


@PROPERTY
@given(st.integers(0, 1000), st.sampled_from([8, 30, 300, 1500]))
def test_compressed_jumps_and_newton_agree_with_a_plain_maximisation(seed, count):
    rng, n = np.random.default_rng(seed), 1500
    weights, f = skewed_weights(n, rng), count / 3000
    carriers = rng.choice(2 * n, count, replace=False, p=np.tile(special.softmax(12 * weights[:, 0]), 2) / 2) % n
    total = weights[carriers].sum(axis=0)
    points, target = np.column_stack([weights, np.ones(n)]), np.append(total, count)
    spread = np.sqrt(2 * f * (1 - f))
    continuity, steps = np.append(np.full(3, 0.25 / n), 0), np.append(np.sum(weights**3, axis=0), 0)

    def normal(t):
        return continuity + (steps * t < 0) * steps**2 / 12

    def objective(t):
        chance = special.expit(points @ t + special.logit(f))
        value = 2 * np.logaddexp(np.log1p(-f), np.log(f) + points @ t).sum() + normal(t) @ t**2 / 2 - t @ target
        return value, 2 * chance @ points + normal(t) * t - target

    best = optimize.minimize(objective, np.zeros(4), jac=True, method="BFGS", options={"gtol": 1e-8})
    deviance, tilt = deviances(unrelated_jumps(weights), total[None] / spread, f)
    np.testing.assert_allclose(tilt[0], best.x[:3] * spread, rtol=0.03, atol=0.06)
    chance = special.expit(points @ best.x + special.logit(f))
    hessian = 2 * (points.T * chance * (1 - chance)) @ points + np.diag(normal(best.x))
    width, plain = best.x[:3] @ np.linalg.solve(np.linalg.inv(hessian)[:3, :3], best.x[:3]), -2 * best.fun
    expected = plain * (1 + (plain > 1) * np.log(width / plain) / (2 * plain)) ** 2
    assert deviance[0] == pytest.approx(expected, rel=0.005, abs=0.05)


@pytest.mark.parametrize("scale", [1, 1.03])
def test_no_carrier_among_few_cases_adds_no_more_evidence_than_its_chance(scale):
    """Beside a strong second score, with the first a little too large."""
    n, cases, count = 2000, 40, 200
    disease, f = (np.arange(n) < cases) - cases / n, count / (2 * n)
    measure = np.concatenate([stats.norm.ppf((np.arange(size) + 0.5) / size) for size in (cases, n - cases)])
    z = scale * -count * cases / n / np.sqrt(2 * f * (1 - f) * disease @ disease)
    (both, alone), _ = deviances(
        unrelated_jumps(np.column_stack([disease, measure])), np.array([[z, 4.5], [0, 4.5]]), f
    )
    assert 1 < both - alone < -2 * stats.hypergeom(2 * n, 2 * cases, count).logpmf(0) + 1


def test_scores_beyond_anything_possible_still_give_a_finite_rising_deviance():
    jumps = unrelated_jumps(skewed_weights(1000, np.random.default_rng(1)))
    scores = np.geomspace(3, 300, 40)[:, None] * np.array([[1.0, 0.5, -0.1]])
    for frequency in (0.002, 0.3):
        deviance, _ = deviances(jumps, scores, frequency)
        assert np.isfinite(deviance).all()
        assert (np.diff(deviance) > 0).all()


def test_descent_model_spreads_a_rare_allele_as_the_pedigree_does():
    study = simulate_study(Population(n_samples=320, n_populations=1), Genome(n_variants=100))
    shuffle = np.random.default_rng(0).permutation(320)
    clusters, rates = allele_clusters(sparse.csr_array(study.kinship[shuffle][:, shuffle]))
    shared = (clusters.T @ sparse.diags_array(rates) @ clusters).toarray()
    truth = study.kinship[shuffle][:, shuffle].toarray()
    for value in (0.125, 0.25, 0.5, 1):
        assert shared[truth == value].mean() == pytest.approx(value, abs=0.012)
    assert shared[truth == 0].mean() < 1e-4

    counts = calls.to_float(study.null_genotypes(Genome(n_variants=200_000, maf=0.002)).genotypes(0, 200_000), 320)
    family = counts.reshape(-1, 16).sum(axis=1)
    sizes = clusters.sum(axis=1)
    assert np.average(sizes**3, weights=rates) == pytest.approx(np.mean(family[family > 0] ** 3), rel=0.12)


@pytest.mark.parametrize("statistic", [0.5, 6.0, 6.0001, 30, 200, 5000])
def test_mixture_tail_against_a_closed_form(statistic):
    # Each weight twice makes a sum of exponentials with means 4 and 2.
    exact = special.logsumexp([-statistic / 4, -statistic / 2], b=[2, -1])
    assert log_mixture_tail(np.array([statistic], float), np.array([[2.0, 1, 2, 1, 0]])) == pytest.approx(
        exact, abs=0.08
    )


@pytest.mark.parametrize("cells", [1, 7, 20_000])
def test_running_jumps_equal_a_plain_weighted_choice(cells):
    rng = np.random.default_rng(cells)
    points, rates = rng.random((3, cells)), rng.random(cells) ** 8
    rates[1::3] = 0
    jumps = points.T[np.random.default_rng(0).choice(cells, 5000, p=rates / rates.sum())]
    running, largest = running_jumps(points, rates, np.random.default_rng(0).random(5000))
    assert running == pytest.approx(np.cumsum(jumps, axis=0), rel=1e-12)
    assert largest == jumps[:, -1].max()


def test_normalised_scores_have_normal_tails_and_the_stated_shortfall():
    rng, n, count = np.random.default_rng(2), 2000, 18
    weights = skewed_weights(n, rng)
    jumps, f = unrelated_jumps(weights), count / (2 * n)
    scores = weights[rng.integers(n, size=(60_000, count))].sum(axis=1) / np.sqrt(2 * f)
    values, large, saddlepoint = scores.copy(), is_large(scores), Saddlepoint(jumps)
    values[large] = normalised(saddlepoint, scores[large], np.eye(3), alleles_of(jumps, len(large), f))
    threshold = stats.chi2.isf(1e-3, 3)
    assert np.mean(np.sum(scores**2, axis=1) > threshold) > 5e-3
    assert np.mean(np.sum(values**2, axis=1) > threshold) < 1.3e-3
    shortfall = Shortfall.of(saddlepoint).traces(np.diag([1.0, 0, 0]), np.full((1, 3), count))[0]
    assert shortfall > 0.05
    assert shortfall == pytest.approx(1 - np.mean(values[:, 0] ** 2), abs=0.03)


@pytest.mark.parametrize(("count", "z", "share"), [(20, 7, 0.5), (2000, 4, 1), (200, -1.9, 1)])
def test_a_tail_is_doubled_only_if_the_other_side_can_be_as_extreme(count, z, share):
    cases = np.arange(2000)[:, None] < 40
    jumps, scores = unrelated_jumps(cases - 0.02, rarer=cases), np.array([[z]], float)
    deviance, alleles = deviances(jumps, scores, count / 4000)[0], alleles_of(jumps, 1, count / 4000)
    assert np.exp(Saddlepoint(jumps).log_attainable(scores, deviance, alleles)[0]) == pytest.approx(share)


def test_an_allele_of_one_group_gets_that_groups_law():
    rng, group = np.random.default_rng(0), np.arange(3000) < 300
    risk = np.where(group, 0.5, 0.01)
    weights = (rng.random(3000) < risk) - risk
    jumps = unrelated_jumps(weights[:, None], 96, heteroscedastic={0: (weights, risk * (1 - risk))})
    factors = jumps.tilted(np.array([[np.mean(weights[group] ** 2) / np.mean(weights**2)]]))[0]
    np.testing.assert_allclose(factors[jumps.cells], 10 * group, atol=0.02)


def test_the_exact_tail_equals_an_enumeration_and_one_family_is_one_draw():
    weights, pairs = np.random.default_rng(0).exponential(size=400), sparse.kron(sparse.eye_array(100), [[1, 1]])
    clusters = sparse.csr_array(sparse.block_diag([pairs, sparse.eye_array(200)]))
    law, sums = ClustersBySize(clusters, np.ones(300), np.zeros(300, int), np.ones(400)), clusters @ weights
    best, single = sums[:100].max(), np.sort(sums[100:])[-20]
    assert np.exp(law.log_tail(weights, np.ones(1), np.array([best]), np.array([2]), np.ones(1))) > 0.5 / 101
    totals = np.add.outer(np.append(sums[:100], best), np.append(sums[100:], single))
    found = law.log_tail(weights, np.ones(1), np.array([best, single]), np.array([2, 1]), np.ones(2))
    assert np.exp(found) == pytest.approx(np.mean(totals > best + single + 1e-9) + 2 / totals.size, rel=0.05)
    relatives = sparse.csr_array(clusters.T @ clusters)
    assert carrier_families(relatives, np.array([0, 1, 2, 300])).tolist() == [0, 0, 1, 2]


def test_descent_on_x_shares_alleles_as_the_pedigree_does():
    # A mother and a father, two sons and a daughter.
    haploid = np.array([0, 1, 1, 1, 0], bool)
    covariance = np.array(
        [[1, 0, 1, 1, 0.5], [0, 2, 0, 0, 1], [1, 0, 2, 1, 0.5], [1, 0, 1, 2, 0.5], [0.5, 1, 0.5, 0.5, 1]]
    )
    relatives, haploids = sparse.csr_array(sparse.kron(sparse.eye_array(30), covariance)), np.tile(haploid, 30)
    clusters, rates = allele_clusters(relatives, haploids)
    shared = (clusters.T @ sparse.diags_array(rates) @ clusters).toarray().reshape(30, 5, 30, 5)
    np.testing.assert_allclose(np.triu(np.einsum("aiaj->ij", shared) / 30, 1), np.triu(covariance, 1), atol=0.1)
    variances = sharing_variances(relatives, haploids).toarray()[:5, :5]
    assert (variances[3, 2], variances[4, 2], variances[2, 0], variances[4, 1]) == (1, 0.25, 0, 0)


@PROPERTY
@given(st.floats(-300, -0.2), st.floats(-300, 0))
def test_a_cauchy_combination_lies_between_the_least_p_and_twice_that(first, second):
    least = min(first, second)
    assert least - 1e-9 <= log_cauchy(np.array([first, second]), largest=0.9) <= least + np.log(2) + 10 * np.exp(least)
