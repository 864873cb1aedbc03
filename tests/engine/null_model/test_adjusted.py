"""A scan that conditions, or lacks some people, against the fit that does so from the start."""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import expit

import bcmap
from bcmap.scoring.scorer import find_samples
from bcmap_storage.sources.base import Samples
from tests.support.studies import analyse, small_study

ONE = bcmap.Resources(threads=1)
LEAD, SECOND, COPY = 100, 700, 101


@pytest.fixture(autouse=True)
def _no_report(monkeypatch):
    monkeypatch.setattr("bcmap.report.write_report", lambda _: None)


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Families. The lead explains a third of `level` and lacks 3% of its calls, which its copy has."""
    root, study, rng = tmp_path_factory.mktemp("adjusted"), small_study(n_samples=1000), np.random.default_rng(0)
    counts, table = study.source.counts.copy(), study.phenotypes
    common = np.abs(np.nanmean(counts, axis=1) - 1) < 0.4
    lead, second = (start + common[start:].argmax() for start in (LEAD, SECOND))
    counts[[LEAD, COPY, SECOND]] = np.nan_to_num(counts[[lead, lead, second]], nan=1)
    effect = counts[LEAD] + 0.3 * counts[SECOND]
    table = table.assign(level=table["trait3"] / table["trait3"].std() + effect)
    table["disease"] = 1 * (rng.random(1000) < expit(1.2 * effect + table[study.covariates[0]].rank(pct=True) - 3))
    counts[LEAD, rng.random(1000) < 0.03] = np.nan
    source = replace(study.source, counts=counts).take_variants(slice(0, 1100))
    options = {"pheno": table, "traits": "level,disease", "covariates": study.covariates}
    (root / "markers").write_text("\n".join(np.delete(source.table.id, [LEAD, COPY])))
    return root, source, options | {"genotypes": source.write(root / "all"), "kinship_extract": root / "markers"}


def z_scores(results):
    return (results["beta"] / results["standard_error"]).values


def assert_close(found, expected, most):
    np.testing.assert_array_equal(found["n"], expected["n"])
    difference = z_scores(found) - z_scores(expected)
    assert np.array_equal(np.isnan(difference), np.isnan(z_scores(expected)))
    assert np.nanstd(difference, axis=0).max() < most
    np.testing.assert_allclose(np.nanstd(z_scores(found), axis=0), np.nanstd(z_scores(expected), axis=0), rtol=0.07)
    lost = max(0.02 + most**2 / 2, most / 2)  # The efficiency of scores that differ by so much.
    np.testing.assert_allclose(found["standard_error"][SECOND], expected["standard_error"][SECOND], rtol=lost)
    assert (np.abs(found["beta"] - expected["beta"]) < 2 * most * expected["standard_error"])[SECOND].all()


MODELS = [{"kinship_model": name} for name in ("sparse", "split", "single")] + [
    {"kinship_model": "sparse", "each": True}
]


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_conditioning_in_the_scan_agrees_with_conditioning_in_the_fit(cohort, model, tmp_path):
    """The scan keeps the heritability, of which the lead is half. Without relatives that makes no difference."""
    (_, source, options), lead = cohort, cohort[1].table.id[LEAD]
    if is_unrelated := model.get("each", False):
        pairs = zip(source.samples.family_id, source.samples.id, strict=True)
        (tmp_path / "none.grm.id").write_text("".join(f"{family}\t{sample}\n" for family, sample in pairs))
        (tmp_path / "none.grm.sp").write_text("".join(f"{k}\t{k}\t1\n" for k in range(1000)))
        model = model | {"kinship": tmp_path / "none.grm.sp", "pcs": 0}
    expected = analyse(tmp_path / "refitted", **options, **model, condition=lead)
    array = source.take_variants(np.delete(np.arange(1100), [LEAD, COPY])).write(tmp_path / "array")
    bcmap.fit(bcmap.Model(**options | model | {"genotypes": array}), out=tmp_path / "fit", resources=ONE)
    found = bcmap.scan(tmp_path / "out", fit=tmp_path / "fit", genotypes=options["genotypes"], condition=lead).load()
    assert_close(found, expected, 0.02 if is_unrelated else 0.5)
    assert np.isnan(found["neg_log_10_p_trait"][[LEAD, COPY]]).all()
    assert f"conditional on {lead}" in " ".join(found.attrs["warnings"])


@pytest.mark.parametrize("model", MODELS[1:], ids=str)
def test_people_whom_a_file_lacks_count_as_without_calls_whatever_its_ids(cohort, model, tmp_path):
    (_, source, options), order = cohort, np.random.default_rng(1).permutation(1000)
    fewer, counts = source.take_samples(order[:960]), source.counts.copy()
    counts[:, order[960:]] = np.nan
    ids = fewer.samples.family_id + "_" + fewer.samples.id
    joined = replace(fewer, samples=replace(fewer.samples, id=ids, family_id=ids)).write(tmp_path / "joined")
    bcmap.fit(bcmap.Model(**options | model), out=tmp_path / "out", resources=ONE)
    uncalled = replace(source, counts=counts).write(tmp_path / "uncalled")
    expected = bcmap.scan(tmp_path / "other", fit=tmp_path / "out", genotypes=uncalled, resources=ONE).load()
    found = bcmap.scan(tmp_path / "out", genotypes=joined, resources=ONE).load()
    assert_close(found, expected, 0.1)
    assert "40 samples of the null model have no genotypes" in " ".join(found.attrs["warnings"])


def test_a_variant_of_the_fit_serves_a_scan_of_another_chromosome(cohort, tmp_path):
    (_, source, options), lead = cohort, cohort[1].table.id[LEAD]
    bcmap.fit(bcmap.Model(**options, kinship_model="sparse"), out=tmp_path / "fit", resources=ONE)
    expected = bcmap.scan(tmp_path / "a", fit=tmp_path / "fit", tests=bcmap.Tests(chr="2"), condition=lead)
    file = source.take_variants(source.table.contig == "2").write(tmp_path / "two")
    found = bcmap.scan(tmp_path / "b", fit=tmp_path / "fit", genotypes=file, condition=lead)
    np.testing.assert_allclose(found["neg_log_10_p_value"], expected["neg_log_10_p_value"], rtol=1e-6)
    assert bcmap.scan(tmp_path / "b")["n"].max() < 1000  # The option stays.


def samples(*names):
    families, ids = np.array([name.split() for name in names], object).T
    return Samples(ids, families, np.zeros(len(ids), np.int8))


@pytest.mark.parametrize(
    ("wanted", "stored", "expected"),
    [
        (["f 1", "g 1", "g 2"], ["0 g_1", "0 f_1"], [1, 0, -1]),
        (["0 f_1", "0 g_1"], ["g 1", "f 1"], [1, 0]),
        (["a a_b", "a b", "a c"], ["0 a_b", "0 b"], [0, 1, -1]),
        (["a_b c", "a b_c"], ["0 a_b_c"], [-1, -1]),
    ],
)
def test_ids_are_matched_one_way_for_everyone_and_never_twice(wanted, stored, expected):
    assert find_samples(samples(*wanted), samples(*stored)).tolist() == expected
