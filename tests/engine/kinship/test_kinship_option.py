"""`--kinship` from end to end."""

import json

import numpy as np
import pytest
from scipy import io

import bcmap
from bcmap.simulation import Genome, Population, Traits, simulate_study

ONE_THREAD = bcmap.Resources(threads=1)
FORMATS = ("kinship.grm.bin", "k.kin0", "k.mtx", "halves.tsv", "study.fam")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """One pedigree in every format, with the first ten people's traits missing."""
    folder = tmp_path_factory.mktemp("kinship")
    traits = Traits(kinds=("binary", "quantitative"), prevalence=0.4, heritability=0.7, polygenic="pedigree")
    study = simulate_study(Population(n_samples=200, family_share=0.8), Genome(n_variants=300, n_chromosomes=2), traits)
    study.phenotypes.loc[:9, ["trait1", "trait2"]] = np.nan
    study.write(folder)
    matrix, ids = study.kinship.toarray(), study.phenotypes["IID"].tolist()
    (folder / "kinship.grm.bin").write_bytes(matrix[np.tril_indices(len(ids))].astype("<f4").tobytes())
    io.mmwrite(folder / "k.mtx", study.kinship[::-1, ::-1], symmetry="symmetric")
    (folder / "k.mtx.sampleIDs.txt").write_text("\n".join(ids[::-1]))
    halves = {(i, j): f"{ids[i]}\t{ids[j]}\t{matrix[i, j] / 2}\n" for i, j in np.argwhere(np.tril(matrix))}
    (folder / "halves.tsv").write_text("".join(halves.values()))
    (folder / "k.kin0").write_text("#IID1\tIID2\tKINSHIP\n" + "".join(halves[i, j] for i, j in halves if i != j))
    return folder


def model(folder, kinship, **options):
    return bcmap.Model(
        genotypes=folder / "study.bed",
        pheno=folder / "phenotypes.tsv",
        traits="trait1,trait2",
        store=folder / "store.zarr",
        kinship=kinship and folder / kinship,
        **options,
    )


@pytest.mark.parametrize("kinship_model", ["single", "split", "sparse"])
def test_every_format_of_a_pedigree_gives_the_same_results(folder, tmp_path, monkeypatch, kinship_model):
    monkeypatch.setattr("bcmap.pipeline.commands.report_command", lambda out: None)

    def scores(name):
        chosen = model(folder, name, kinship_model=kinship_model)
        results = bcmap.run(chosen, out=tmp_path / str(name), resources=ONE_THREAD)
        return results["neg_log_10_p_value"].to_numpy()

    expected = scores("kinship.grm.sp")
    assert np.isfinite(expected).mean() > 0.9
    for name in FORMATS:
        np.testing.assert_allclose(scores(name), expected, rtol=1e-6, err_msg=name)
    assert np.nanmax(np.abs(scores(None) - expected)) > 0.01


def test_repairs_are_kept_with_the_model_and_other_values_are_another_analysis(folder, tmp_path):
    def fit(name, **options):
        bcmap.fit(model(folder, name, kinship_model="sparse", **options), out=tmp_path, resources=ONE_THREAD)

    fit("halves.tsv")
    assert "doubled" in " ".join(json.loads((tmp_path / "null_model.json").read_text())["warnings"])
    fit("study.fam")
    with pytest.raises(bcmap.InputError, match="--overwrite"):
        fit("halves.tsv", kinship_scale="relationship")
    with pytest.raises(bcmap.InputError, match="--kinship, which is not given"):
        fit(None, kinship_scale="kinship")


def test_a_matrix_with_negative_eigenvalues_is_repaired(folder, tmp_path, caplog):
    (folder / "star.txt").write_text("".join(f"P20 P{k} 0.5\n" for k in range(21, 30)))
    bcmap.fit(model(folder, "star.txt", kinship_model="sparse"), out=tmp_path, resources=ONE_THREAD)
    assert "not positive semi-definite (lowest eigenvalue -0.5)" in caplog.text


def test_the_mice_pedigree(tmp_path, outside_data):
    mice = outside_data("mice")
    chosen = bcmap.Model(
        genotypes=mice / "mice.bed",
        pheno=mice / "mice.pheno.tsv",
        traits="albino,Obesity.BMI",
        covariates="GENDER",
        kinship=mice / "mice.pedigree_A.tsv",
        kinship_model="sparse",
        pcs=0,
    )
    results = bcmap.run(chosen, out=tmp_path, tests=bcmap.Tests(chr="7"), resources=ONE_THREAD)
    scores = results["neg_log_10_p_value"].to_numpy()
    assert np.nanmax(scores) > 20
    assert 48e6 <= results["base_pair_location"].to_numpy()[np.nanargmax(scores)] <= 51e6
