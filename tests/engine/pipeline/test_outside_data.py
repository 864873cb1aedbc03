"""Values that other programs gave on the data in ../shared/data."""

import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

from bcmap.cohort.assembly import Cohort
from bcmap.kinship.eigen import DenseEigen
from bcmap.null_model.fit import fit_null_model
from bcmap.tails.permutation import log_jasper_tail, permutation_moments
from bcmap.traits import FAMILIES
from bcmap_storage.sources.base import Samples
from tests.support import reference
from tests.support.studies import flags, read_tsv

MICE_TRAITS = ["albino", "Biochem.HDL", "Obesity.BMI"]
MICE_VARIANTS = {
    "rs6180537_G": (275.59, 58.721, 87.198),
    "rs13476237_A": (88.721, 18.385, 12.845),
    "rs4224744_A": (1.9021, 0.2270, 0.2566),
}
MICE_SETS = {
    ("1", 91_000_000, 94_000_000): (8, 11.578, 9.391),
    ("7", 48_000_000, 51_000_000): (33, 122.49, 45.944),
    ("14", 22_000_000, 25_000_000): (24, 0.0542, 0.0184),
}


def test_mice(outside_data, cli, tmp_path):
    """The values are those of a direct float64 implementation."""
    mice, out, sets = outside_data("mice"), tmp_path / "out", tmp_path / "sets.txt"
    arguments = flags(genotypes=mice / "mice.bed", pheno=mice / "mice.pheno.tsv", traits=MICE_TRAITS)
    arguments += flags(covariates="GENDER", kinship_model="single", complete_cases=True, jasper_below=1, out=out)
    assert cli("run", *arguments).status == 0

    null = json.loads((out / "null_model.json").read_text())
    assert (null["n"], null["traits"]) == (1594, MICE_TRAITS)
    assert null["heritability"] == pytest.approx([0.6349, 0.4668, 0.1748], abs=0.002)
    for name in ("genetic_correlation", "environmental_correlation"):
        assert np.array(null[name])[np.triu_indices(3, 1)] == pytest.approx([0.0974, 0.0472, -0.0089], abs=0.002)
    male = [null["coefficients"][trait]["GENDER=M"] for trait in MICE_TRAITS]
    assert male == pytest.approx([-0.0685, 0.4961, 0.0578], abs=0.002)
    assert null["residual_variance"][1:] == pytest.approx([0.1590, 0.002694], rel=0.005)

    variants = read_tsv(out / "variants.tsv.gz").set_index("variant_id")
    assert len(variants) == 10_346
    for name, expected in MICE_VARIANTS.items():
        found = variants.loc[name, ["chi2", "neg_log_10_p_asymptotic", "neg_log_10_p_jasper"]].tolist()
        assert found == pytest.approx(expected, rel=0.005, abs=0.005)

    sets.write_text("".join(f"{contig} {start} {end} on{contig}\n" for contig, start, end in MICE_SETS))
    assert cli("scan", *flags(out=out, sets=sets, jasper_below=0, overwrite=True)).status == 0
    found = read_tsv(out / "sets.tsv")[["n_variants", "neg_log_10_p_va", "neg_log_10_p_ve"]].to_numpy()
    assert found == pytest.approx(np.array([*MICE_SETS.values()]), rel=0.005, abs=0.005)


def test_carat(outside_data):
    """The values are those of BRASS, with K as given and not centred."""
    table, pairs = (np.loadtxt(outside_data("carat") / name) for name in ("phenotypes.txt", "kinship.txt"))
    place = {(family, person): row for row, (family, person) in enumerate(table[:, :2])}
    kinship = np.zeros((len(table), len(table)))
    for family, first, second, value in pairs:
        i, j = place[family, first], place[family, second]
        kinship[i, j] = kinship[j, i] = value
    design, expected = np.column_stack([np.ones(len(table)), table[:, 6:]]), [0.217834, -0.944706, 0.632581, 0.492142]

    share, beta, _ = reference.fit_binary(table[:, 5], design, kinship)
    assert_allclose([share, *beta], expected, atol=1e-5)

    ids = np.arange(len(table)).astype(str).astype(object)
    samples, binary = Samples(ids, ids, table[:, 4].astype(np.int8)), [FAMILIES["binary"]]
    cohort = Cohort(samples, np.arange(len(table)), ["y"], binary, table[:, 5:6], ["a", "b"], table[:, 6:], [])
    fit = fit_null_model(cohort, DenseEigen.of(kinship))
    beta = np.linalg.lstsq(design, fit.data.predictors(fit.joint.coefficients)[:, 0])[0]
    assert_allclose([*fit.joint.components.heritability, *beta], expected, atol=1e-5)


def test_moments(outside_data):
    """The values are those of the R package DKAT."""
    first, second = (reference.double_centred(np.loadtxt(outside_data("moments") / f"{name}.txt")) for name in "AB")
    statistic, a, b = np.sum(first * second), reference.summaries(first), reference.summaries(second)
    moments, p = [113.303304, 4031.681904, 1.05407246], 0.00950526007
    assert statistic == pytest.approx(309.680634, rel=1e-8)
    assert_allclose(permutation_moments(a[None], b[None], 60.0)[:, 0], moments, rtol=1e-8)
    assert_allclose(np.exp(log_jasper_tail(np.array([statistic]), a, b, 60)), p, rtol=1e-8)
    assert_allclose([*reference.moments(first, second), 10 ** -reference.jasper(first, second)], [*moments, p], 1e-8)
