"""The tests of genes through the whole pipeline, against their definitions."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

from bcmap.association.sets import genotype_kernels
from bcmap.simulation import Genome, Population, Traits, simulate_study
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.store.reader import Store
from tests.support import gene_reference as reference
from tests.support.gene_data import numbered_genes, write_genes
from tests.support.reference import firth
from tests.support.stages import scan
from tests.support.studies import MemorySource, analyse, read_tsv

N, GENES, SIZE = 4000, 12, 24
CUTOFFS = "0.01", "0.002", "singleton"
SHARED, DRIVEN, DISEASE, SHADOW = "G0", "G1", "G2", "G3"
DRIVER, COMMON = SIZE + 1, 3 * SIZE


@dataclass(frozen=True)
class Exome:
    """The genes' variants are the first rows of `source`. Every third is lof, and the others missense."""

    source: MemorySource
    table: pd.DataFrame
    options: dict

    def members(self, gene, mask, cutoff):
        """Their rows, and their minor alleles with NaN for a missing call."""
        rows = int(gene[1:]) * SIZE + np.arange(0, SIZE, 3 if mask == "lof" else 1)
        counts = self.source.counts[rows]
        counts = np.where(np.nanmean(counts, axis=1, keepdims=True) > 1, 2 - counts, counts)
        mac, maf = np.nansum(counts, axis=1), np.nanmean(counts, axis=1) / 2
        kept = (mac > 0) & (mac == 1 if cutoff == "singleton" else maf <= float(cutoff))
        return rows[kept], counts[kept]


def make_exome(folder, family_share=0.0, missing=0.0):
    study = simulate_study(
        Population(n_samples=N, family_share=family_share, n_populations=1), Genome(n_variants=600), Traits(), seed=3
    )
    rng, m = np.random.default_rng(0), GENES * SIZE
    rare = study.null_genotypes(Genome(n_variants=m, frequencies=(1e-4, 0.012), log_uniform=True))
    counts = calls.to_float(rare.genotypes(0, m), N)
    counts[5::6] = np.maximum(counts[5::6], counts[4::6] * (rng.random(N) < 0.5))  # LD.
    counts[DRIVER], counts[COMMON] = rng.binomial(2, [[0.004], [0.03]], (2, N))
    counts[COMMON + 1 : COMMON + 6] = (counts[COMMON] > 0) & (rng.integers(5, size=N) == np.arange(5)[:, None])
    burdens = counts.reshape(GENES, SIZE, N)[:, ::3].sum(axis=1)
    age, noise = rng.normal(size=N), rng.normal(size=(2, N))
    table = study.phenotypes[["FID", "IID"]].assign(
        age=age,
        level=0.7 * burdens[0] + 1.5 * counts[DRIVER] + 0.7 * counts[COMMON] + 0.3 * age + noise[0],
        other=-0.5 * burdens[0] + 0.4 * noise[0] + noise[1],
        disease=1 * (rng.random(N) < special.expit(-3 + 0.5 * age + 2 * burdens[2])),
    )
    counts[2::7] = 2 - counts[2::7]
    counts[rng.random(counts.shape) < missing] = np.nan
    source = MemorySource.of(np.vstack([counts, calls.to_float(study.genotypes.genotypes(0, 600), N)]))
    study.write(folder, genotypes=False)
    kinds = np.where(np.arange(m) % 3, "missense", "lof")
    options = write_genes(folder, numbered_genes(np.full(GENES, SIZE), kinds)) | {"maf_cutoffs": CUTOFFS}
    source = replace(source, samples=study.genotypes.samples)
    options |= {"genotypes": source.write(folder / "exome"), "pheno": table, "covariates": "age", "pcs": 0}
    return Exome(source, table, options | {"kinship": folder / "kinship.grm.sp", "kinship_model": "sparse"})


@pytest.fixture(scope="module")
def exome(tmp_path_factory):
    return make_exome(tmp_path_factory.mktemp("exome"))


@pytest.fixture(scope="module")
def families(tmp_path_factory):
    return make_exome(tmp_path_factory.mktemp("families"), family_share=0.5, missing=0.01)


@pytest.fixture(scope="module")
def out(exome, tmp_path_factory):
    analyse(folder := tmp_path_factory.mktemp("out"), traits="level,other,disease", **exome.options)
    return folder


def sets_of(folder):
    return read_tsv(folder / "sets.tsv").astype({"maf_cutoff": str}).set_index("set")


def beta(counts):
    return stats.beta.pdf(np.nanmean(counts, axis=1) / 2, 1, 25)


def test_each_mask_has_a_row_at_each_cutoff_with_its_carriers(exome, out):
    sets, status = sets_of(out), exome.table["disease"].to_numpy()
    released = ["n_variants", "neg_log_10_p_value", "neg_log_10_p_va", "neg_log_10_p_ve", "neg_log_10_p_avg", "note"]
    assert list(sets.columns[:6]) == released
    assert list(sets.index) == [f"G{g}.{mask}.{c}" for g in range(GENES) for mask in ("lof", "coding") for c in CUTOFFS]
    for row in sets.itertuples():
        counts = exome.members(row.gene, row.mask, row.maf_cutoff)[1]
        assert (row.n_variants, row.minor_allele_count) == (len(counts), counts.sum())
        assert pd.isna(row.note) == (counts.sum() >= 5)
        if pd.isna(row.note):
            carrying = counts.any(axis=0)
            expected = carrying.sum(), carrying @ status, carrying @ (1 - status)
            assert (row.carriers, row.case_carriers_disease, row.control_carriers_disease) == expected
    assert sets["case_carriers_level"].isna().all()


def collapsed(counts, weights, groups):
    """With those of each group that have up to 10 minor alleles made one."""
    rare = counts.sum(axis=1) <= 10
    parts = [rare & (groups == group) for group in np.unique(groups[rare])]
    merged = np.vstack([counts[~rare], *(counts[part].max(axis=0) for part in parts)])
    return merged, np.append(weights[~rare], [weights[part].mean() for part in parts])


def test_p_values_and_effects_are_the_plain_ones(exome, tmp_path):
    """But for the saddlepoint's corrections, which are small for a normal trait with 20 alleles."""
    analyse(tmp_path, traits="level,other", leave_out_below=0, **exome.options)
    design, traits = exome.table[["age"]].assign(one=1).to_numpy(), exome.table[["level", "other"]].to_numpy()
    sets, checked = sets_of(tmp_path), 0
    for _, row in sets[sets["minor_allele_count"] >= 20].iterrows():
        rows, counts = exome.members(row["gene"], row["mask"], row["maf_cutoff"])
        grades = 1 + (rows % 3 == 0)
        graded = collapsed(counts, beta(counts) * grades, grades)
        counts, weights = collapsed(counts, beta(counts), 0 * rows)
        for suffix, columns in (("", [0, 1]), ("_level", [0]), ("_other", [1])):
            expected = reference.gene_p_values(counts, weights, traits[:, columns], design)
            expected["graded"] = reference.gene_p_values(*graded, traits[:, columns], design)["burden"]
            for test, p in expected.items():
                if p > 1e-9:
                    assert row[f"neg_log_10_p_{test}{suffix}"] == pytest.approx(-np.log10(p), abs=0.06, rel=0.06)
                    checked += 1
        burden = weights @ counts * np.average(1 / weights, weights=weights**2 * counts.var(axis=1))
        slope = np.linalg.lstsq(np.column_stack([design, burden]), traits[:, 0])[0][-1]
        assert row["beta_level"] == pytest.approx(slope, abs=0.02 * row["standard_error_level"])
        assert row["standard_error_level"] == pytest.approx(traits[:, 0].std() / burden.std() / N**0.5, rel=0.1)
    assert checked > 200


def test_a_diseases_burden_effect_is_firths(exome, out):
    sets = sets_of(out)
    for name in (f"{DISEASE}.lof.0.01", f"{DISEASE}.lof.0.002", f"{DISEASE}.coding.0.01", "G7.coding.0.01"):
        counts = exome.members(*name.split(".", 2))[1]
        weights = beta(counts) * np.average(1 / beta(counts), weights=beta(counts) ** 2 * counts.var(axis=1))
        design = np.column_stack([np.ones(N), exome.table["age"], weights @ counts])
        estimate, error = firth(exome.table["disease"].to_numpy(), design)
        assert sets.loc[name, "beta_disease"] == pytest.approx(estimate, abs=0.25 * error)
        assert sets.loc[name, "standard_error_disease"] == pytest.approx(error, rel=0.15)


def test_a_gene_combines_its_sets_and_names_what_drives_it(out):
    sets, genes = sets_of(out), read_tsv(out / "genes.tsv").set_index("gene")
    tests, traits = ("burden", "graded", "skat", "skato", "acatv"), ("level", "other", "disease")
    assert list(genes.index) == [f"G{g}" for g in range(GENES)]

    def combined(values, weights=None):
        return -np.log10(reference.cauchy(10.0 ** -values.dropna().astype(float), weights))

    for gene, own in sets[sets["note"].isna()].groupby("gene"):
        for _, row in own.iterrows():
            joint = row[[f"neg_log_10_p_{test}" for test in (*tests, "value")]]
            assert row["neg_log_10_p_combined"] == pytest.approx(combined(joint), abs=1e-3)
        parts = pd.Series([combined(own[f"neg_log_10_p_combined{s}"]) for s in ("", *(f"_{t}" for t in traits))])
        assert_allclose(
            genes.loc[gene, [f"neg_log_10_p_{t}" for t in ("joint", *traits)]].astype(float), parts, atol=1e-3
        )
        assert genes.loc[gene, "neg_log_10_p_value"] == pytest.approx(combined(parts, [3, 1, 1, 1]), abs=1e-3)
    shared = genes.loc[SHARED]
    assert (shared["best_mask"], pd.isna(shared["best_trait"])) == ("lof", True)
    assert shared["neg_log_10_p_value"] > 2 + max(shared["neg_log_10_p_level"], shared["neg_log_10_p_other"])
    assert genes.loc[DRIVEN, "best_test"] in ("ACAT-V", "SKAT", "kernel")


def test_leaving_a_variant_out_gives_the_scan_without_it(exome, out, tmp_path):
    members, genes = read_tsv(out / "gene_variants.tsv"), read_tsv(out / "genes.tsv").set_index("gene")
    assert set(members["gene"]) == set(genes.index[genes["neg_log_10_p_value"] > -np.log10(0.05 / GENES)])
    for gene, own in members.groupby("gene"):
        assert list(own["variant_id"]) == [f"v{row}" for row in exome.members(gene, "coding", "0.01")[0]]
        assert list(own["masks"]) == ["coding" if int(name[1:]) % 3 else "lof,coding" for name in own["variant_id"]]
        assert own[["burden_share", "skat_share"]].sum().tolist() == pytest.approx([1, 1], abs=1e-4)
    members = members.set_index("variant_id")
    assert members.loc[f"v{DRIVER}", "neg_log_10_p_left_out"] < 2 < 8 < genes.loc[DRIVEN, "neg_log_10_p_value"]
    assert members["skat_share"][members["gene"] == DRIVEN].idxmax() == f"v{DRIVER}"
    left_out = [f"v{DRIVER}", members["minor_allele_count"][members["gene"] == SHARED].idxmin()]
    (tmp_path / "rest.txt").write_text("\n".join(set(exome.source.table.id).difference(left_out)))
    again = analyse(tmp_path / "out", traits="level,other,disease", extract=tmp_path / "rest.txt", **exome.options)
    expected = again["gene_neg_log_10_p_value"].sel(gene=[DRIVEN, SHARED])
    assert_allclose(members.loc[left_out, "neg_log_10_p_left_out"], expected, rtol=1e-4)


def test_conditioning_removes_the_signal_that_a_common_variant_explains(exome, out, tmp_path):
    before = read_tsv(out / "genes.tsv").set_index("gene")["neg_log_10_p_level"]
    found = analyse(tmp_path, traits="level", condition=[f"v{COMMON}", f"v{DRIVER}"], **exome.options)
    after = found["gene_neg_log_10_p_value"].to_series()
    assert min(before[SHADOW], before[DRIVEN], after[SHARED]) > 5
    assert max(after[SHADOW], after[DRIVEN]) < 2
    name, given = f"{SHADOW}.coding.0.01", exome.source.counts[[COMMON, DRIVER]].T
    counts = exome.members(*name.split(".", 2))[1]
    design = np.column_stack([np.ones(N), exome.table["age"], given])
    for test, p in reference.gene_p_values(counts, beta(counts), exome.table[["level"]].to_numpy(), design).items():
        if test != "acatv":
            assert found[f"set_neg_log_10_p_{test}"].sel(set=name) == pytest.approx(-np.log10(p), abs=0.06)


def assert_same_sets(found, expected, **tolerance):
    for name, array in expected.data_vars.items():
        if name.startswith(("set_", "gene_", "member_")) and array.dtype.kind in "fi":
            assert_allclose(found[name], array, err_msg=name, **tolerance)


def test_lists_of_carriers_give_what_whole_rows_give(families, tmp_path, monkeypatch):
    options = families.options | {"traits": "level,disease", "condition": [f"v{COMMON}"], "leave_out_below": 0}
    found = analyse(tmp_path / "lists", **options)
    monkeypatch.setattr("bcmap.association.sets.variants._LISTED_SHARE", 0)
    monkeypatch.setattr(genotype_kernels.SparseWhitener, "summarise", None)
    expected = analyse(tmp_path / "rows", **options)
    sketched = [f"set_neg_log_10_p_{kernel}" for kernel in ("va", "ve", "avg")]
    assert_same_sets(found, expected.drop_vars(sketched), rtol=1e-4, atol=1e-4)
    assert_same_sets(found, expected[sketched], rtol=0.01, atol=0.01)


def test_hard_calls_stored_as_dosages_and_small_batches_change_nothing(families, tmp_path, monkeypatch):
    options = families.options | {"traits": "level,disease"}
    expected = analyse(tmp_path / "calls", **options)
    store = replace(families.source, encoding="dosage").stored(tmp_path / "store")
    assert_same_sets(analyse(tmp_path / "dosages", **options | {"genotypes": str(store.root)}), expected, atol=5e-3)
    monkeypatch.setattr("bcmap.association.sets.scan._work_bytes", lambda _, members, __: np.full(len(members), 2e7))
    monkeypatch.setattr("bcmap.pipeline.set_scanning._BATCH_BYTES", 1)
    assert_same_sets(analyse(tmp_path / "small", threads=2, **options), expected, rtol=1e-9)


def test_a_file_of_frequencies_decides_the_cutoffs_but_not_the_singletons(exome, tmp_path):
    rows = exome.members(SHARED, "coding", "0.002")[0]
    (tmp_path / "aaf.txt").write_text(f"v{rows[0]} 0.005\nv{rows[1]} 0.7\nv{COMMON} 0.9999\n")
    found = analyse(tmp_path / "out", traits="level", allele_frequencies=tmp_path / "aaf.txt", **exome.options)
    for gene, changes in ((SHARED, [-1, -2, 0]), (SHADOW, [1, 1, 0])):
        plain = [len(exome.members(gene, "coding", cutoff)[0]) for cutoff in CUTOFFS]
        assert_array_equal(found["set_n_variants"].sel(set=[f"{gene}.coding.{c}" for c in CUTOFFS]) - plain, changes)


def test_a_users_own_table_of_genes_is_spared(exome, tmp_path, caplog):
    (tmp_path / "genes.tsv").write_text(regions := "1\t100\t2400\tA\n")
    options = exome.options | {"traits": "level", "annotations": None, "masks": None, "maf_cutoffs": ()}
    for collapse_mac in (10, 5):
        analyse(tmp_path, overwrite=True, **options | {"sets": tmp_path / "genes.tsv", "collapse_mac": collapse_mac})
        assert list(read_tsv(tmp_path / "bcmap_genes.tsv")["gene"]) == ["A"]
    assert "bcmap_genes.tsv" in caplog.text
    scan(Store.open(locate(tmp_path / "genotypes.zarr")), tmp_path)
    assert [path.name for path in tmp_path.glob("*.tsv")] == ["genes.tsv"]
    assert (tmp_path / "genes.tsv").read_text() == regions


def test_one_extreme_carrier_of_a_heavy_burden_is_as_rare_as_such_carriers(exome, tmp_path):
    """Three of 33 carriers have two alleles. That the one outlier is among them has the chance 3 / N."""
    counts, table = exome.source.counts.copy(), exome.table.copy()
    counts[:3], table.loc[0, "other"] = 0, 40
    counts[0, :3], counts[1, :18], counts[2, 18:33] = 1, 1, 1
    (tmp_path / "sets.txt").write_text("G 1 1 v0,v1,v2\n")
    options = {"genotypes": replace(exome.source, counts=counts).write(tmp_path / "exome"), "pheno": table}
    options |= {"sets": tmp_path / "sets.txt", "annotations": None, "masks": None, "maf_cutoffs": ()}
    found = analyse(tmp_path / "out", traits="other", **exome.options | options)
    assert found["set_neg_log_10_p_burden"].item() == pytest.approx(-np.log10(1.5 / N), abs=0.5)
