"""`bcmap append` as users meet it: phenotypes, withdrawals and versions."""

import json
from dataclasses import replace

import numpy as np
import pytest
from xarray.testing import assert_equal

import bcmap
from bcmap.cohort.columns import read_columns
from bcmap_storage.locations import locate
from bcmap_storage.store.reader import Store
from tests.support.studies import analyse, flags

FIRST = 281


@pytest.fixture
def files(study, tmp_path):
    """The first and the later people, each as a fileset and a table."""
    parts = []
    for name, members in (("first", np.arange(FIRST)), ("later", np.arange(FIRST, 336))):
        (tmp_path / name).mkdir()
        part = replace(study, source=study.source.take_samples(members), phenotypes=study.phenotypes.iloc[members])
        parts.append(part.write(tmp_path / name))
    return parts


@pytest.fixture
def store(files, tmp_path):
    bcmap.import_genotypes(files[0]["genotypes"], store=tmp_path / "store", pheno=[files[0]["pheno"]])
    return tmp_path / "store"


@pytest.fixture
def options(study, store):
    return {"genotypes": store, "traits": study.traits[1:], "covariates": study.covariates, "chr": "1"}


def stored_values(store, name, version=None):
    opened = Store.open(locate(store), version)
    return read_columns(bcmap.Model(genotypes=store, traits=[name]), opened, opened.samples())[0][0].values


def test_the_command_appends_once_and_info_lists_the_versions(cli, files, store, tmp_path):
    (tmp_path / "gone").write_text(f"{Store.open(locate(store)).samples().id[4]}\n")
    command = [
        "append",
        files[1]["genotypes"],
        *flags(store=store, pheno=files[1]["pheno"], withdraw=tmp_path / "gone"),
    ]
    assert "is now at version 3" in cli(*command).err
    assert "stays at version 3" in cli(*command).err
    assert cli("append", *flags(store=store, refresh_frequencies=True)).status == 0
    facts = json.loads(cli("info", store, "--json", "--verify").out)
    assert (facts["batches"], facts["withdrawn"], facts["frequency_batches"]) == ([281, 55], 1, 2)
    assert facts["verified_objects"] > 40
    assert [tuple(entry.values()) for entry in facts["versions"]] == [
        (1, 281, "imported"),
        (2, 281, "phenotypes added or corrected"),
        (3, 336, "samples added, phenotypes added or corrected, 1 withdrawn"),
        (4, 336, "frequencies refreshed"),
    ]
    assert "281 samples; imported" in cli("info", store).out
    assert bcmap.info(store, store_version=2)["samples"] == 281


def test_mistakes_are_errors_that_change_nothing(cli, files, store, tmp_path):
    (tmp_path / "nobody").write_text("unknown\n")
    (tmp_path / "strangers").write_text("IID\tx\nunknown\t1\n")
    for arguments, message in [
        (["--store", store], "Nothing to append"),
        ([files[1]["genotypes"], "--store", tmp_path / "absent"], "not a bcmap store"),
        (["--store", store, "--withdraw", tmp_path / "nobody"], "lists none of the samples"),
        ([files[1]["genotypes"], "--store", store, "--pheno", tmp_path / "strangers"], "no ID matches"),
    ]:
        outcome = cli("append", *arguments)
        assert (outcome.status, message in " ".join(outcome.err.split())) == (1, True), outcome.err
    assert (bcmap.info(store)["version"], (tmp_path / "absent").exists()) == (2, False)


def test_phenotypes_are_corrected_person_by_person(study, files, store, caplog):
    table, (binary, _, number) = study.phenotypes, study.traits
    bcmap.append(files[1]["genotypes"], store=store, pheno=files[1]["pheno"])
    control, other = table.index[(table[binary] == 0) & table[number].notna()][:2]
    bcmap.append(store=store, pheno=table.loc[[control], ["IID"]].assign(**{binary: 1}))
    bcmap.append(store=store, pheno=table.loc[[control, other], ["IID"]].assign(**{number: [7.5, np.nan]}))
    assert "1 stored values become missing" in caplog.text
    assert bcmap.append(files[1]["genotypes"], store=store, pheno=files[1]["pheno"]) == 5
    bcmap.import_genotypes(files[0]["genotypes"], store=store, pheno=[files[0]["pheno"]])
    expected = table[[binary, number]].astype(float)
    np.testing.assert_allclose(stored_values(store, number, 3), expected[number])
    expected.loc[control], expected.loc[other, number] = [1, 7.5], np.nan
    for name in expected:
        np.testing.assert_allclose(stored_values(store, name), expected[name])
    assert "FEW SAMPLES" not in caplog.text


def test_tables_that_disagree_on_a_coding_or_hold_a_bad_cell_are_named(study, files, store):
    later, (binary, _, number) = study.phenotypes[FIRST:], study.traits
    with pytest.raises(bcmap.InputError, match=r"coded 0/1 in .*first.* and 1/2 in"):
        bcmap.append(files[1]["genotypes"], store=store, pheno=later.assign(**{binary: later[binary] + 1}))
    bcmap.append(store=store, pheno=study.phenotypes[:2][["IID"]].assign(**{number: ["1.5", "tall"]}))
    with pytest.raises(bcmap.InputError, match=r"row 2 of .*'tall' is not a finite number"):
        stored_values(store, number)


def test_an_earlier_version_reproduces_its_analysis(study, files, store, options, tmp_path, caplog):
    out, before = tmp_path / "out", analyse(tmp_path / "out", **options)
    (tmp_path / "gone").write_text("\n".join(study.phenotypes["IID"][:3]))
    bcmap.append(files[1]["genotypes"], store=store, pheno=files[1]["pheno"], withdraw=tmp_path / "gone")
    with pytest.raises(bcmap.InputError, match="another analysis"):
        analyse(out, **options)
    assert_equal(bcmap.scan(out).load(), before)
    assert "includes 3 analysed samples who have since been WITHDRAWN" in caplog.text
    (store / "derived").rename(tmp_path / "unused")
    assert_equal(analyse(tmp_path / "again", **options, store_version=2), before)
    assert "WITHDRAWN" in (tmp_path / "again" / "null_model.json").read_text()
    with pytest.raises(bcmap.InputError, match="--store-version needs a store"):
        analyse(tmp_path / "files", **files[0], store_version=1)


def test_withdrawn_samples_are_left_out_as_if_removed(study, files, store, options, tmp_path):
    (tmp_path / "gone").write_text("\n".join(study.phenotypes["IID"][:30]))
    removed = analyse(tmp_path / "removed", **options, remove=tmp_path / "gone")
    bcmap.append(store=store, withdraw=tmp_path / "gone")
    assert_equal(analyse(tmp_path / "out", **options), removed)
    from_files = {"genotypes": files[0]["genotypes"], "pheno": files[0]["pheno"], "store": store}
    assert_equal(analyse(tmp_path / "files", **options | from_files), removed)
    analyse(tmp_path / "everyone", **options | from_files | {"store": None})
    with pytest.raises(bcmap.InputError, match="samples of the null model are withdrawn here"):
        bcmap.scan(tmp_path / "everyone", genotypes=store, overwrite=True)
    bcmap.append(store=tmp_path / "everyone" / "genotypes.zarr", withdraw=tmp_path / "gone")
    with pytest.raises(bcmap.InputError, match="has been added to since, so it is not replaced"):
        analyse(tmp_path / "everyone", **files[1], overwrite=True)
