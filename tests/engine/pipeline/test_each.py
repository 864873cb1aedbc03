"""--each, and patterns in --traits."""

import json
import subprocess
import sys
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import bcmap
from bcmap.association import each
from bcmap.pipeline import each_fitting, each_scanning
from bcmap.simulation import Genome, Population, Traits, simulate_study
from bcmap_storage.genotypes import calls
from tests.support.studies import MemorySource, analyse, flags, read_tsv

N = 900
ARRAYS = "beta", "standard_error", "neg_log_10_p_trait", "effect_allele_frequency_trait", "n_trait"
TRAITS = ["full_level", "full_disease", "part_level", "part_disease", "women"]


@pytest.fixture(scope="module")
def cohort(tmp_path_factory):
    """Families, with rare variants, X, and calls that are missing at random or in a batch."""
    folder, rng = tmp_path_factory.mktemp("each"), np.random.default_rng(0)
    genome = Genome(n_variants=1600, n_chromosomes=4, ld=0.3, rare_share=0.3)
    traits = Traits(kinds=("quantitative", "binary") * 2, prevalence=0.15)
    study = simulate_study(Population(n_samples=N, family_share=0.4, n_populations=1), genome, traits, seed=2)
    study.write(folder, genotypes=False)
    counts, table = calls.to_float(study.genotypes.genotypes(0, 1600), N), study.genotypes.variants(0, 1600)
    table, male = (
        replace(table, contig=np.where(table.contig == "4", "X", table.contig)),
        study.genotypes.samples.sex == 1,
    )
    haploid = (table.contig == "X")[:, None] & male
    counts[haploid] = 2 * np.round(counts[haploid] / 2)
    values = study.phenotypes.rename(columns=dict(zip(traits.trait_names, TRAITS, strict=False)))
    causal = int(np.argmax(counts[:400].var(axis=1)))
    values["women"] = np.where(male, np.nan, np.exp(rng.normal(size=N) / 2) + counts[causal])
    values.loc[rng.random(N) < 0.3, "part_level"] = np.nan
    values.loc[rng.random(N) < 0.6 * (values["covariate1"] > 0), "part_disease"] = np.nan
    counts[::5][rng.random((320, N)) < 0.02], counts[7::50, :300] = np.nan, np.nan
    source = MemorySource(counts, study.genotypes.samples, table)
    options = {
        "genotypes": str(source.stored(folder / "store").root),
        "pheno": values,
        "covariates": traits.covariate_names,
    }
    return source, options | {"kinship": folder / "kinship.grm.sp", "pcs": 0, "kinship_model": "sparse"}, causal


@pytest.fixture(scope="module")
def out(cohort, tmp_path_factory):
    folder = tmp_path_factory.mktemp("out")
    bcmap.run(bcmap.Model(traits="all", each=True, **cohort[1]), out=folder, resources=bcmap.Resources(threads=2))
    return folder


def assert_as_alone(found, name, options, folder, tolerance):
    """Tails among relatives rest on simulated descent, which differs a little with who else is in the study."""
    alone, found = analyse(folder, traits=name, par="none", **options).sel(trait=name), found.sel(trait=name)
    tested, bulk = np.isfinite(alone["beta"].values), ~(alone["neg_log_10_p_trait"].values > 1.2)
    assert_array_equal(np.isfinite(found["beta"]), tested)
    assert tested.mean() > 0.7
    for array in ARRAYS:
        assert_allclose(found[array][bulk], alone[array][bulk], rtol=tolerance, atol=tolerance, err_msg=array)
        slack = 0.03 if name.startswith(("part", "women")) else tolerance
        assert_allclose(found[array], alone[array], rtol=slack, atol=tolerance, err_msg=array)


@pytest.mark.parametrize("name", TRAITS)
def test_a_trait_has_the_results_of_its_own_run(cohort, out, tmp_path, name):
    assert_as_alone(bcmap.open_results(out).load(), name, cohort[1], tmp_path, 1e-4)
    fits = [bcmap.open_null_model(folder).sel(trait=name) for folder in (out, tmp_path)]
    for key in ("heritability", "n_per_trait", "coefficients"):
        assert_allclose(fits[0][key], fits[1][key], rtol=1e-6, atol=1e-8)


@pytest.mark.parametrize(
    ("model", "names"), [("split", TRAITS[1:3]), ("single", TRAITS[1:3]), ("predictor", TRAITS[:2])]
)
def test_under_the_other_kinship_models(cohort, tmp_path, model, names):
    options = cohort[1] | {"kinship_model": model, "chr": "1,2,3"}
    found = analyse(tmp_path / "each", traits=names, each=True, **options)
    for name in names:
        assert_as_alone(found, name, options, tmp_path / name, 1e-3)


def test_a_predictor_serves_a_trait_that_some_lack(cohort, tmp_path):
    source, options, _ = cohort
    rng, common = np.random.default_rng(1), np.flatnonzero(np.nanvar(source.counts[:1200], axis=1) > 0.3)
    genetic = stats.zscore(rng.normal(size=12) @ np.nan_to_num(source.counts[rng.choice(common, 12)], nan=1))
    table = options["pheno"].assign(
        part_strong=np.where(rng.random(N) < 0.2, np.nan, genetic + 0.7 * rng.normal(size=N))
    )
    options = options | {"kinship_model": "predictor", "pheno": table, "chr": "1,2,3"}
    found = analyse(tmp_path / "each", traits="full_level,part_strong", each=True, **options)
    assert json.loads((tmp_path / "each" / "null_model.json").read_text())["predictor"]["part_strong"]["used"]
    assert_as_alone(found, "part_strong", options, tmp_path / "alone", 1e-3)


def test_dosages_and_a_later_scan(cohort, tmp_path):
    source, options, _ = cohort
    dosages = replace(source, counts=0.9 * source.counts + 0.02, encoding="dosage").stored(tmp_path / "dosages")
    for name, changes in (
        ("each", {"traits": "full_disease,part_level", "each": True}),
        ("alone", {"traits": "part_level"}),
    ):
        bcmap.fit(bcmap.Model(**options | changes), out=tmp_path / name)
    found, alone = (
        bcmap.scan(tmp_path / name, genotypes=str(dosages.root)).sel(trait="part_level") for name in ("each", "alone")
    )
    assert_allclose(found["beta"], alone["beta"], rtol=1e-3, atol=1e-3)
    assert_allclose(found["neg_log_10_p_trait"], alone["neg_log_10_p_trait"], rtol=0.03, atol=1e-3)
    assert np.nanmedian(found["info"]) == pytest.approx(np.nanmedian(alone["info"]), abs=0.02)


def test_genes_are_those_of_a_traits_own_run(cohort, tmp_path):
    (source, options, causal), names = cohort, ["full_disease", "part_level", "women"]
    contig, position = source.table.contig, source.table.position
    starts = [max(causal - 3, 0), 420, 850, 1300]
    (tmp_path / "sets.txt").write_text("".join(f"{contig[k]} {position[k]} {position[k + 25]} G{k}\n" for k in starts))
    options = options | {"sets": tmp_path / "sets.txt", "maf_cutoffs": "0.5,0.02", "par": "none"}
    found, hits = (
        analyse(tmp_path / "each", traits=names, each=True, **options),
        read_tsv(tmp_path / "each" / "gene_hits.tsv"),
    )
    for name in names:
        alone, own = analyse(tmp_path / name, traits=name, **options).sel(trait=name), found.sel(trait=name)
        for array in (array for array in own.data_vars if array.startswith(("set_", "gene_"))):
            if own[array].dtype.kind in "fi":
                assert_allclose(own[array], alone[array], rtol=0.04, atol=0.03, err_msg=array)
            else:
                assert_array_equal(own[array], alone[array])
        genes = read_tsv(tmp_path / name / "genes.tsv")
        assert list(hits["gene"][hits["trait"] == name]) == list(
            genes["gene"][genes["neg_log_10_p_value"] > np.log10(80)]
        )
    assert ("women", f"G{starts[0]}") in zip(hits["trait"], hits["gene"], strict=True)
    [file] = bcmap.export(tmp_path / "each", format="regenie-genes", traits="women")
    exported = pd.read_csv(file, sep=" ", skiprows=1).query("TEST == 'GENE_P'").set_index("ID")["LOG10P"]
    assert_allclose(exported[own["gene"].values], own["gene_neg_log_10_p_trait"], rtol=1e-4)


def test_the_tables_and_exports_agree_with_the_arrays(cohort, out):
    found, hits, traits = bcmap.open_results(out).load(), read_tsv(out / "hits.tsv"), read_tsv(out / "traits.tsv")
    depths = found["neg_log_10_p_trait"].values
    trait, variant = np.nonzero(-np.log10(5e-8) < depths.T)
    assert list(found["trait"]) == list(traits["trait"]) == TRAITS
    assert (TRAITS.index("women"), cohort[2]) in zip(trait, variant, strict=True)
    assert list(zip(hits["trait"], hits["variant_id"], strict=True)) == [
        (TRAITS[a], found["variant_id"].values[v]) for a, v in zip(trait, variant, strict=True)
    ]
    assert_allclose(hits["beta"], found["beta"].values[variant, trait], rtol=1e-5)
    assert_array_equal(traits["tested"], np.isfinite(depths).sum(axis=0))
    assert_array_equal(traits["n"], cohort[1]["pheno"][TRAITS].count())
    common = np.where(np.abs(found["effect_allele_frequency_trait"] - 0.5) <= 0.45, depths, np.nan)
    assert_allclose(traits["lambda"], stats.chi2.isf(10 ** -np.nanmedian(common, axis=0), 1) / 0.45494, atol=0.01)
    [file] = bcmap.export(out, format="regenie", traits="part_disease")
    exported, own = pd.read_csv(file, sep=" "), found.sel(trait="part_disease").dropna("variant", subset=["beta"])
    assert_allclose(
        exported[["BETA", "LOG10P", "N"]].T, [own["beta"], own["neg_log_10_p_trait"], own["n_trait"]], rtol=1e-5
    )
    with pytest.raises(bcmap.InputError, match="needs a joint test"):
        bcmap.export(out, format="joint")
    assert not (out / "variants.tsv.gz").exists()


def test_small_batches_and_interruptions_change_nothing(cohort, out, tmp_path, monkeypatch):
    monkeypatch.setattr(each_scanning, "_MOST_TRAITS", 2)
    monkeypatch.setattr("bcmap.cohort.many_traits._BATCH_BYTES", 1)
    options, calls_made = cohort[1] | {"traits": "all", "each": True}, []

    def failing(work, at):
        def counted(*arguments):
            calls_made.append(work)
            if calls_made.count(work) == at:
                raise bcmap.StoreError("unplugged")
            return work(*arguments)

        return counted

    fit, scan = each_fitting.fit_null_model, each.TraitBatch.scan
    monkeypatch.setattr(each_fitting, "fit_null_model", failing(fit, 4))
    monkeypatch.setattr(each.TraitBatch, "scan", failing(scan, 10))
    for _ in range(2):
        with pytest.raises(bcmap.StoreError, match="unplugged"):
            analyse(tmp_path, **options)
    (tmp_path / "results.zarr" / "beta" / "c.1.0").write_bytes(b"")
    found, expected = analyse(tmp_path, **options), bcmap.open_results(out).load()
    assert (calls_made.count(fit), calls_made.count(scan)) == (5 + 1, 3 * 7 + 2)
    for array in ARRAYS:
        assert_allclose(found[array], expected[array], rtol=1e-5, atol=1e-6)
    assert list(read_tsv(tmp_path / "hits.tsv")["variant_id"]) == list(read_tsv(out / "hits.tsv")["variant_id"])
    [file] = bcmap.export(tmp_path, format="regenie", traits="women")
    assert_allclose(pd.read_csv(file, sep=" ")["BETA"], found["beta"].sel(trait="women").dropna("variant"), rtol=1e-5)


def test_traits_that_cannot_be_fitted_are_skipped_and_warnings_folded(cohort, tmp_path):
    few = {f"few_{k}": 1 * (np.arange(N) % 100 == k) for k in range(3)}
    bad = {"constant": 2.5, "empty": np.nan, "<b>text": [f"word{i}" for i in range(N)]}
    (tmp_path / "out").mkdir()
    cohort[1]["pheno"].assign(**few, **bad).to_csv(
        table := tmp_path / "out" / "traits.tsv", sep="\t", index=False, na_rep="NA"
    )
    options = cohort[1] | {"pheno": table, "traits": "few_*,constant,empty,<b>text,women", "each": True, "chr": 1}
    command = [sys.executable, "-m", "bcmap", "run", *flags(**options, out=tmp_path / "out")]
    done = subprocess.run(command, capture_output=True, text=True)
    assert done.returncode == 3, done.stderr
    assert done.stderr.count("has only 9 cases") == 1
    assert "3 traits cannot be fitted" in done.stderr
    traits = read_tsv(tmp_path / "out" / "bcmap_traits.tsv").set_index("trait")
    assert list(traits.index) == [*few, "women", *bad]
    assert traits["note"][list(few)].str.contains("only 9 cases").all()
    assert traits["note"][list(bad)].str.startswith("Skipped").all()
    assert list(bcmap.open_results(tmp_path / "out")["trait"]) == [*few, "women"]
    assert "&lt;b&gt;text" in (tmp_path / "out" / "report.html").read_text()
    assert read_tsv(table).shape[0] == N


def test_patterns_serve_joint_tests_too(cohort, tmp_path):
    def fitted(**changes):
        model = bcmap.fit(bcmap.Model(**cohort[1] | changes), out=tmp_path, overwrite=True)
        return dict(zip(model["trait"].values.tolist(), model["trait_types"].values.tolist(), strict=True))

    assert fitted(traits="*_disease,full_*", quantitative="part_*") == {
        "full_disease": "binary",
        "part_disease": "quantitative",
        "full_level": "quantitative",
    }
    assert list(
        fitted(traits="all,a*", pheno=cohort[1]["pheno"].rename(columns={"women": "all", "full_level": "a*"}))
    ) == ["all", "a*"]
    with pytest.raises(bcmap.InputError, match=r"'ldl_\*' matches none of 'full_level'"):
        fitted(traits="ldl_*")
    wide = cohort[1]["pheno"].assign(**{f"t{k}": np.arange(N) % (k + 3) for k in range(70)})
    with pytest.raises(bcmap.InputError, match=r"not 70\. --each tests any number"):
        fitted(traits="t*", pheno=wide)


@pytest.mark.parametrize("changes", [{"estimator": "full"}, {"predictions": "pred.list"}])
def test_what_does_not_go_with_each_is_refused_at_once(cohort, tmp_path, changes):
    with pytest.raises(bcmap.InputError, match="does not go with --each"):
        analyse(tmp_path / "out", traits="all", each=True, **cohort[1] | changes | {"kinship_model": "auto"})
    assert not (tmp_path / "out").exists()


def test_shared_products_with_the_covariates_hardly_move_a_result(tmp_path, monkeypatch):
    """Three ancestries, skew, misfit, few cases, and people missing at random, by a covariate, or by ancestry."""
    n, rng = 26_000, np.random.default_rng(0)
    genome = Genome(n_variants=1024, n_chromosomes=1, frequencies=(0.01, 0.5), log_uniform=True)
    traits = Traits(kinds=("binary", "quantitative"), prevalence=0.02, n_covariates=5, polygenic="pedigree")
    study = simulate_study(Population(n_samples=n, family_share=0, n_populations=3, fst=0.02), genome, traits)
    study.write(tmp_path)
    table, population = study.phenotypes, study.pedigree.sample_population
    table = table.assign(
        second=1 * (population == 1),
        third=1 * (population == 2),
        skewed=np.exp(table["trait2"] / table["trait2"].std()),
        bent=np.exp(table["covariate1"] / table["covariate1"].std() / 2)
        * (3 + table["trait2"] / table["trait2"].std()),
    )
    lost = {"trait1": 0.2, "trait2": 0.1 + 0.1 * (table["covariate1"] > 0), "skewed": 0.2, "bent": 0.2}
    table = table.assign(**{name: table[name].mask(rng.random(n) < share) for name, share in lost.items()})
    table["unlike"] = (
        table["skewed"].mask((population == 2) & (rng.random(n) < 0.5)).fillna(table["trait2"].where(population != 2))
    )
    options = {"genotypes": tmp_path / "study.bed", "pheno": table, "kinship": tmp_path / "kinship.grm.sp", "pcs": 0}
    options |= {"covariates": [*traits.covariate_names, "second", "third"], "kinship_model": "sparse"}
    found = analyse(tmp_path / "out", traits=[*lost, "unlike"], each=True, **options)
    monkeypatch.setattr("bcmap.scoring.stacked._LEAST_PEOPLE", np.inf)
    (tmp_path / "out" / "results.zarr" / "zarr.json").unlink()
    exact = analyse(tmp_path / "out", traits=[*lost, "unlike"], each=True, **options)
    moved, near = np.abs(found["beta"] - exact["beta"]) / exact["standard_error"], exact["neg_log_10_p_trait"] > 2.5
    assert ((moved > 0).mean("variant") > 0.2).values.tolist() == [True, True, True, True, False]
    assert moved.max() < 0.01
    assert moved.where(moved > 0).median() < 5e-4
    assert_allclose(found["standard_error"], exact["standard_error"], rtol=0.005)
    assert near.sum() > 3
    assert_array_equal(found["neg_log_10_p_trait"].where(near), exact["neg_log_10_p_trait"].where(near))
