"""The omnibus test against plain simulation and quadrature, and its column."""

from types import SimpleNamespace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, sparse, stats

import bcmap
from bcmap.association.omnibus import omnibus
from tests.support.studies import analyse, read_tsv


def scorer_of(joint, marginal):
    """Unrelated people with these weights."""
    weights = SimpleNamespace(joint=joint, marginal=marginal)
    model = SimpleNamespace(weights=[weights], relatives=SimpleNamespace(matrix=sparse.eye_array(len(joint)).tocsr()))
    return SimpleNamespace(model=model, once=lambda _, make: make())


def weights_of(k, correlation, apart):
    """Each trait's own weights lie outside the span of the joint ones by `apart`."""
    root = np.linalg.cholesky(correlation + (1 - correlation) * np.eye(k)).T
    return np.r_[np.linalg.inv(root).T, 0 * root], np.r_[root * np.sqrt(1 - apart), root * np.sqrt(apart)]


@pytest.mark.parametrize(("k", "correlation", "apart"), [(2, 0, 0), (3, 0.9, 0), (3, -0.3, 0.4), (20, 0.5, 0.1)])
def test_null_p_values_are_uniform(k, correlation, apart):
    joint, marginal = weights_of(k, correlation, apart)
    genotypes = np.random.default_rng(1).normal(size=(200_000 if k < 20 else 60_000, 2 * k))
    statistic = np.sum((genotypes @ np.linalg.qr(joint)[0]) ** 2, axis=1)
    own = -np.log10(2 * stats.norm.sf(np.abs(genotypes @ marginal)))
    p = 10 ** -omnibus(scorer_of(joint, marginal), -np.log10(stats.chi2.sf(statistic, k)), own)
    for level in (0.9, 0.5, 0.1, 0.01):
        assert np.mean(p < level) == pytest.approx(level, abs=4 * np.sqrt(level / len(p)))


@pytest.mark.parametrize(("k", "multiplier"), [(2, 3), (3, 4), (20, 20)])
@pytest.mark.parametrize("m", [5e-8, 1e-40])
def test_the_far_tail_of_independent_traits_is_that_of_quadrature(k, multiplier, m):
    """Two traits all but never pass while the joint test fails."""
    joint, own = stats.chi2.isf(m, k), stats.chi2.isf(m / multiplier, 1)
    alone = integrate.quad(lambda x: k * stats.chi2.pdf(x, 1) / m * stats.chi2.cdf(joint - x, k - 1), own, joint)[0]
    traits = np.zeros((2, k))
    traits[1, 0] = -np.log10(m / multiplier)
    found = omnibus(scorer_of(np.eye(k), np.eye(k)), np.array([-np.log10(m), 0]), traits)
    assert_allclose(10**-found, m * (1 + alone), rtol=0.015)


def test_untested_traits_are_left_out():
    traits = np.array([[9, 1, np.nan], [np.nan, 4, np.nan], [np.nan] * 3, [5000, 1, 1]])
    found = omnibus(scorer_of(np.eye(3), np.eye(3)), np.array([7, 3.9, np.nan, 10]), traits)
    of_two = omnibus(scorer_of(np.eye(2), np.eye(2)), np.array([7.0]), traits[:1, :2])
    assert_allclose(found[:3], [of_two[0], 4, np.nan])
    assert 5000 - np.log10(8) <= found[3] < 5000 - np.log10(4)


def test_the_order_and_signs_of_traits_do_not_matter():
    rng = np.random.default_rng(0)
    (joint, marginal), values = rng.normal(size=(2, 12, 4)), rng.exponential(3, (50, 5))
    others = (weights[:, ::-1] * [1, -1, -1, 1] for weights in (joint, marginal))
    expected = omnibus(scorer_of(joint, marginal), values[:, 0], values[:, 1:])
    assert_allclose(omnibus(scorer_of(*others), values[:, 0], values[:, :0:-1]), expected, atol=1e-8)


def test_with_one_trait_it_is_that_traits_test(study, study_options, tmp_path):
    results = analyse(tmp_path, **study_options | {"traits": study.traits[0], "sets": None})
    assert_array_equal(results["neg_log_10_p_omnibus"], results["neg_log_10_p_trait"][:, 0])


def test_it_is_the_last_column_and_gives_way_to_a_trait_of_its_name(study, study_options, tmp_path):
    names = ["omnibus", "omnibus_", study.traits[2]]
    table = study.phenotypes.rename(columns=dict(zip(study.traits, names, strict=True)))
    results = analyse(tmp_path, **study_options | {"pheno": table, "traits": names, "sets": None})
    own, found = results["neg_log_10_p_trait"], results["neg_log_10_p_omnibus"]
    counts = own.count("trait")
    better = np.maximum(results["neg_log_10_p_value"], own.max("trait") - np.log10(counts + 1))
    better = better.where(counts > 1, own.max("trait"))
    assert_array_equal(np.isnan(found), np.isnan(better))
    assert 0.1 < (better - found).max() <= np.log10(2)
    assert (better - found).min() > -1e-9
    for path in (tmp_path / "variants.tsv.gz", *bcmap.export(tmp_path, format="joint")):
        variants = read_tsv(path).set_index("variant_id").loc[results["variant_id"].values]
        assert list(variants)[-2:] == ["note", "neg_log_10_p_omnibus__"]
        assert_allclose(variants["neg_log_10_p_omnibus__"], found, rtol=5e-6)
        assert_allclose(variants["neg_log_10_p_omnibus"], own[:, 0], rtol=5e-6)
