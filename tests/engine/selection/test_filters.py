"""Filters select the right rows and read only the chunks that hold them."""

import numpy as np
import pytest

import bcmap
from bcmap.simulation import Genome, Population, simulate_study
from bcmap_storage.genotypes import calls
from bcmap_storage.store.shards import ShardedCalls
from tests.support.stages import column, fit, make_store, model_of, scan
from tests.support.studies import MemorySource, random_counts


@pytest.fixture
def decoded(monkeypatch):
    """A list that grows with each chunk of genotypes decoded."""
    seen, decode = [], ShardedCalls.decode
    monkeypatch.setattr(ShardedCalls, "decode", lambda *arguments: seen.append(1) or decode(*arguments))
    return seen


@pytest.fixture(scope="module")
def scanned(tmp_path_factory):
    folder = tmp_path_factory.mktemp("filters")
    study = simulate_study(Population(n_samples=320), Genome(n_variants=4096, n_chromosomes=4))
    store = make_store(study.genotypes, folder / "store")
    fit(model_of(study, store), folder / "out")
    scan(store, folder / "out")
    return study, store, folder / "out", column(folder / "out", "neg_log_10_p_value")


def test_chromosome_region_and_list(scanned, decoded, tmp_path):
    study, store, out, everything = scanned
    table = study.genotypes.variants(0, 4096)
    (tmp_path / "ids.txt").write_text("\n".join([*table.id[[3000, 5, 1030]], "unknown"]))
    region = f"chr2:{table.position[1100]}-{table.position[1300]}"
    for tests, rows in [
        (bcmap.Tests(chr="chr4,02"), np.r_[1024:2048, 3072:4096]),
        (bcmap.Tests(region=region), np.r_[1100:1301]),
        (bcmap.Tests(extract=tmp_path / "ids.txt"), np.r_[5, 1030, 3000]),
        (bcmap.Tests(extract=tmp_path / "ids.txt", chr="2"), np.r_[1030]),
    ]:
        decoded.clear()
        scan(store, out, tests)
        assert column(out, "variant_id").tolist() == table.id[rows].tolist()
        np.testing.assert_allclose(column(out, "neg_log_10_p_value"), everything[rows], rtol=1e-9)
        assert len(decoded) == len(np.unique(rows // 256))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"chr": "9"}, "no chromosome '9'. The genotypes have 1, 2, 3, 4"),
        ({"region": "1:9-5"}, "expected CHROMOSOME:START-END"),
        ({"chr": "1", "region": "2:1-900000000"}, "No variant passes"),
    ],
)
def test_filters_that_select_nothing_say_why(scanned, options, message):
    with pytest.raises(bcmap.InputError, match=message):
        scan(scanned[1], scanned[2], bcmap.Tests(**options))


@pytest.mark.parametrize("left_out", [0, 20])
def test_frequency_filter_skips_chunks_of_rare_variants(scanned, decoded, tmp_path, left_out):
    study, store, _, _ = scanned
    counts = np.random.default_rng(0).binomial(2, np.repeat([0.3, 0.02, 0.98, 0.3], 256)[:, None], (1024, 320)) * 1.0
    source = MemorySource(counts, study.genotypes.samples, MemorySource.of(counts).table)
    fit(model_of(study, store, pheno=study.phenotypes[left_out:]), tmp_path / "out")
    other = source.stored(tmp_path / "other")
    decoded.clear()
    scan(other, tmp_path / "out", bcmap.Tests(min_maf=0.1))
    assert set(column(tmp_path / "out", "note")[256:768]) == {"minor allele frequency outside 0.1 to 0.5"}
    assert not np.isnan(column(tmp_path / "out", "chi2")[np.r_[:256, 768:1024]]).any()
    assert len(decoded) == 2


def test_sample_filters_equal_dropping_the_phenotypes(scanned, tmp_path):
    study, store, _, _ = scanned
    table = study.phenotypes
    table[:250][["FID", "IID"]].to_csv(tmp_path / "keep.txt", sep=" ", header=False, index=False)
    table[:30]["IID"].to_csv(tmp_path / "remove.txt", index=False)
    filtered = bcmap.run(
        model_of(study, store, keep=tmp_path / "keep.txt", remove=tmp_path / "remove.txt"), out=tmp_path / "a"
    )
    assert filtered.n.values.max() == 220
    np.testing.assert_array_equal(
        filtered.chi2, bcmap.run(model_of(study, store, pheno=table[30:250]), out=tmp_path / "b").chi2
    )


def test_a_few_samples_of_a_wide_store_need_one_column_of_chunks(decoded, tmp_path):
    counts = random_counts(3, 40_000)
    view = MemorySource.of(counts).stored(tmp_path / "store").view(np.array([20_000, 100, 39_999]))
    for chosen, chunks in ((view, 3), (view.subset(np.array([2])), 1)):
        decoded.clear()
        rows = chosen.read(np.arange(3))
        assert len(decoded) == chunks
    np.testing.assert_array_equal(calls.to_float(rows, chosen.n_slots)[:, chosen.slots], counts[:, [39_999]])


def test_python_may_give_chromosomes_as_numbers_and_no_names_as_none():
    assert bcmap.Tests(chr=2) == bcmap.Tests(chr="2")
    assert bcmap.Tests(chr=range(1, 3)) == bcmap.Tests(chr=np.array([1, 2])) == bcmap.Tests(chr="1, 2")
    assert bcmap.Model(genotypes="study.bed", traits="bmi", covariates=None).covariates == ()
