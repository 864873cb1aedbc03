"""What results must not depend on, under the published model and the default one."""

from dataclasses import replace

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from bcmap.kinship import grm
from bcmap.pipeline import planning
from bcmap.scoring import reading, whitening
from bcmap_storage.sources import plink
from bcmap_storage.store import shards, writer
from tests.support.studies import PUBLISHED, analyse


@pytest.fixture(scope="module", params=[PUBLISHED, {}], ids=["single", "default"])
def options(request, study_options):
    return study_options | request.param | {"jasper_below": 0.2}


@pytest.fixture(scope="module")
def baseline(options, tmp_path_factory):
    results = analyse(tmp_path_factory.mktemp("baseline"), **options)
    assert np.isfinite(results["set_neg_log_10_p_value"]).all()
    assert set(results["method"].values) == {"", "asymptotic", "saddlepoint"}
    return results


def assert_same(found, expected, tolerance=1e-4):
    """The default allows for sums in float32 that are taken in another order."""
    assert set(found.variables) == set(expected.variables)
    for name, values in expected.variables.items():
        if values.dtype.kind == "f":
            assert_allclose(found[name], values, rtol=tolerance, atol=tolerance, err_msg=name)
        else:
            assert_array_equal(found[name], values, err_msg=name)


def test_threads(options, baseline, tmp_path):
    """BLAS rounds the fit differently on other threads. Given the fit, the scan is the same to the last bit."""
    threaded = analyse(tmp_path, **options, threads=3)
    assert_same(threaded, baseline, tolerance=1e-6)
    (tmp_path / "results.zarr" / "zarr.json").unlink()
    assert_same(analyse(tmp_path, **options, threads=1), threaded, tolerance=0)


def test_chunk_shard_and_tile_sizes(options, baseline, tmp_path, monkeypatch):
    monkeypatch.setitem(shards.CHUNK_VARIANTS, "packed", 32)
    monkeypatch.setattr(shards, "_MAX_CHUNK_WIDTH", 64)
    monkeypatch.setattr(shards, "_MAX_SHARD_VARIANTS", 128)
    monkeypatch.setattr(writer, "VARIANT_CHUNK", 250)
    monkeypatch.setattr(plink, "_INDEX_EVERY", 77)
    monkeypatch.setattr(grm, "TILE_SAMPLES", 150)
    assert_same(analyse(tmp_path, **options), baseline)


@pytest.mark.parametrize("part", [100, 4096])
def test_part_block_and_batch_sizes(options, baseline, tmp_path, monkeypatch, part):
    monkeypatch.setattr(planning, "part_variants", lambda *_: part)
    monkeypatch.setattr("bcmap.pipeline.set_scanning._LEAST_TASKS", 4096 / part)
    monkeypatch.setattr(reading, "_BLOCK_BYTES", 1)
    monkeypatch.setattr(reading, "_LISTED_VARIANTS", 64)
    monkeypatch.setattr("bcmap.association.jasper._JASPER_BYTES", 1)
    monkeypatch.setattr(whitening, "_TILE_ELEMENTS", 1)
    assert_same(analyse(tmp_path, **options), baseline)


def test_sample_order_in_every_file(study, options, baseline, tmp_path):
    rng, table = np.random.default_rng(0), study.phenotypes
    genotypes = study.source.take_samples(rng.permutation(len(table))).write(tmp_path / "shuffled")
    files = {"pheno": study.traits, "covar": study.covariates}
    for name, columns in files.items():
        shuffled = table.iloc[rng.permutation(len(table))]
        shuffled[["FID", "IID", *columns]].to_csv(tmp_path / name, sep="\t", index=False, na_rep="NA")
    changes = {name: tmp_path / name for name in files} | {"genotypes": genotypes}
    assert_same(analyse(tmp_path / "out", **options | changes), baseline)


def test_one_fileset_for_each_chromosome(study, options, baseline, tmp_path):
    rng, source = np.random.default_rng(0), study.source
    for contig in ("1", "2", "3", "X"):
        part = source.take_variants(source.table.contig == contig)
        part.take_samples(rng.permutation(len(source.samples))).write(tmp_path / f"chr{contig}")
    assert_same(analyse(tmp_path / "out", **options | {"genotypes": tmp_path / "chr*.bed"}), baseline)


def test_covariate_units(study, options, baseline, tmp_path):
    table, (first, second) = study.phenotypes.copy(), study.covariates
    table[first], table[second] = table[first] * 1e9 + 2e12, (table[first] - 3 * table[second]) * 1e-9
    assert_same(analyse(tmp_path, **options | {"pheno": table}), baseline)


@pytest.mark.parametrize("unit", [1e-9, 1e9])
def test_trait_units(study, options, baseline, tmp_path, unit):
    table, name = study.phenotypes.copy(), study.traits[2]
    table[name] = (table[name] + 1000) * unit
    found = analyse(tmp_path, **options | {"pheno": table})
    for column in ("beta", "standard_error", "set_beta", "set_standard_error"):
        found[column].loc[{"trait": name}] /= unit
    assert_same(found, baseline)


def test_order_of_traits(study, options, baseline, tmp_path):
    assert_same(analyse(tmp_path, **options | {"traits": study.traits[::-1]}).sel(trait=study.traits), baseline)


def test_counted_allele(study, options, baseline, tmp_path):
    source = study.source
    flip = np.random.default_rng(0).random(source.n_variants) < 0.5
    flip[baseline["effect_allele_frequency"].values == 0.5] = True  # Neither allele is the minor one.
    flipped = replace(source, counts=np.where(flip[:, None], 2 - source.counts, source.counts))
    found = analyse(tmp_path / "out", **options | {"genotypes": flipped.write(tmp_path / "flipped")})
    found["beta"].values[flip] *= -1
    for name in ("effect_allele_frequency", "effect_allele_frequency_trait"):
        found[name].values[flip] = 1 - found[name].values[flip]
    turned = np.isin(found["member_variant_id"], source.table.id[flip])
    found["member_effect_allele_frequency"].values[turned] = 1 - found["member_effect_allele_frequency"].values[turned]
    assert_same(found, baseline)


def test_scanning_a_selection(study, options, baseline, tmp_path):
    chosen = np.isin(study.source.table.contig, ["2", "X"])
    found = analyse(tmp_path, **options, chr="chr2,23")
    sets = [name for name, rows in study.sets.items() if chosen[rows[0]]]
    # Which genes are significant, and so have members, depends on how many are tested.
    found, expected = (one.drop_dims("member", errors="ignore") for one in (found, baseline.isel(variant=chosen)))
    assert_same(found.sel(set=sets, gene=sets), expected.sel(set=sets, gene=sets))
