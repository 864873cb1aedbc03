"""LD must not pass for ancestry or kinship, and so erase the loci that lie in it."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import bcmap
from bcmap.errors import InputError
from bcmap.kinship.markers import Markers
from bcmap.kinship.pruning import prune
from tests.support.stages import column, fit, scan
from tests.support.studies import SERIAL, MemorySource

N = 1500


def unlinked(rng, m, n=N, fst=0.0):
    """With `fst`, the two halves of the sample are populations."""
    frequency = rng.uniform(0.2, 0.8, (m, 1))
    shift = np.sqrt(fst * frequency * (1 - frequency)) * rng.normal(size=(m, 2))
    return rng.binomial(2, np.clip(frequency + shift, 0.02, 0.98).repeat(n // 2, axis=1)).astype(float)


def linked_to(rng, founder, m, kept):
    return np.where(
        rng.random((m, len(founder))) < kept, founder, rng.binomial(2, founder.mean() / 2, (m, len(founder)))
    )


def analysed(tmp_path, counts, trait, chromosomes=10, **options):
    source = MemorySource.of(counts)
    contig = (1 + np.arange(len(counts)) * chromosomes // len(counts)).astype(str).astype(object)
    store = replace(source, table=replace(source.table, contig=contig)).stored(tmp_path / "store")
    table = pd.DataFrame({"IID": source.samples.id, "y": trait})
    fit(bcmap.Model(genotypes=tmp_path / "store", pheno=table, traits="y", **options), tmp_path / "out")
    scan(store, tmp_path / "out")
    return json.loads((tmp_path / "out" / "null_model.json").read_text())["kinship"], column(tmp_path / "out", "chi2")


def regression_chi2(genotype, trait):
    return len(trait) * stats.pearsonr(genotype, trait)[0] ** 2


def test_pruning_keeps_one_marker_of_each_block_and_nearly_all_independent_ones(tmp_path):
    rng = np.random.default_rng(0)
    counts = unlinked(rng, 1200)
    blocks = [np.arange(10, 40), np.arange(240, 270), np.arange(600, 800, 20)]
    for rows in blocks:
        counts[rows] = linked_to(rng, counts[rows[0]], len(rows), 0.8)
    counts[rng.random(counts.shape) < 0.03] = np.nan
    store = MemorySource.of(counts).stored(tmp_path)
    kept = prune(store, Markers.of(store), store.root / "derived", SERIAL).rows
    assert kept.tolist() == sorted(set(range(1200)).difference(*(rows[1:] for rows in blocks)))


@pytest.mark.parametrize("model", ["sparse", "split"])
@pytest.mark.parametrize(("length", "kept"), [(60, 0.99), (400, 0.5)], ids=["pruned", "too weak to prune"])
def test_a_region_in_ld_keeps_its_effect_beside_true_ancestry(tmp_path, model, length, kept):
    rng = np.random.default_rng(1)
    counts, inversion = unlinked(rng, 5000, fst=0.02), rng.binomial(2, 0.3, N)
    counts[:length] = linked_to(rng, inversion, length, kept)
    counts[length], trait = inversion, 0.4 * inversion + rng.normal(size=N)
    kinship, chi2 = analysed(tmp_path, counts, trait, kinship_model=model)
    assert (kinship["principal_components"], kinship["related_pairs"]) == (1, 0)
    assert chi2[length] == pytest.approx(regression_chi2(inversion, trait), rel=0.05 if model == "sparse" else 0.1)


@pytest.mark.parametrize("blocks", [10, 150])
def test_one_region_gives_no_pcs_or_relatives_and_a_warning(tmp_path, caplog, blocks):
    rng = np.random.default_rng(2)
    counts = np.concatenate([linked_to(rng, founder, 5, 0.95) for founder in unlinked(rng, blocks)])
    trait = 0.3 * counts[20] + rng.normal(size=N)
    kinship, chi2 = analysed(tmp_path, counts, trait, chromosomes=1, pcs=3)
    assert (kinship["principal_components"], kinship["related_pairs"]) == (0, 0)
    assert "cannot be measured from these genotypes" in caplog.text
    assert chi2[20] == pytest.approx(regression_chi2(counts[20], trait), rel=0.01)


def test_noise_makes_no_relatives_where_it_sets_the_cutoff(tmp_path):
    rng = np.random.default_rng(3)
    kinship, _ = analysed(tmp_path, unlinked(rng, 1000, 3000), rng.normal(size=3000), kinship_model="sparse")
    assert kinship["cutoff"] > 0.1
    assert kinship["related_pairs"] <= 2


@pytest.mark.parametrize("model", ["sparse", "single"])
def test_lists_choose_the_markers_and_every_variant_is_still_tested(tmp_path, model):
    rng = np.random.default_rng(4)
    counts, trait = unlinked(rng, 900, 200), rng.normal(size=200)
    (tmp_path / "in").write_text("".join(f"v{i}\n" for i in range(600)))
    (tmp_path / "ex").write_text("".join(f"v{i}\n" for i in range(500, 700)))
    lists = {"kinship_extract": tmp_path / "in", "kinship_exclude": tmp_path / "ex"}
    kinship, chi2 = analysed(tmp_path / "listed", counts, trait, kinship_model=model, **lists)
    assert (kinship["markers"], np.isfinite(chi2).sum()) == (500, 900)
    assert chi2[:500] == pytest.approx(
        analysed(tmp_path / "few", counts[:500], trait, kinship_model=model)[1], abs=1e-3
    )
    (tmp_path / "ex").write_text("rs1\n")
    with pytest.raises(InputError, match="ex: none of its 1 variants is genotyped"):
        analysed(tmp_path / "wrong", counts, trait, **lists)
