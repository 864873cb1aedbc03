"""regenie's gene format, against a row-by-row account of the results."""

import gzip
import json
import shutil

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import bcmap
from bcmap.errors import InputError
from bcmap_storage.locations import locate
from bcmap_storage.zarr_io.arrays import Array, group_attributes, write_chunks, write_group
from tests.support.studies import analyse
from tests.support.synthetic_results import gene_arrays

TESTS = {"ADD": "burden", "ADD-SKAT": "skat", "ADD-SKATO": "skato", "ADD-ACATV": "acatv"}
NO_EFFECT = np.nan, np.nan, np.nan, "DF=NA"


@pytest.fixture(scope="module")
def without_sets(study_options, tmp_path_factory):
    analyse(out := tmp_path_factory.mktemp("out"), **study_options | {"sets": None, "kinship_model": "single"})
    return out


def exported(without_sets, folder, arrays, trait):
    """The line of masks and the table, for a copy of the results to which `arrays` are added."""
    root = locate(shutil.copytree(without_sets, folder / "out")) / "results.zarr"
    members = {name: Array.open(root / name) for name in root.children() if name != "zarr.json"}
    for name, values in arrays.items():
        members[name] = write_chunks(root / name, values, (name.partition("_")[0], "trait")[: values.ndim])
    write_group(root, group_attributes(root), members)
    (path,) = bcmap.export(folder / "out", format="regenie-genes", traits=trait)
    with gzip.open(path, "rt") as file:
        return file.readline(), pd.read_csv(file, sep=" ", dtype={"CHROM": int})


def test_each_test_of_a_set_or_gene_has_a_row_in_genome_order(without_sets, tmp_path):
    arrays = gene_arrays(60, ["trait1", "trait2", "trait3"], ["lof", "syn"], ["0.01", "singleton"])
    masks, found = exported(without_sets, tmp_path, arrays, "trait2")
    model, wanted = json.loads((without_sets / "null_model.json").read_text()), []
    for g, gene in enumerate(arrays["gene"]):
        place = int(arrays["gene_chromosome"][g].replace("X", "23")), arrays["gene_base_pair_location"][g]
        for s in np.flatnonzero(arrays["set_gene"] == gene):
            name, n = arrays["set"][s], arrays["set_n_trait"][s, 1]
            for test, short in TESTS.items():
                burden = arrays["set_carriers"][s] / 2 / model["n"], arrays["set_beta"][s, 1]
                burden = (*burden, arrays["set_standard_error"][s, 1], "DF=1") if test == "ADD" else NO_EFFECT
                p = arrays[f"set_neg_log_10_p_{short}_trait"][s, 1]
                wanted.append((*place, name, "ref", name.partition(".")[2], n, test, p, *burden))
        strongest = f";STRONGEST_MASK={arrays['gene_best_mask'][g]}" * (arrays["gene_best_trait"][g] == "trait2")
        p, n = arrays["gene_neg_log_10_p_trait"][g, 1], model["n_per_trait"][1]
        wanted.append((*place, gene, np.nan, np.nan, n, "GENE_P", p, np.nan, np.nan, np.nan, f"DF=NA{strongest}"))
    names = ["CHROM", "GENPOS", "ID", "ALLELE0", "ALLELE1", "N", "TEST", "LOG10P", "A1FREQ", "BETA", "SE", "EXTRA"]
    wanted = pd.DataFrame(wanted, columns=names).dropna(subset="LOG10P")
    wanted = wanted.sort_values(["CHROM", "GENPOS"], kind="stable", ignore_index=True)
    assert masks == '##MASKS=<lof="";syn="">\n'
    assert " ".join(found) == "CHROM GENPOS ID ALLELE0 ALLELE1 A1FREQ N TEST BETA SE CHISQ LOG10P EXTRA"
    pd.testing.assert_frame_equal(found[names], wanted, check_dtype=False, rtol=6e-6)
    assert_allclose(found.CHISQ, stats.chi2.isf(10**-wanted.LOG10P, 1), rtol=6e-6)


def test_a_set_without_mask_or_cutoff_and_with_an_extreme_p_value(without_sets, tmp_path):
    arrays = gene_arrays(1, ["trait1", "trait2", "trait3"], [""], [""])
    arrays["gene"][:] = arrays["set_gene"][:] = "my set"
    arrays["gene_neg_log_10_p_trait"][:] = 1000
    _, found = exported(without_sets, tmp_path, arrays, "trait1")
    assert list(found.ID) == ["my_set.all.all"] * 4 + ["my_set"]
    assert (stats.norm.logsf(found.CHISQ[4] ** 0.5) + np.log(2)) / np.log(10) == pytest.approx(-1000, rel=1e-5)


def test_results_without_genes_are_refused_before_anything_is_written(without_sets, tmp_path):
    with pytest.raises(InputError, match="has no tests of genes"):
        bcmap.export(without_sets, format="regenie,regenie-genes", to=tmp_path)
    assert not list(tmp_path.glob("*.gz"))
