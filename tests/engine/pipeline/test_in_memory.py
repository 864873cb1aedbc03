"""The Python interface gives the results of files for the same data in memory, and never guesses who a row is."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import bcmap
from bcmap.cohort.columns import read_columns
from bcmap.cohort.genotypes import Genotypes
from bcmap_storage.genotypes import calls
from bcmap_storage.locations import locate
from bcmap_storage.store.reader import Store
from tests.support.studies import analyse

IDS = ["1", "2", "3", "4"]
ARRAY = np.array([[0, 1], [1, 1], [2, 0], [0, 0]])
LABELLED = pd.DataFrame(ARRAY, IDS, ["rs1", "rs2"])
Y, AGE = np.array([1.5, np.nan, 3.5, 4.5]), np.array([40.0, 50, 60, 70])
TABLE = pd.DataFrame({"y": Y, "age": AGE}, IDS)
BOTH = TABLE.to_numpy()


def columns(genotypes, pheno, **options):
    model = bcmap.Model(genotypes=genotypes, pheno=pheno, **{"traits": "y", "covariates": "age"} | options)
    traits, covariates = read_columns(model, None, Genotypes.open(model.genotypes, model).samples())
    return np.column_stack([column.values for column in (*traits, *covariates)])


@pytest.fixture(scope="module")
def dataset(study):
    counts, table, samples = study.source.counts, study.source.table, study.source.samples
    genotype = np.where(np.isnan(counts)[..., None], -1, counts[..., None] > [1, 0]).astype(np.int8)
    names, contig = np.unique(table.contig, return_inverse=True)
    variables = {
        "call_genotype": (("variants", "samples", "ploidy"), genotype),
        "variant_allele": (("variants", "alleles"), np.column_stack([table.other_allele, table.effect_allele])),
        "contig_id": ("contigs", names),
    }
    variables |= {
        f"variant_{k}": ("variants", v)
        for k, v in {"contig": contig, "position": table.position, "id": table.id}.items()
    }
    variables |= {f"sample_{name}": ("samples", values) for name, values in vars(samples).items()}
    variables |= {name: ("samples", study.phenotypes[name].to_numpy()) for name in (*study.traits, *study.covariates)}
    return xr.Dataset(variables).chunk(variants=400)


def test_a_dataset_gives_the_results_of_the_files(tmp_path, study, study_options, dataset):
    expected = analyse(tmp_path / "files", **study_options)
    results = analyse(tmp_path / "memory", threads=2, **study_options | {"genotypes": dataset, "pheno": dataset})
    xr.testing.assert_allclose(results, expected, rtol=1e-5)
    rescanned = bcmap.scan(tmp_path / "files", genotypes=dataset.isel(samples=slice(None, None, -1)), overwrite=True)
    assert_allclose(rescanned.neg_log_10_p_value, expected.neg_log_10_p_value, atol=1e-3)


def test_bare_arrays_give_the_results_of_files_on_one_chromosome(tmp_path, study):
    source = type(study.source).of(study.source.counts[:1100])
    names = {"traits": study.traits, "covariates": study.covariates, "jasper_below": 0}
    pheno = study.phenotypes[[*study.traits, *study.covariates]].astype(float)
    files = {"genotypes": source.write(tmp_path / "study"), "pheno": pheno.set_axis(source.samples.id)}
    expected = analyse(tmp_path / "files", **files, **names)
    results = analyse(tmp_path / "arrays", genotypes=source.counts.T, pheno=pheno.to_numpy(), **names)
    assert results.neg_log_10_p_value.argmax("variant") == expected.neg_log_10_p_value.argmax("variant")
    assert_allclose(results.chi2, expected.chi2, rtol=1e-3)
    with pytest.raises(bcmap.InputError, match="only one has sample IDs"):
        bcmap.scan(tmp_path / "files", genotypes=source.counts.T, overwrite=True)


def test_import_and_append_match_variants_by_id(tmp_path):
    bcmap.import_genotypes(LABELLED[:2], store=tmp_path, pheno=TABLE.y[:2])
    assert bcmap.append(LABELLED[2:][["rs2", "rs1"]], store=tmp_path, pheno=TABLE.y[2:]) == 3
    view = Store.open(locate(tmp_path)).view(np.arange(4))
    assert_array_equal(calls.to_float(view.read(np.arange(2)), view.n_slots)[:, view.slots], ARRAY.T)
    with pytest.raises(bcmap.InputError, match="need sample IDs"):
        bcmap.append(ARRAY, store=tmp_path)
    with pytest.raises(bcmap.InputError, match="no sample IDs"):
        bcmap.append(store=tmp_path, pheno=pd.Series(Y, name="y"))


REVERSED = TABLE[::-1]
ACCEPTED = {
    "series": (LABELLED, REVERSED.y, {"covar": REVERSED.age.rename(None).rename_axis("mouse")}),
    "integer labels": (LABELLED, REVERSED.set_axis([4, 3, 2, 1]), {}),
    "dataset": (LABELLED, REVERSED.rename_axis("samples").to_xarray(), {}),
    "matrix": (LABELLED, xr.DataArray(REVERSED, dims=("sample", "trait")).T, {}),
    "vector": (LABELLED, xr.DataArray(Y[::-1], {"sample": IDS[::-1]}), {"covar": TABLE}),
    "structured": (LABELLED, REVERSED.rename_axis("IID").to_records(index_dtypes="S4"), {}),
    "in order": (LABELLED, TABLE, {"covar": AGE}),
    "one array": (ARRAY, BOTH, {}),
    "two arrays": (ARRAY, np.ma.masked_equal([1.5, 0, 3.5, 4.5], 0), {"covar": AGE[:, None], "covariates": ()}),
    "frame without IDs": (ARRAY, TABLE.reset_index(drop=True), {}),
    "row numbers as IDs": (ARRAY, REVERSED.assign(IID=[3, 2, 1, 0]), {}),
}


@pytest.mark.parametrize("form", ACCEPTED)
def test_tables_in_memory(form):
    genotypes, pheno, options = ACCEPTED[form]
    assert_array_equal(columns(genotypes, pheno, **options), BOTH)


@pytest.mark.parametrize(
    ("genotypes", "pheno", "options", "message"),
    [
        (ARRAY, BOTH[:3], {}, "3 rows without sample IDs, for 4"),
        (ARRAY, BOTH.T, {}, "4 columns without names, but 2 are named"),
        (ARRAY, TABLE, {}, "go by their row numbers"),
        (ARRAY, TABLE[:3], {}, "go by their row numbers"),
        (ARRAY, TABLE.reset_index(drop=True)[::-1], {}, "no sample IDs"),
        (LABELLED, REVERSED.reset_index(names="mouse"), {}, "no sample IDs.*'mouse'"),
        (LABELLED, REVERSED, {"covar": AGE}, "different orders"),
        (LABELLED, xr.DataArray(BOTH), {}, "name the dimension"),
        (LABELLED, {"y": Y}, {}, "not dict"),
        ([ARRAY, ARRAY[::-1]], BOTH, {}, "cannot be combined"),
    ],
)
def test_refusals(genotypes, pheno, options, message):
    with pytest.raises(bcmap.InputError, match=message):
        columns(genotypes, pheno, **options)


def test_rows_without_ids_do_not_follow_a_file(study, study_options):
    with pytest.raises(bcmap.InputError, match="no sample IDs"):
        columns(study_options["genotypes"], np.ones((len(study.phenotypes), 2)))
