"""Quality filters on variants and samples, with their counts."""

import json
from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bcmap.cohort.quality import call_rates, self_kinship
from bcmap.errors import InputError
from tests.support.studies import SERIAL, MemorySource, analyse, random_counts


@pytest.mark.parametrize("encoding", ["packed", "dosage"])
def test_call_rates_and_self_kinship_against_float64(tmp_path, encoding):
    counts, chosen = random_counts(2300, 70, encoding=encoding, missing=0.01), np.arange(69, 0, -2)
    source = MemorySource.of(counts, encoding)
    source.table.contig[-100:] = "X"
    store, counts = source.stored(tmp_path), counts[:-100]
    frequency = np.nanmean(counts, axis=1, keepdims=True) / 2
    common = np.minimum(frequency, 1 - frequency)[:, 0] > 0.05 + 1e-12
    squares = (counts - 2 * frequency)[common] ** 2 / (2 * frequency * (1 - frequency))[common]
    assert_allclose(call_rates(store, store.view(chosen), SERIAL), np.isfinite(counts).mean(axis=0)[chosen])
    assert_allclose(self_kinship(store, store.view(chosen), SERIAL), np.nanmean(squares, axis=0)[chosen])


@pytest.mark.parametrize("supplied", [False, True])
def test_failing_samples_are_counted_and_left_out_as_by_remove(study, study_options, tmp_path, supplied):
    counts, ids = study.source.counts.copy(), study.source.samples.id
    counts[::5, [3, 50]] = np.nan
    counts[:, 7] = np.where(counts[:, 7] == 1, 2, counts[:, 7])
    options = study_options | {"sets": None, "kinship_model": "sparse"}
    options["genotypes"] = replace(study.source, counts=counts).write(tmp_path / "study")
    if supplied:
        options["kinship"] = tmp_path / "study.fam"
    (tmp_path / "remove.txt").write_text("\n".join(ids[[3, 7, 50]]))
    filtered = analyse(tmp_path / "out", **options, min_sample_call_rate=0.9, max_self_kinship=1.5)
    removed = analyse(tmp_path / "removed", **options, remove=tmp_path / "remove.txt")
    assert_allclose(filtered["chi2"], removed["chi2"], rtol=1e-9)
    flow = json.dumps(json.loads((tmp_path / "out" / "null_model.json").read_text())["sample_flow"])
    assert 'at least 0.9", "n": 334' in flow
    assert 'at most 1.5", "n": 333' in flow


@pytest.mark.parametrize("encoding", ["packed", "dosage"])
def test_variant_filters_give_notes_and_counts(study, study_options, tmp_path, encoding, caplog):
    counts = study.source.counts.copy()
    common = np.flatnonzero(np.abs(np.nanmean(counts, axis=1) - 1) < 0.5)
    uncalled, blurred = common[:4], common[4:7] if encoding == "dosage" else common[:0]
    counts[uncalled, ::4] = np.nan
    counts[blurred] = 0.5 + counts[blurred] / 2
    replace(study.source, counts=counts, encoding=encoding).stored(tmp_path / "store")
    options = study_options | {"genotypes": tmp_path / "store", "kinship_model": "single"}
    results = analyse(tmp_path / "out", **options, min_call_rate=0.9, min_info=0.4)
    assert_array_equal(np.flatnonzero(results["note"] == "call rate below 0.9"), uncalled)
    assert_array_equal(np.flatnonzero(results["note"] == "imputation quality below 0.4"), blurred)
    assert results.attrs["notes"]["call rate below 0.9"] == 4
    assert ("--min-info has no effect" in caplog.text) == (encoding == "packed")
    mean, rows = np.nanmean(counts, axis=1), common[4:50]
    quality = np.where(np.isin(rows, blurred), np.nanvar(counts[rows], axis=1) / (mean * (1 - mean / 2))[rows], 1)
    assert_allclose(results["info"][rows], quality if encoding == "dosage" else np.nan, rtol=1e-6)
    for a, trait in enumerate(study.traits):
        own = counts[common[7:]][:, study.phenotypes[trait].notna()]
        assert_array_equal(results["n_trait"][common[7:], a], np.isfinite(own).sum(axis=1))
        assert_allclose(results["effect_allele_frequency_trait"][common[7:], a], np.nanmean(own, axis=1) / 2, 1e-6)


def test_a_chromosome_that_is_not_there_is_refused_before_the_fit(study_options, tmp_path):
    with pytest.raises(InputError, match="--chr: no chromosome '17'"):
        analyse(tmp_path, **study_options, chr="17")
    assert not (tmp_path / "null_model.json").exists()
